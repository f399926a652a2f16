// Builders and searches for DuckDB's syntax tree. A change that changes nothing returns the node that it was given.
import { childrenOf, isNode, type Node, nodeAt, nodesAt, textsAt } from "../tree.js";

export const lower = (name: unknown) => String(name ?? "").toLowerCase();
export const aliased = (expr: Node, alias: string): Node => ({ ...expr, alias });
export const column = (...names: string[]): Node => ({ class: "COLUMN_REF", type: "COLUMN_REF", column_names: names });
export const position = (index: number): Node => ({
  class: "POSITIONAL_REFERENCE",
  type: "POSITIONAL_REFERENCE",
  index,
});
export const orderBy = (orders: readonly Node[]): Node => ({ type: "ORDER_MODIFIER", orders });
export const distinctOn = (targets: readonly Node[]): Node => ({
  type: "DISTINCT_MODIFIER",
  distinct_on_targets: targets,
});

export function integer(value: number | null): Node {
  const type = { id: value === null ? "NULL" : "INTEGER", type_info: null };
  const constant = value === null ? { type, is_null: true } : { type, is_null: false, value };
  return { class: "CONSTANT", type: "VALUE_CONSTANT", value: constant };
}

/** The value of a constant integer. */
export function integerOf(expr: Node): number | undefined {
  const constant = nodeAt(expr, "value");
  const isInteger = expr.class === "CONSTANT" && /^(INTEGER|BIGINT)$/.test(String(nodeAt(constant, "type").id));
  return isInteger && !constant.is_null ? Number(String(constant.value)) : undefined;
}

export function call(name: string, ...children: readonly Node[]): Node {
  const plain = { filter: null, distinct: false, order_bys: orderBy([]) };
  return { class: "FUNCTION", type: "FUNCTION", ...plain, function_name: name, children };
}

export function cast(child: Node, id: string): Node {
  return { class: "CAST", type: "OPERATOR_CAST", child, cast_type: { id, type_info: null }, try_cast: false };
}

/** A term of an ORDER BY. */
export function term(expr: Node, type = "ORDER_DEFAULT"): Node {
  return { type, null_order: "ORDER_DEFAULT", expression: aliased(expr, "") };
}

export function star(excluded: readonly string[] = [], relation = ""): Node {
  return {
    class: "STAR",
    type: "STAR",
    relation_name: relation,
    exclude_list: excluded,
    replace_list: [],
    columns: false,
  };
}

export function subquery(node: Node, alias = ""): Node {
  return { type: "SUBQUERY", alias, subquery: { node } };
}

export function select(items: readonly Node[], from: Node, modifiers: readonly Node[] = []): Node {
  return {
    type: "SELECT_NODE",
    modifiers,
    cte_map: { map: [] },
    select_list: items,
    from_table: from,
    aggregate_handling: "STANDARD_HANDLING",
  };
}

export function patched(node: Node, changes: Node): Node {
  const isSame = (one: unknown, other: unknown) =>
    Array.isArray(one) && Array.isArray(other)
      ? one.length === other.length && one.every((item, at) => item === other[at])
      : one === other;
  const unchanged = Object.entries(changes).every(([member, value]) => isSame(node[member], value));
  return unchanged ? node : { ...node, ...changes };
}

/** Replaces the outermost parts for which `replace` gives a node. It does not enter subqueries. */
export function replaceParts<T>(value: T, replace: (part: Node) => Node | undefined): T {
  if (Array.isArray(value)) {
    const items = value.map((item) => replaceParts(item, replace));
    return (items.every((item, at) => item === value[at]) ? value : items) as T;
  }
  return (isNode(value) ? ((value.class && replace(value)) ?? replaceBelow(value, replace)) : value) as T;
}

export function replaceBelow(node: Node, replace: (part: Node) => Node | undefined): Node {
  const members = Object.entries(node).filter(([member]) => member !== "subquery");
  return patched(node, Object.fromEntries(members.map(([member, child]) => [member, replaceParts(child, replace)])));
}

