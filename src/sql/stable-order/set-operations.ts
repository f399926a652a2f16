import { type Node, nodeAt, nodesAt } from "../tree.js";
import { type Context, Demand, type Key, type Ordered, type Scope, unordered } from "./context.js";
import {
  aliased,
  bareName,
  call,
  column,
  distinctOn,
  integer,
  integerOf,
  isLimit,
  isUnnest,
  lower,
  nodesIn,
  orderBy,
  ordersOf,
  partsOf,
  patched,
  position,
  sameExpression,
  select,
  star,
  subquery,
  term,
} from "./nodes.js";

const isUnion = (node: Node) => String(node.setop_type).startsWith("UNION");
const isBare = (node: Node) => nodesAt(node, "modifiers").length + nodesAt(nodeAt(node, "cte_map"), "map").length === 0;
const sidesOf = (node: Node) => [nodeAt(node, "left"), nodeAt(node, "right")] as const;

/** The queries that a chain of one kind of UNION puts together. */
function branchesOf(union: Node): Node[] {
  const continues = (side: Node) =>
    side.setop_type === union.setop_type && side.setop_all === union.setop_all && isBare(side);
  return sidesOf(union).flatMap((side) => (isUnion(union) && continues(side) ? branchesOf(side) : [side]));
}

function withBranches(union: Node, branches: ReadonlyMap<Node, Node>, changes: Node = {}): Node {
  const [left, right] = sidesOf(union).map((side) => branches.get(side) ?? withBranches(side, branches, changes));
  return patched(union, { left, right, ...changes });
}

/** UNION, EXCEPT and INTERSECT. */
export async function stableSetOperation(node: Node, demand: Demand, scope: Scope, context: Context): Promise<Ordered> {
  const modifiers = nodesAt(node, "modifiers");
  const bare = { ...node, modifiers: [] };
  if (modifiers.some(isLimit) || (demand && modifiers.length > 0)) {
    const terms = await outputTerms(node, scope, context);
    const outer = [...(terms.length > 0 ? [orderBy(terms)] : []), ...modifiers.filter(isLimit)];
    return context.query(select([star()], subquery(bare, context.hiddenName()), outer), demand, scope);
  }

  const branches = branchesOf(node);
  const distinct = (query: Node, after: readonly Node[] = []) =>
    select([star()], subquery(query, context.hiddenName()), [distinctOn([]), ...after]);
  const variants = isUnion(node) && node.setop_all ? undefined : await context.variantsIn(node, scope);
  if (variants && isUnion(node)) {
    const all = withBranches(bare, new Map(branches.map((branch) => [branch, branch])), { setop_all: true });
    const terms = await outputTerms(node, scope, context);
    return context.query(distinct(all, terms.length > 0 ? [orderBy(terms)] : []), demand, scope);
  }
  if (variants && node.setop_all) context.warnings.add(`${node.setop_type} ALL shows any of ${variants}`);

  const keepsOrder = isUnion(node) && !!node.setop_all && demand === Demand.Full;
  const rows: Ordered[] = [];
  for (const [at, branch] of branches.entries()) {
    // EXCEPT and INTERSECT show the values of their left side.
    const query = variants && !node.setop_all && at === 0 ? distinct(branch) : branch;
    rows.push(await context.query(query, keepsOrder ? Demand.Full : Demand.None, scope));
  }
  const rebuilt = (nodes: readonly Node[]) =>
    withBranches(node, new Map(branches.map((branch, at) => [branch, nodes[at] ?? branch])));
  if (!keepsOrder) return unordered(rebuilt(rows.map((each) => each.node)));

  const { nodes, ...order } = concatenated(rows, (at) => integer(at), context);
  // BY NAME puts the columns that only a later branch has after the hidden ones.
  const hiddenLast = [star(order.hidden), ...order.hidden.map((name) => column(name))];
  const union = node.setop_type === "UNION" ? rebuilt(nodes) : select(hiddenLast, subquery(rebuilt(nodes)));
  return { ...order, node: union, implicit: rows.find((each) => each.implicit)?.implicit };
}

/** Gives the branches the same hidden columns: the branch's `rank`, then each one's keys, which are NULL in the others. */
function concatenated(
  branches: readonly Ordered[],
  rank: (at: number) => Node,
  context: Context,
  name = context.hiddenName(),
) {
  const columns = branches.flatMap((branch) => branch.keys.map((key) => ({ branch, key, name: context.hiddenName() })));
  const nodes = branches.map((branch, at) => {
    const values = columns.map((each) =>
      aliased(each.branch === branch ? keyColumn(each.key) : integer(null), each.name),
    );
    return select([star(branch.hidden), aliased(rank(at), name), ...values], subquery(branch.node));
  });
  const keys: Key[] = [{ column: name, term: term({}) }, ...columns.map(({ key, name }) => ({ ...key, column: name }))];
  return { nodes, keys, hidden: keys.map((key) => String(key.column)) };
}

const keyColumn = (key: Key) => (typeof key.column === "string" ? column(key.column) : position(key.column + 1));

