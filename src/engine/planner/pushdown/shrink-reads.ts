import type { ColumnRef, Expr } from "../../../plan/expr.js";
import {
  aggregateCannotFail,
  constant,
  isOver,
  type Needed,
  readsOnly,
  withColumnsOf,
} from "../../../plan/expressions.js";
import type { Ids } from "../../../plan/ids.js";
import { idsOf, select } from "../../../plan/nodes.js";
import {
  type Aggregate,
  type Computed,
  columnsOf,
  expressionsOf,
  inputsOf,
  mapInputs,
  type Plan,
  type PlanOf,
  type Query,
} from "../../../plan/plan.js";
import { estimate, isSampled } from "../estimates/cardinality.js";
import { isKeyType } from "../facts.js";
import { isTable, type Leaf, remoteLeaf } from "../leaves.js";
import { limitScans } from "../scans.js";

/** A source is asked to group only if it has about this many rows for each group. */
const MIN_ROWS_PER_GROUP = 3;
/** The aggregate that makes a total of each one's parts. */
const TOTALS: Readonly<Record<string, string>> = {
  count_star: "sum",
  count: "sum",
  sum: "sum",
  min: "min",
  max: "max",
};

/** A leaf with the conditions that only its rows have to pass, and the node above it without those. */
type Read = Readonly<{ leaf: Leaf; own: readonly Expr[]; replace(other: Plan): Plan; padded: boolean }>;

/**
 * Makes the reads of `minRows` or more smaller, where the rest of the query stays in the engine: a source groups rows
 * before they are joined, and leaves out the columns that only its own conditions read.
 */
export function shrinkReads({ plan: root, outputs }: Query, minRows: number, ids: Ids): Plan {
  const limited = limitScans(root);
  const isLarge = ({ leaf, own }: Read) => !limited.has(leaf) && estimate(select([leaf], own)).rows >= minRows;

  const visit = (plan: Plan, needed: Needed): Plan => {
    let node = plan;
    if (plan.kind === "aggregate") node = groupedEarly(plan, isLarge, ids) ?? plan;
    if (plan.kind === "join" && (plan.type === "semi" || plan.type === "anti")) node = withDistinctRight(plan, isLarge);
    if (node.kind === "project" && plan.kind === "aggregate")
      return { ...node, input: visitInputs(node.input, needed) };
    for (let at = 0; at < readsOf(node).length; at++) {
      const read = readsOf(node)[at];
      if (read && isTable(read.leaf) && read.own.length > 0 && isLarge(read)) node = narrowed(read, needed) ?? node;
    }
    return visitInputs(node, needed);
  };
  const visitInputs = (plan: Plan, needed: Needed) =>
    mapInputs(plan, (input) => visit(input, withColumnsOf(expressionsOf(plan), needed)));
  return visit(root, withColumnsOf(outputs));
}

/** The leaves that are inputs of a join or a filter. */
function readsOf(plan: Plan): Read[] {
  if (plan.kind !== "select" && (plan.kind !== "join" || plan.type === "full")) return [];
  return inputsOf(plan).flatMap((input, at): Read[] => {
    const [leaf, below] =
      input.kind === "select" && input.inputs.length === 1 ? [input.inputs[0], input.where] : [input, []];
    if (leaf?.kind !== "scan") return [];
    const isRight = plan.kind === "join" && at === 1;
    const conditions = expressionsOf(plan);
    const own = plan.kind === "select" || isRight ? conditions.filter((each) => isOver(each, idsOf(leaf))) : [];
    const rest = conditions.filter((each) => !own.includes(each));
    const replace = (other: Plan): Plan =>
      plan.kind === "select"
        ? select(plan.inputs.with(at, other), rest)
        : { ...plan, [isRight ? "right" : "left"]: other, on: rest };
    return [{ leaf: leaf as Leaf, own: [...below, ...own], replace, padded: isRight }];
  });
}

/** The columns of a read that are used outside its own conditions. */
function usedOutside({ leaf, replace }: Read, needed: Needed): ColumnRef[] {
  const used = withColumnsOf(expressionsOf(replace(leaf)), needed);
  return columnsOf(leaf).filter(({ name }) => used.has(name));
}

