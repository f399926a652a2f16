// Cardinality estimates. They choose between plans, and never change an answer.
import { type ColumnRef, columnsIn, type Expr, underlyingColumn } from "../../../plan/expr.js";
import { equalSides, readsOnly } from "../../../plan/expressions.js";
import { idsOf, type Opaque } from "../../../plan/nodes.js";
import { type Computed, inputsOf, type Plan, type PlanOf } from "../../../plan/plan.js";
import { memoize } from "../../../util/memoize.js";
import { isTable, type Leaf, leavesOf, type TableLeaf } from "../leaves.js";
import { type Sampled, selectivity } from "./selectivity.js";

const UNKNOWN_ROWS = 10_000;
/** A file's keys are cheap to count, so it is taken to be small until they have been. */
const UNKNOWN_LOCAL_ROWS = 100;
/** The rows for each distinct value of a column that is no key and has no samples. */
const ROWS_PER_VALUE = 10;

export interface Size {
  readonly rows: number;
  /** By the columns' ids. */
  readonly columns: ReadonlyMap<string, ColumnSize>;
}

/** `sampled` describes the table's column that the values come from. */
type ColumnSize = Readonly<{ distinct: number; sampled?: Sampled | undefined }>;

/** The rows of the largest table that the leaf reads. */
export function tableRows(leaf: Leaf): number {
  if (!isTable(leaf)) return Math.max(...leavesOf(leaf.query.plan).map(tableRows));
  const { table, active } = leaf.used;
  return Math.max(1, table.estimatedRows ?? (active.source.local ? UNKNOWN_LOCAL_ROWS : UNKNOWN_ROWS));
}

/** Whether the leaf's source has sampled its tables, so that estimates of it are more than guesses. */
export function isSampled(leaf: Leaf): boolean {
  if (!isTable(leaf)) return leavesOf(leaf.query.plan).every(isSampled);
  return [...(leaf.used.statistics?.values() ?? [])].some((column) => column.distinct !== undefined);
}

/** How many different values the expression has in those rows. */
export function distinctIn({ rows, columns }: Size, expr: Expr): number {
  const names = new Set(columnsIn(expr).map((column) => column.name));
  const combinations = [...names].reduce((product, name) => product * (columns.get(name)?.distinct ?? rows), 1);
  return Math.min(rows, combinations);
}

export function sampleIn({ columns }: Size, expr: Expr): Sampled | undefined {
  return columns.get(underlyingColumn(expr)?.name ?? "")?.sampled;
}

/** The size of a random fraction of the rows. */
export function scaled(size: Size, factor: number): Size {
  if (factor === 1) return size;
  const rows = Math.max(1, size.rows * factor);
  const left = (distinct: number) => (factor > 1 ? distinct : distinct * (1 - (1 - factor) ** (size.rows / distinct)));
  const columns = [...size.columns].map(
    ([name, column]) => [name, { ...column, distinct: Math.max(1, Math.min(rows, left(column.distinct))) }] as const,
  );
  return { rows, columns: new Map(columns) };
}

/** The rows in which `expr` has one of `values` of its values. */
export function keyed(size: Size, expr: Expr, values: number): Size {
  const left = scaled(size, Math.min(1, values / distinctIn(size, expr)));
  const name = underlyingColumn(expr)?.name ?? "";
  const column = left.columns.get(name);
  if (!column || column.distinct <= values) return left;
  return { ...left, columns: new Map(left.columns).set(name, { ...column, distinct: values }) };
}

export const estimate: (plan: Plan) => Size = memoize((plan: Plan) => sizeOf(plan, inputsOf(plan).map(estimate)));

function sizeOf(plan: Plan, inputs: readonly Size[]): Size {
  const [first = { rows: 1, columns: new Map() }, second = first] = inputs;
  switch (plan.kind) {
    case "scan": {
      const leaf = plan as Leaf;
      return isTable(leaf) ? tableSize(leaf) : estimate(leaf.query.plan);
    }
    case "select":
      return joined(plan, inputs);
    case "project":
      return { ...first, columns: new Map([...first.columns, ...computed(first, plan.columns)]) };
    case "aggregate":
      return grouped(first, plan.groups);
    case "limit":
      return scaled(first, Math.min(1, (plan.limit ?? first.rows) / first.rows));
    case "union":
      return { rows: inputs.reduce((sum, input) => sum + input.rows, 0), columns: new Map() };
    case "values":
      return { rows: Math.max(1, plan.rows.length), columns: new Map() };
    case "unnest":
      return scaled(first, listLength(plan.list));
    case "join":
      if (plan.type === "semi") return matched(plan, first, second);
      return plan.type === "anti" ? scaled(first, 0.5) : { ...first, columns: merged(inputs) };
    case "opaque": {
      const { within } = plan as Opaque;
      const columns = plan.columns.map((as, at) => ({ as, expr: within?.outputs[at] ?? as }));
      return within ? grouped(estimate(within.plan), columns) : first;
    }
    default:
      return first;
  }
}

