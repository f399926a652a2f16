import { type Node, nodeAt, nodesAt } from "../tree.js";
import { type Context, Demand, type Key, type Ordered, type Scope, unordered } from "./context.js";
import {
  aliased,
  bareName,
  call,
  column,
  distinctOn,
  integer,
  isLimit,
  lower,
  nodesIn,
  orderBy,
  ordersOf,
  patched,
  position,
  sameExpression,
  select,
  star,
  subquery,
  term,
} from "./nodes.js";
import { bodyOf, ENDLESS_RECURSION, hasUnsortedLimit, levelsRead } from "./recursion-limits.js";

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

async function lookalikesIn(node: Node, scope: Scope, context: Context): Promise<string | undefined> {
  if (!(await context.hasLookalikes())) return undefined;
  const kinds = await Promise.all((await context.columns(node, scope)).map(({ type }) => context.lookalikes(type)));
  return kinds.find((kind) => kind);
}

/** UNION, EXCEPT and INTERSECT. */
export async function settleSetOperation(node: Node, demand: Demand, scope: Scope, context: Context): Promise<Ordered> {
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
  const lookalikes = isUnion(node) && node.setop_all ? undefined : await lookalikesIn(node, scope, context);
  if (lookalikes && isUnion(node)) {
    const all = withBranches(bare, new Map(branches.map((branch) => [branch, branch])), { setop_all: true });
    const terms = await outputTerms(node, scope, context);
    return context.query(distinct(all, terms.length > 0 ? [orderBy(terms)] : []), demand, scope);
  }
  if (lookalikes && node.setop_all) context.warnings.add(`${node.setop_type} ALL shows any of ${lookalikes}`);

  const keepsOrder = isUnion(node) && !!node.setop_all && demand === Demand.Full;
  const rows: Ordered[] = [];
  for (const [at, branch] of branches.entries()) {
    // EXCEPT and INTERSECT show the values of their left side.
    const query = lookalikes && !node.setop_all && at === 0 ? distinct(branch) : branch;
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
export async function settleRecursion(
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
  const lookalikes = node.union_all ? undefined : await lookalikesIn(itself, seeing(unordered(node)), context);
  if (lookalikes) context.warnings.add(`a recursive UNION shows any one of ${lookalikes}`);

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