function narrowed(read: Read, needed: Needed): Plan | undefined {
  const columns = usedOutside(read, needed);
  if (columns.length === read.leaf.columns.length) return undefined;
  const leaf = remoteLeaf(select([read.leaf], read.own), withColumnsOf(columns));
  return leaf && read.replace(leaf);
}

/** The groups keep their columns' ids, which nothing outside the new leaf can tell from the rows'. */
function groupedLeaf({ leaf, own }: Read, columns: readonly ColumnRef[], aggregates: readonly Aggregate[]) {
  if (columns.length === 0 || !columns.every(({ type }) => isKeyType(type)) || !isSampled(leaf)) return undefined;
  const input = select([isTable(leaf) ? leaf : leaf.query.plan], own);
  const plan: Plan = { kind: "aggregate", input, groups: columns.map((as) => ({ as, expr: as })), aggregates };
  return estimate(plan).rows * MIN_ROWS_PER_GROUP <= estimate(input).rows ? remoteLeaf(plan, idsOf(plan)) : undefined;
}

/** EXISTS needs each value once. */
function withDistinctRight(plan: PlanOf<"join">, isLarge: (read: Read) => boolean): Plan {
  const read = readsOf(plan).find(({ padded }) => padded);
  const leaf = read && isLarge(read) && groupedLeaf(read, usedOutside(read, new Set()), []);
  return leaf ? read.replace(leaf) : plan;
}

/**
 * Eager aggregation: rows that agree in every column that the join and the grouping read end in the same groups, so the
 * source can combine them.
 */
function groupedEarly(plan: PlanOf<"aggregate">, isLarge: (read: Read) => boolean, ids: Ids): Plan | undefined {
  const [computed, join] = plan.input.kind === "project" ? [plan.input.columns, plan.input.input] : [[], plan.input];
  if (inputsOf(join).length < 2) return undefined;
  const ignoresRepeats = ({ name, distinct }: Aggregate) =>
    distinct || ["min", "max", "bool_and", "bool_or"].includes(name);
  const hasColumns = (read: Read) => [...idsOf(read.leaf)].every((id) => idsOf(join).has(id));

  for (const read of readsOf(join).filter((each) => hasColumns(each) && isLarge(each))) {
    const early = plan.aggregates.filter((each) => isPartial(each, read));
    const late = plan.aggregates.filter((each) => !early.includes(each));
    if (!late.every(ignoresRepeats)) continue;
    const above = [...expressionsOf({ ...plan, aggregates: late }), ...computed.map(({ expr }) => expr)];
    const parts = early.map((whole) => ({ whole, part: { ...whole, as: ids.column(whole.as.type, whole.as) } }));
    const partials = parts.map(({ part }) => part);
    const leaf = groupedLeaf(read, usedOutside(read, withColumnsOf(above)), partials);
    if (!leaf) continue;

    const counts: Computed[] = [];
    const totals = parts.map(({ whole: { as, name }, part }): Aggregate => {
      // A row with no match stands for one row.
      const arg = name === "count_star" && read.padded ? orElse(part.as, "1") : part.as;
      const total = name.startsWith("count") ? ids.column(as.type, as) : as;
      if (total !== as) counts.push({ as, expr: orElse(total, "0") });
      return { as: total, name: TOTALS[name] ?? name, args: [arg], distinct: false };
    });
    const joined = read.replace(leaf);
    const input: Plan = computed.length > 0 ? { kind: "project", input: joined, columns: computed } : joined;
    const grouped = { ...plan, input, aggregates: [...late, ...totals] };
    return counts.length > 0 ? { kind: "project", input: grouped, columns: counts } : grouped;
  }
  return undefined;
}

/**
 * Whether the aggregate can be computed below the join. It then sees rows that the join would have dropped, and not the
 * NULLs that an outer join adds.
 */
function isPartial(aggregate: Aggregate, { leaf, padded }: Read): boolean {
  const { name, args, distinct, filter } = aggregate;
  const own = [...args, ...(filter ? [filter] : [])].every((expr) => readsOnly(expr, idsOf(leaf)));
  const skipsPadding = !filter && args.every((arg) => arg.kind === "column");
  return name in TOTALS && !distinct && own && aggregateCannotFail(aggregate) && (!padded || skipsPadding);
}

function orElse(count: ColumnRef, otherwise: string): Expr {
  return { kind: "call", type: count.type, name: "coalesce", args: [count, constant(count.type, otherwise)] };
}