function tableSize(leaf: TableLeaf): Size {
  const rows = tableRows(leaf);
  const [key, another] = leaf.table.primaryKey ?? [];
  const columns = leaf.columns.map(({ as, name }): [string, ColumnSize] => {
    const sampled = { indexed: false, ...leaf.used.statistics?.get(name), rows, unique: name === key && !another };
    const guess =
      rows < UNKNOWN_LOCAL_ROWS * ROWS_PER_VALUE ? Math.min(rows, UNKNOWN_LOCAL_ROWS) : rows / ROWS_PER_VALUE;
    return [as.name, { distinct: sampled.unique ? rows : Math.min(rows, sampled.distinct ?? guess), sampled }];
  });
  return { rows, columns: new Map(columns) };
}

const merged = (sizes: readonly Size[]) => new Map(sizes.flatMap((size) => [...size.columns]));

function computed(input: Size, columns: readonly Computed[]): [string, ColumnSize][] {
  return columns.map(({ as, expr }) => [
    as.name,
    { distinct: distinctIn(input, expr), sampled: sampleIn(input, expr) },
  ]);
}

function grouped(input: Size, groups: readonly Computed[]): Size {
  const rows = groups.reduce((product, { expr }) => Math.min(input.rows, product * distinctIn(input, expr)), 1);
  return { rows, columns: new Map(computed(input, groups)) };
}

function matched({ left, right, on }: PlanOf<"join">, rows: Size, others: Size): Size {
  return on
    .flatMap(equalSides)
    .filter(({ one, other }) => readsOnly(one, idsOf(left)) && readsOnly(other, idsOf(right)))
    .reduce((size, { one, other }) => keyed(size, one, distinctIn(others, other)), rows);
}

/**
 * Each equality is taken to pair values at random, out of as many as the fuller of its two columns has. An equality
 * between inputs that others have joined already is most often implied, or the rest of a key, and counts for nothing.
 */
function joined(plan: PlanOf<"select">, inputs: readonly Size[]): Size {
  const owners = new Map(plan.inputs.flatMap((input, at) => [...idsOf(input)].map((id) => [id, at])));
  const ownerOf = (expr: Expr) => {
    const [owner, another] = new Set(columnsIn(expr).map(({ name }) => owners.get(name)));
    return another === undefined ? owner : undefined;
  };
  const places = plan.where.map(ownerOf);
  const filtered = inputs.map((size, input) => {
    const own = plan.where.filter((_, at) => places[at] === input);
    const fraction = selectivity(own, (expr) => sampleIn(size, expr));
    return scaled(size, fraction);
  });
  if (filtered.length < 2) return filtered[0] ?? { rows: 1, columns: new Map() };

  const domain = (side: Expr, input: number) => {
    const size = inputs[input] as Size;
    const { distinct, unique, rows } = sampleIn(size, side) ?? {};
    return (unique ? rows : distinct) ?? distinctIn(size, side);
  };
  const equalities = plan.where
    .flatMap((condition) => equalSides(condition).slice(0, 1))
    .flatMap(({ one, other }) => {
      const [from, to] = [ownerOf(one), ownerOf(other)];
      if (from === undefined || to === undefined || from === to) return [];
      return [{ one, other, from, to, values: Math.max(domain(one, from), domain(other, to)) }];
    })
    .sort((a, b) => b.values - a.values);
  let groups = inputs.map((_, at) => at);
  // As a logarithm, since the product of many inputs is beyond a number's range.
  let magnitude = filtered.reduce((sum, size) => sum + Math.log(size.rows), 0);
  for (const { from, to, values } of equalities) {
    const [kept = from, gone] = [groups[from], groups[to]];
    if (kept === gone) continue;
    groups = groups.map((group) => (group === gone ? kept : group));
    magnitude -= Math.log(values);
  }
  // Joins mostly follow foreign keys, and then give no more rows than their largest input has.
  const maxKeys = new Set(groups).size === 1 ? Math.max(...inputs.map((size) => size.rows)) : Number.MAX_SAFE_INTEGER;
  const rows = Math.max(1, Math.min(maxKeys, Math.exp(magnitude)));

  const columns = merged(filtered.map((size) => scaled(size, rows / size.rows)));
  const sides = equalities.map(({ one, other }) => [one, other].flatMap((side) => underlyingColumn(side) ?? []));
  for (const pair of [...sides, ...sides.toReversed()]) shareValues(columns, pair);
  return { rows, columns };
}

function shareValues(columns: Map<string, ColumnSize>, equal: readonly ColumnRef[]): void {
  const distinct = Math.min(...equal.map(({ name }) => columns.get(name)?.distinct ?? Number.POSITIVE_INFINITY));
  for (const { name } of equal) if (columns.has(name)) columns.set(name, { ...columns.get(name), distinct });
}

function listLength(list: Expr): number {
  if (list.kind !== "call") return 10;
  if (list.name === "list_value") return Math.max(1, list.args.length);
  const [one, other = 0] = list.args.map((arg) => (arg.kind === "constant" ? Number(arg.value) : Number.NaN));
  return (["range", "generate_series"].includes(list.name) && Math.abs((one ?? 0) - other)) || 10;
}
