// Which parameters can become columns of a table of values without changing what the query means.

import { isKeyType } from "../../engine/planner/facts.js";
import { isFloat, type SqlType } from "../../protocol/sql-types.js";
import { childrenOf, type Node, nodeAt, nodesAt, someNode } from "../../sql/tree.js";

/** DuckDB gives these NULL over no rows once they are correlated, and 0 otherwise. */
const MISCOUNTED = /^(entropy|regr_count|approx_count_distinct)$/i;
/** Other functions may bind differently for a constant: `round(price, 2)`, `date_part('epoch', t)`, `sum(1)`. */
const PLAIN_FUNCTIONS =
  /^([-+*/%]|\/\/|\|\||!?~~\*?|abs|lower|upper|starts_with|ends_with|to_(second|minute|hour|day)s)$/i;
const PLAIN_OPERATORS = /^(COMPARE_(NOT_)?IN|OPERATOR_(NOT|IS_(NOT_)?NULL|COALESCE))$/;
const PLAIN_CLASSES = /^(COMPARISON|BETWEEN|CONJUNCTION|CAST|CASE|SUBQUERY)$/;
const CAST_TEXT = /^((?:CAST\(){1,2})'([^']*(?:''[^']*)*)'( AS ([^()']+(?:\(\d+,\d+\))?)\)(?: AS TIMESTAMP\))?)$/;

/** A value's SQL as `before`, a text and `after`. */
export type CastLiteral = Readonly<{ before: string; text: string; after: string; type: SqlType }>;

/** Undefined for NULL, and for a value that SQL calls equal to a different one, since equal values share their work. */
export function parseCastLiteral(value: string): CastLiteral | undefined {
  const [, before = "", quoted, after = "", type = ""] = CAST_TEXT.exec(value) ?? [];
  if (quoted === undefined) return undefined;
  const distinct = isFloat(type) ? !quoted.includes("-") || Math.fround(Number(quoted)) !== 0 : isKeyType(type);
  return distinct ? { before, text: quoted.replaceAll("''", "'"), after, type } : undefined;
}

/** What DuckDB does not decorrelate, or not rightly. */
function isObstacle(node: Node): boolean {
  if (node.sample || (Array.isArray(node.group_sets) && node.group_sets.length > 1)) return true;
  if (node.type === "JOIN") return !/^(REGULAR|CROSS|NATURAL)$/.test(String(node.ref_type));
  if (node.class) return MISCOUNTED.test(String(node.function_name));
  return /^(RECURSIVE_CTE_NODE|PIVOT|LIMIT_PERCENT_MODIFIER)$/.test(String(node.type));
}

function isPlain(node: Node): boolean {
  if (node.class === "FUNCTION") return PLAIN_FUNCTIONS.test(String(node.function_name));
  return node.class === "OPERATOR" ? PLAIN_OPERATORS.test(String(node.type)) : PLAIN_CLASSES.test(String(node.class));
}

/** The parts of a node in which a parameter has to stay a constant. */
function constantParts(node: Node): Node[] {
  if (node.class === "LAMBDA" || node.type === "TABLE_FUNCTION" || node.type === "EXPRESSION_LIST") return [node];
  if (node.type === "JOIN") {
    if (node.join_type === "INNER") return [];
    return node.join_type === "LEFT" ? [nodeAt(node, "condition"), nodeAt(node, "right")] : [node];
  }
  if ("modifiers" in node) return [...nodesAt(node, "modifiers"), ...nodesAt(node, "group_expressions")];
  if (!node.class || isPlain(node)) return [];
  return childrenOf(node).filter((child) => !someNode(child, (part) => part.class === "COLUMN_REF"));
}

/** Whether the node is a SELECT that aggregates without groups, and so has a row even over none. */
function isTotal(node: Node, aggregates: ReadonlySet<string>): boolean {
  if (node.type !== "SELECT_NODE" || nodesAt(node, "group_expressions").length > 0) return false;
  const isAggregate = (part: Node) =>
    part.class === "FUNCTION" && aggregates.has(String(part.function_name).toLowerCase());
  return Boolean(node.having) || afterGrouping(node).some((clause) => someNode(clause, isAggregate));
}

function afterGrouping(select: Node): Node[] {
  const lists = ["select_list", "modifiers"].flatMap((member) => nodesAt(select, member));
  return [...lists, nodeAt(select, "having"), nodeAt(select, "qualify")];
}

/**
 * The places of the parameters that may vary within one statement, of a statement that has them as `$1`, `$2`, ...
 * `aggregates` names the functions that are.
 */
export function varyingParameters(statement: Node, aggregates: ReadonlySet<string>): Set<number> {
  if (someNode(statement, isObstacle)) return new Set();
  // Once it is correlated, DuckDB loses a total's row over no rows if a DISTINCT or a UNION is above it.
  const root = nodeAt(statement, "node");
  const isAbove = (part: Node) => part.type === "DISTINCT_MODIFIER" || part.class === "SUBQUERY";
  const isSafe = (node: Node) => node === root && !afterGrouping(node).some((clause) => someNode(clause, isAbove));
  const mayLoseRow = (node: Node) => isTotal(node, aggregates) && !isSafe(node);
  // Such a total could read a named query.
  const guarded = someNode(statement, mayLoseRow);
  const isGuarded = (node: Node) => mayLoseRow(node) || (guarded && "materialized" in node);

  const [used, constant] = [new Set<number>(), new Set<number>()];
  const visit = (node: Node, fixed: boolean) => {
    if (node.class === "PARAMETER") (fixed ? constant : used).add(Number(node.identifier) - 1);
    const parts = fixed || isGuarded(node) ? [node] : constantParts(node);
    for (const child of childrenOf(node)) visit(child, parts.includes(node) || parts.includes(child));
  };
  visit(statement, false);
  return new Set([...used].filter((place) => !constant.has(place)));
}
