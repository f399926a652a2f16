// A LIMIT can stop a recursion that never ends, but not through the sort that settles its ties. These are the forms in
// which the sort needs only the first steps, or is not needed.
import { type Node, nodeAt, nodesAt } from "../tree.js";
import type { Context } from "./context.js";
import { integerOf, isLimit, isUnnest, lower, nodesIn, ordersOf, partsOf } from "./nodes.js";

/** For the other forms. */
export const ENDLESS_RECURSION =
  "a recursive CTE is run to its end before a LIMIT picks from it, so an endless one runs to the time limit";

const MAX_INTEGER = 2 ** 31 - 1;

export const bodyOf = (entry: Node) => nodeAt(nodeAt(nodeAt(entry, "value"), "query"), "node");
const names = (ref: Node, entry: Node) => ref.type === "BASE_TABLE" && lower(ref.table_name) === lower(entry.key);

export const hasUnsortedLimit = (node: Node) => nodesAt(node, "modifiers").some(isLimit) && ordersOf(node).length === 0;

/** Whether a SELECT gives one row for each that passes its WHERE, in their order, up to its LIMIT. */
function isRowForRow(node: Node, context: Context): boolean {
  const combines = (part: Node) =>
    part.class === "WINDOW" ||
    isUnnest(part) ||
    context.isAggregate(part) ||
    context.binder.macros.has(lower(part.function_name));
  return (
    node.type === "SELECT_NODE" &&
    nodesAt(node, "modifiers").every((modifier) => modifier.type === "LIMIT_MODIFIER") &&
    !(node.having || node.qualify || node.sample || nodeAt(node, "from_table").sample) &&
    node.aggregate_handling !== "FORCE_AGGREGATES" &&
    nodesAt(node, "group_expressions").length + ((node.group_sets as unknown[] | undefined)?.length ?? 0) === 0 &&
    !partsOf(...nodesAt(node, "select_list")).some(combines)
  );
}

/** Whether the statement is a LIMIT over a recursion that reads no table and gives one row a step, so has no ties. */
export function isLimitedSequence(root: Node, context: Context): boolean {
  const entry = nodesAt(nodeAt(root, "cte_map"), "map").find((each) => names(nodeAt(root, "from_table"), each));
  if (!entry || !hasUnsortedLimit(root) || bodyOf(entry).type !== "RECURSIVE_CTE_NODE") return false;
  const [anchor, step] = [nodeAt(bodyOf(entry), "left"), nodeAt(bodyOf(entry), "right")];
  const from = nodeAt(anchor, "from_table");
  // `VALUES (1)` is parsed as a SELECT from it.
  const isOneRow =
    from.type === "EMPTY" || (from.type === "EXPRESSION_LIST" && (from.values as unknown[]).length === 1);
  return (
    isOneRow &&
    names(nodeAt(step, "from_table"), entry) &&
    nodesAt(bodyOf(entry), "key_targets").length === 0 &&
    [root, anchor, step].every((node) => isRowForRow(node, context)) &&
    nodesIn(root).every((node) => node.class !== "SUBQUERY" && (node.type !== "BASE_TABLE" || names(node, entry)))
  );
}

/**
 * How many levels of the recursive CTE `entry` the statement can show, if its one reader takes just its first rows.
 * Every level has a row, so the first n rows are in the first n levels.
 */
export function levelsRead(entry: Node, root: Node, context: Context): number | undefined {
  const own = new Set(nodesIn(entry));
  const others = nodesIn(root).filter((node) => !own.has(node));
  const [ref, second] = others.filter((node) => names(node, entry));
  const reader = ref && !second ? others.find((node) => node.from_table === ref) : undefined;
  if (!reader || reader.where_clause || !isRowForRow(reader, context)) return undefined;
  // Other joins may lose the depth of the row that a step started from.
  const keepsDepth = (join: Node) => join.join_type === "INNER" && /^(REGULAR|CROSS)$/.test(String(join.ref_type));
  if (nodesIn(nodeAt(bodyOf(entry), "right")).some((node) => node.type === "JOIN" && !keepsDepth(node)))
    return undefined;
  const [limit = {}] = nodesAt(reader, "modifiers");
  const count = integerOf(nodeAt(limit, "limit"));
  const offset = limit.offset ? integerOf(nodeAt(limit, "offset")) : 0;
  return count === undefined || offset === undefined || count + offset > MAX_INTEGER ? undefined : count + offset;
}
