// Makes a query's result depend on the rows of its tables, and not on the order in which they are read.
//
// Whatever reads rows in an order (LIMIT, DISTINCT ON, a window, an aggregate such as `list`) gets an ORDER BY: first
// the order that the query states for those rows, then their values. To that end a subquery hands its sort keys to its
// reader, as hidden columns if it does not show them:
//
//   SELECT id FROM (SELECT id FROM t ORDER BY amt DESC) r LIMIT 1
//   SELECT id FROM (SELECT id, amt AS k FROM t ORDER BY 2 DESC) r ORDER BY r.k DESC, 1 LIMIT 1
//
// Nothing then rests on rows keeping their order from one operator to the next, which neither a source that runs a
// part of the query, nor a batch of polls, nor a dataflow would do.
import { type Node, nodeAt, nodesAt, rewriteTree } from "../tree.js";
import {
  type Binder,
  Context,
  type Cte,
  Demand,
  type Key,
  type Ordered,
  type Scope,
  strongest,
  UnknownColumns,
  unordered,
} from "./context.js";
import { lower, nodesIn, patched, term } from "./nodes.js";
import { stableSelect } from "./select.js";
import { bodyOf, isLimitedSequence, stableRecursion, stableSetOperation } from "./set-operations.js";

export type { Binder, Column, Macro } from "./context.js";
export { ENDLESS_RECURSION } from "./set-operations.js";

export interface StableOrder {
  /** Gives a result that the original could give. Undefined if there was no tie to break, or no way to. */
  readonly statement: Node | undefined;
  /** Why its result can still depend on the order of storage. Each completes "since ...", but for `ENDLESS_RECURSION`. */
  readonly warnings: readonly string[];
}

export async function withStableOrder(statement: Node, binder: Binder): Promise<StableOrder> {
  const root = nodeAt(rewriteTree(statement, withAliases), "node");
  const tables = nodesIn(root).flatMap((node) => (node.type === "BASE_TABLE" ? lower(node.table_name) : []));
  /** The most that any reader of a CTE needs. A CTE is rewritten once, so if that grows afterwards, all starts again. */
  const demands = new Map<Node, Demand>();
  let outdated = false;

  const declare = (entry: Node, scope: Scope): Cte => {
    const node = bodyOf(entry);
    const rewrite = async (demand: Demand): Promise<Ordered> => {
      if (node.type === "RECURSIVE_CTE_NODE") return stableRecursion(entry, root, demand, scope, context);
      const rows = await query(node, demand, scope);
      if (demand < Demand.Full || tables.indexOf(lower(entry.key)) === tables.lastIndexOf(lower(entry.key)))
        return rows;
      // Several readers have to agree on the order of ties, whichever columns each of them reads.
      const ties = (await context.columns(node, scope)).map((_, column): Key => ({ column, term: term({}) }));
      return { ...rows, keys: [...rows.keys, ...ties] };
    };
    let rows: Promise<Ordered> | undefined;
    return {
      entry,
      read(demand) {
        const before = demands.get(entry) ?? Demand.None;
        outdated ||= rows !== undefined && demand > before;
        demands.set(entry, strongest(demand, before));
        rows ??= rewrite(strongest(demand, before));
        return rows;
      },
    };
  };

  const query = async (written: Node, demand: Demand, outer: Scope): Promise<Ordered> => {
    const ctes: Cte[] = [];
    for (const entry of nodesAt(nodeAt(written, "cte_map"), "map"))
      ctes.push(declare(entry, { outer, ctes: [...ctes] }));
    const node = ctes.length > 0 ? { ...written, cte_map: { map: [] } } : written;
    const scope = ctes.length > 0 ? { outer, ctes } : outer;
    let rows = unordered(node);
    if (node.type === "SELECT_NODE") rows = await stableSelect(node, demand, scope, written === root, context);
    if (node.type === "SET_OPERATION_NODE") rows = await stableSetOperation(node, demand, scope, context);

    const map: Node[] = [];
    for (const { entry, read } of ctes.toReversed()) {
      const value = nodeAt(entry, "value");
      const body = patched(nodeAt(value, "query"), { node: (await read(Demand.None)).node });
      map.unshift(patched(entry, { value: patched(value, { query: body }) }));
    }
    const unchanged = rows.node === node && map.every((entry, at) => entry === ctes[at]?.entry);
    return { ...rows, node: unchanged ? written : { ...rows.node, cte_map: { map } } };
  };

  const context = new Context(binder, query);
  if (isLimitedSequence(root, context)) return { statement: undefined, warnings: [] };
  try {
    for (;;) {
      outdated = false;
      context.warnings.clear();
      const { node } = await query(root, Demand.None, undefined);
      if (outdated) continue;
      if (nodesIn(root).some((each) => each.sample)) context.warnings.add("it takes a sample");
      return { statement: node === root ? undefined : { ...statement, node }, warnings: [...context.warnings] };
    }
  } catch (error) {
    if (!(error instanceof UnknownColumns)) throw error;
    const warning = "the columns of one of its subqueries cannot be told, so it runs as written";
    return { statement: undefined, warnings: [warning] };
  }
}

/** Writes out the names that DuckDB gives to the subqueries of a FROM clause that have none. */
function withAliases(node: Node): Node {
  let count = 0;
  const named = (ref: Node): Node => {
    if (ref.type === "JOIN") return { ...ref, left: named(nodeAt(ref, "left")), right: named(nodeAt(ref, "right")) };
    const inner = ref.type === "PIVOT" ? { ...ref, source: named(nodeAt(ref, "source")) } : ref;
    if (ref.alias || !/^(SUBQUERY|PIVOT)$/.test(String(ref.type))) return inner;
    return { ...inner, alias: `unnamed_subquery${++count > 1 ? count : ""}` };
  };
  return node.type === "SELECT_NODE" ? { ...node, from_table: named(nodeAt(node, "from_table")) } : node;
}