/** The ORDER BY of a set operation, which may name a column as any branch does, in terms of the result's columns. */
async function outputTerms(node: Node, scope: Scope, context: Context): Promise<Node[]> {
  const terms = ordersOf(node);
  const names = terms.length > 0 ? (await context.columns(node, scope)).map(({ name }) => lower(name)) : [];
  const selects = (query: Node): Node[] => (query.type === "SELECT_NODE" ? [query] : sidesOf(query).flatMap(selects));
  const resolved: Node[] = [];
  for (const each of terms) {
    const expr = nodeAt(each, "expression");
    let place = names.indexOf(bareName(expr) ?? "");
    for (const branch of place < 0 && !/^(CONSTANT|STAR)$/.test(String(expr.class)) ? selects(node) : []) {
      const own = ((await context.tryColumns(branch, scope)) ?? []).map(({ name }) => lower(name));
      const item = nodesAt(branch, "select_list").findIndex((item) => sameExpression(item, expr));
      const at = item < 0 ? own.indexOf(bareName(expr) ?? "") : item;
      if (place < 0) place = node.setop_type === "UNION_BY_NAME" ? names.indexOf(own[at] ?? "") : at;
    }
    resolved.push(place < 0 ? each : { ...each, expression: integer(place + 1) });
  }
  return resolved;
}

/**
 * A recursive CTE gives its rows by their depth, then in the order of the rows that they started from. `entry` is its
 * definition in the statement `root`.
 */
export async function stableRecursion(
  entry: Node,
  root: Node,
  demand: Demand,
  scope: Scope,
  context: Context,
): Promise<Ordered> {
  const node = bodyOf(entry);
  const [anchor, step] = sidesOf(node);
  const seeing = (rows: Ordered): Scope => ({ outer: scope, ctes: [{ entry, read: async () => rows }] });
  const isKeyed = nodesAt(node, "key_targets").length > 0;
  if (isKeyed) context.warnings.add("USING KEY keeps any one of the rows that a step gives for a key");
  const itself = select([star()], { type: "BASE_TABLE", table_name: entry.key });
  const variants = node.union_all ? undefined : await context.variantsIn(itself, seeing(unordered(node)));
  if (variants) context.warnings.add(`a recursive UNION shows any one of ${variants}`);

  const from = nodeAt(step, "from_table");
  const tables = (ref: Node): Node[] => (ref.type === "JOIN" ? sidesOf(ref).flatMap(tables) : [ref]);
  const readsItself = tables(from).some((ref) => lower(ref.table_name) === lower(entry.key));
  const levels = levelsRead(entry, root, context);
  // A recursion with no condition ends only by the LIMIT of its reader, which can sort it only if that bounds its depth.
  const mayEnd = levels !== undefined || !!step.where_clause || from.type === "JOIN";
  if (demand === Demand.Full && node.union_all && !isKeyed && readsItself && mayEnd && isBare(step)) {
    const depth = context.hiddenName();
    const first = await context.query(anchor, Demand.Full, scope);
    const start = concatenated([first], () => integer(0), context, depth);
    const own = { node, keys: start.keys, hidden: start.hidden };
    const next = await context.query(step, Demand.Sorted, seeing(own));
    const [key, ...others] = next.keys;
    if (key && next.keys.length === start.keys.length && !first.implicit) {
      const deeper = call("+", keyColumn(key), integer(1));
      let right = select([star(next.hidden), deeper, ...others.map(keyColumn)], subquery(next.node));
      if (levels !== undefined) {
        const isRead = { class: "COMPARISON", type: "COMPARE_LESSTHAN", left: deeper, right: integer(levels) };
        right = { ...right, where_clause: isRead };
      } else if (nodesIn(root).some(hasUnsortedLimit)) context.warnings.add(ENDLESS_RECURSION);
      return { node: { ...node, left: start.nodes[0], right }, keys: start.keys, hidden: start.hidden };
    }
  }
  const left = await context.query(anchor, Demand.None, scope);
  const right = await context.query(step, Demand.None, seeing(unordered(node)));
  // UNION has made a set of the rows that it found in tables.
  const isSet = !node.union_all && nodesIn(node).some((each) => context.binder.tableColumns(String(each.table_name)));
  return {
    ...unordered(patched(node, { left: left.node, right: right.node })),
    implicit: isSet ? undefined : "a recursive CTE",
  };
}

// A LIMIT can stop a recursion that never ends, but not through the sort that breaks its ties. These are the forms in
// which the sort needs only the first steps, or is not needed.

/** The warning for the other forms. */
export const ENDLESS_RECURSION =
  "a recursive CTE is run to its end before a LIMIT picks from it, so an endless one runs to the time limit";

const MAX_INTEGER = 2 ** 31 - 1;

export const bodyOf = (entry: Node) => nodeAt(nodeAt(nodeAt(entry, "value"), "query"), "node");
const names = (ref: Node, entry: Node) => ref.type === "BASE_TABLE" && lower(ref.table_name) === lower(entry.key);

const hasUnsortedLimit = (node: Node) => nodesAt(node, "modifiers").some(isLimit) && ordersOf(node).length === 0;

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
function levelsRead(entry: Node, root: Node, context: Context): number | undefined {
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
