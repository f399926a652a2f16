import type { Column } from "../../../connectors/contract.js";
import { type ColumnRef, type Expr, underlyingColumn } from "../../../plan/expr.js";
import { asList, cast, compare, inline, isNull, isOver, not, readsOnly, weaken } from "../../../plan/expressions.js";
import type { Ids } from "../../../plan/ids.js";
import { idsOf, select } from "../../../plan/nodes.js";
import type { Computed, Plan } from "../../../plan/plan.js";
import { memoize } from "../../../util/memoize.js";
import { distinctIn, estimate, isSampled, type Size, scaled } from "../estimates/cardinality.js";
import { type Leaf, leavesOf, requiredColumns, type TableLeaf } from "../leaves.js";
import { opaquePart } from "../print.js";
import type { ValueSource } from "../steps.js";
import type { Flow } from "./flows.js";
import { relaxSupplier } from "./relax.js";

/** The leaves that earlier steps fetch, each with what keys are expected to leave of it. */
export type Fetched = ReadonlyMap<Leaf, Size>;

/** Keys are taken from one leaf alone, with no join, unless they would be more by this factor. */
const SINGLE_LEAF_FACTOR = 1.3;

/** The one leaf that the flow's keys are read from, if there is one. */
export const leafOf = memoize(({ supplier, key }: Flow) => leavesOf(supplier).find((leaf) => isOver(key, idsOf(leaf))));

/**
 * What the flow's keys are, for a source: values of the bare column where the operand only widens one. `sampled` says
 * that the estimate is more than a guess. Only the last `maxJoined` leaves of `fetched` narrow another's keys.
 */
export function keysOf(
  flow: Flow,
  fetched: Fetched,
  maxJoined = Number.POSITIVE_INFINITY,
): (ValueSource & { operand: Expr; sampled: boolean }) | undefined {
  const holder = leafOf(flow);
  const held = holder && fetched.get(holder);
  if (holder && !held) return undefined;
  const others = holder ? new Set([holder, ...[...fetched.keys()].slice(-maxJoined)]) : fetched;
  const joined = relaxSupplier(flow.supplier, [flow.key], (leaf) => others.has(leaf));
  if (!joined) return undefined;
  const sampled = leavesOf(joined).every(isSampled);
  // The leaf has most often had keys from the others itself, and then has no rows that they would drop.
  const alone = held && relaxSupplier(flow.supplier, [flow.key], (leaf) => leaf === holder);
  const left = alone && scaled(estimate(alone), held.rows / estimate(holder).rows);
  const fromOne = left ? Math.min(distinctIn(left, flow.key), distinctIn(held, flow.key)) : Number.POSITIVE_INFINITY;
  const count = Math.min(fromOne, distinctIn(estimate(joined), flow.key));
  const rows = sampled && alone && fromOne <= count * SINGLE_LEAF_FACTOR ? alone : joined;
  const { operand, key, where } = narrowed(flow);
  return { operand, query: { plan: select([rows], where), outputs: [key] }, estimate: count, sampled };
}

function narrowed({ operand, key }: Flow): { operand: Expr; key: Expr; where: Expr[] } {
  const column = underlyingColumn(operand);
  if (!column || column === operand) return { operand, key, where: [] };
  const narrow: Expr = { kind: "call", type: column.type, name: "try_cast", args: [key] };
  return { operand: column, key: narrow, where: [compare("is not distinct from", cast(narrow, key.type), key)] };
}

/** The values to ask a table's required columns for, or the first such column that nothing fetched can supply. */
export function inputsOf(
  leaf: TableLeaf,
  filters: readonly Expr[],
  flows: readonly Flow[],
  fetched: Fetched,
  ids: Ids,
): ValueSource | { missing: Column } {
  const chosen = new Map<Plan, { as: ColumnRef; flow: Flow }[]>();
  const outputs: ColumnRef[] = [];
  for (const required of requiredColumns(leaf.used)) {
    const as = leaf.columns.find(({ name }) => name === required.name)?.as;
    if (!as) return { missing: required };
    const costs = [...listedIn(filters, as, ids), ...flows].flatMap((flow) => {
      const keys = underlyingColumn(flow.operand)?.name === as.name ? keysOf(flow, fetched) : undefined;
      if (!keys) return [];
      // Values from the rows that supply another column add no combinations.
      const rank = chosen.has(flow.supplier) ? 0 : leavesOf(keys.query.plan).length === 0 ? 1 : 2;
      return [{ flow, rank, rows: keys.estimate }];
    });
    const flow = costs.sort((one, other) => one.rank - other.rank || one.rows - other.rows)[0]?.flow;
    if (!flow) return { missing: required };
    chosen.set(flow.supplier, [...(chosen.get(flow.supplier) ?? []), { as, flow }]);
    outputs.push(as);
  }

  let rows = 1;
  const parts = [...chosen].map(([supplier, columns]): Plan => {
    const keys = columns.map(({ flow }) => flow.key);
    const relaxed = relaxSupplier(supplier, keys, (each) => fetched.has(each));
    if (!relaxed) throw new Error("a supplier has its keys one at a time, but not together");
    rows *= estimate(relaxed).rows;
    const narrow = columns.map(({ as, flow }) => ({ as, ...narrowed(flow) }));
    const groups: Computed[] = narrow.map(({ as, key }) => ({ as, expr: key }));
    const where = narrow.flatMap(({ as, where }) => [...where, inline(not(isNull(as)), groups)]);
    return { kind: "aggregate", input: select([relaxed], where), groups, aggregates: [] };
  });
  const own = new Set(outputs.map((column) => column.name));
  const wanted = filters.flatMap((filter) => weaken(filter, (part) => readsOnly(part, own) && !opaquePart(part)) ?? []);
  return { query: { plan: select(parts, wanted), outputs }, estimate: rows };
}

/** The lists of constants that the filters allow for a column, as flows. */
function listedIn(filters: readonly Expr[], column: ColumnRef, ids: Ids): Flow[] {
  const listOf = (expr: Expr) => {
    const nullSafe = expr.kind === "compare" && expr.op === "is not distinct from";
    const list = asList(nullSafe ? { ...expr, op: "=" } : expr);
    return list && underlyingColumn(list.operand)?.name === column.name ? list : undefined;
  };
  const lists = filters.flatMap((filter) => {
    const implied = weaken(filter, (part) => listOf(part) !== undefined);
    return (implied && listOf(implied)) ?? booleanIn(filter, column) ?? [];
  });
  return lists.map(({ operand, values }) => {
    const key = ids.column(operand.type, operand);
    const supplier: Plan = { kind: "values", rows: values.map((value) => [value]), columns: [key] };
    return { operand, supplier, key, nulls: "drop" };
  });
}

/** `WHERE flag` and `WHERE NOT flag`. */
function booleanIn(filter: Expr, column: ColumnRef): ReturnType<typeof asList> {
  const operand = filter.kind === "not" ? filter.args[0] : filter;
  if (operand.kind !== "column" || operand.name !== column.name) return undefined;
  return { operand, values: [{ kind: "constant", type: "BOOLEAN", value: String(operand === filter) }] };
}