function descend(roots: readonly Node[], entersSubqueries: boolean): Node[] {
  const found: Node[] = [];
  const visit = (node: Node) => {
    found.push(node);
    for (const child of childrenOf(node)) if (entersSubqueries || child !== node.subquery) visit(child);
  };
  for (const root of roots) visit(root);
  return found;
}

/** The parts of the expressions, outermost first, without those in subqueries. */
export const partsOf = (...exprs: readonly Node[]) => descend(exprs, false);
/** The nodes of the trees, with those in subqueries. */
export const nodesIn = (...trees: readonly Node[]) => descend(trees, true);

/** The clauses of a SELECT that are evaluated after its grouping. */
export const OUTPUT_CLAUSES = ["select_list", "having", "qualify", "modifiers"] as const;
export const ALL_CLAUSES = [...OUTPUT_CLAUSES, "where_clause", "group_expressions"] as const;

export function clausesOf(node: Node, members: readonly string[]): Node[] {
  return members.flatMap((member) => node[member]).filter(isNode);
}

export function replaceIn(node: Node, members: readonly string[], replace: (part: Node) => Node | undefined): Node {
  return patched(node, Object.fromEntries(members.map((member) => [member, replaceParts(node[member], replace)])));
}

export const isStar = (part: Node) => part.class === "STAR";
export const hasStar = (expr: Node) => partsOf(expr).some(isStar);
export const isUnnest = (part: Node) =>
  part.class === "FUNCTION" && /^(unnest|unlist)$/i.test(String(part.function_name));
export const isLimit = (modifier: Node) => String(modifier.type).startsWith("LIMIT");
export const ordersOf = (node: Node) => nodesAt(node, "modifiers").flatMap((modifier) => nodesAt(modifier, "orders"));

/** Whether the terms are `ORDER BY ALL`, which the parser writes as a lone `COLUMNS(*)`. */
export function isOrderByAll(terms: readonly Node[]): boolean {
  const only = terms.length === 1 ? nodeAt(terms[0] ?? {}, "expression") : {};
  return isStar(only) && !only.expr && textsAt(only, "exclude_list").length === 0;
}

/** Whether the expression reads its row. */
export function varies(expr: Node): boolean {
  const reads = /^(COLUMN_REF|POSITIONAL_REFERENCE|STAR|SUBQUERY)$/;
  return partsOf(expr).some((part) => reads.test(String(part.class)) || part.function_name === "count_star");
}

/** The name of a column that is written without a table's, in lower case. */
export function bareName(expr: Node): string | undefined {
  const names = textsAt(expr, "column_names");
  return names.length === 1 ? lower(names[0]) : undefined;
}

/** Whether two expressions are the same but for their aliases, and for a table's name before a column's. */
export function sameExpression(one: unknown, other: unknown): boolean {
  if (Array.isArray(one) && Array.isArray(other))
    return one.length === other.length && one.every((item, at) => sameExpression(item, other[at]));
  if (!isNode(one) || !isNode(other)) return String(one ?? "") === String(other ?? "") && isNode(one) === isNode(other);
  if (one.class === "COLUMN_REF" && other.class === "COLUMN_REF") {
    const others = textsAt(other, "column_names").reverse();
    return textsAt(one, "column_names")
      .reverse()
      .every((name, at) => lower(name) === lower(others[at] ?? name));
  }
  const members = Object.keys({ ...one, ...other }).filter((member) => !/^(alias|query_location)$/.test(member));
  return members.every((member) => sameExpression(one[member], other[member]));
}

/** The terms without those whose expression an earlier one has. */
export function withoutRepeats(terms: readonly Node[]): Node[] {
  const seen = new Set<string>();
  return terms.filter((each) => seen.size < seen.add(textOf(nodeAt(each, "expression"))).size);
}

/** A key that two trees share if they are written alike. */
export function textOf(node: Node): string {
  return JSON.stringify(node, (member, value) => (member === "query_location" || value === "" ? undefined : value));
}
