import { PARAMETER_MARK, parameterConstant } from "../../connectors/lookup.js";
import { quoteText } from "../../duckdb/quote.js";
import { type Expr, partsOf } from "../../plan/expr.js";
import { Ids } from "../../plan/ids.js";
import { expressionsOf, mapInputs, nodesOf, type Plan, type Query } from "../../plan/plan.js";
import { serializePlan } from "../../sql/serialized-plan.js";
import { type BoundQuery, withStandIns } from "../binding/placeholders.js";
import type { Environment } from "../execution/run.js";
import { isTable, keepsType, leavesOf, type UsedTable } from "../planner/leaves.js";
import { readOrExplain } from "../planner/plan-run.js";
import { unprintable } from "../planner/print.js";
import { pruneColumns } from "../planner/rules/prune-columns.js";
import { rewrite } from "../planner/rules/rewrite.js";

/** A whole query over one source, which is right for any values of its parameters. */
export interface LookupPlan {
  readonly ids: Ids;
  /** With `parameterConstant`s. */
  readonly query: Query;
  /** Each parameter is compared only with columns, and one of them for equality. */
  readonly findsByKey: boolean;
}

/**
 * DuckDB plans the query with a call of `error` for each parameter. It can tell nothing about such a value, so it draws
 * no conclusion that holds for some values only.
 */
export async function planLookup(
  bound: BoundQuery,
  tables: readonly UsedTable[],
  { binder }: Environment,
  signal: AbortSignal,
): Promise<LookupPlan | undefined> {
  const unknowns = bound.parameters.map(({ type }, at) => `CAST(error(${quoteText(PARAMETER_MARK + at)}) AS ${type})`);
  const serialized = await serializePlan(binder, withStandIns(bound, unknowns), { signal });
  // A key can be dropped with no change to the columns, which are all that a lookup checks.
  const keyless = new Map(tables.map((used) => [used, { ...used, table: { ...used.table, primaryKey: undefined } }]));
  const ids = new Ids();
  const withoutKeys = tables.map((used) => keyless.get(used) ?? used);
  const read = readOrExplain(serialized, withoutKeys, ids);
  if (typeof read === "string" || read.unfaithful) return undefined;

  // They become constants only after the rules, which might draw conclusions from one.
  const plan = mapConditions(rewrite(pruneColumns(read)), (expr) => {
    const [call] = expr.kind === "cast" ? expr.args : [expr];
    const index = call.kind === "opaque" && call.name === "error" && call.args[0] ? indexOf(call.args[0]) : -1;
    const isParameter = index !== undefined && bound.parameters[index]?.type === expr.type;
    return isParameter ? parameterConstant(index, expr.type) : undefined;
  });
  const isAsBound = leavesOf(plan).every(
    (leaf) => isTable(leaf) && leaf.columns.every((it) => keepsType(leaf.used, it.name)),
  );
  if (!isAsBound || nodesOf(plan).some(unprintable)) return undefined;

  const uses = nodesOf(plan)
    .flatMap(expressionsOf)
    .flatMap(partsOf)
    .filter((expr) => "args" in expr && expr.args.some((arg) => indexOf(arg) !== undefined));
  const isKeyed = (use: Expr) => use.kind === "in" || (use.kind === "compare" && use.op === "=");
  return { ids, query: { plan, outputs: read.outputs }, findsByKey: uses.every(isBesideColumn) && uses.some(isKeyed) };
}

/** The query with a value for each parameter, spelled as a `Constant`. */
export function withValues({ plan, outputs }: Query, values: readonly string[]): Query {
  const filled = mapConditions(plan, (expr) => {
    const value = values[indexOf(expr) ?? -1];
    return value === undefined ? undefined : { kind: "constant", type: expr.type, value };
  });
  return { plan: filled, outputs };
}

function indexOf(expr: Expr): number | undefined {
  const isMark = expr.kind === "constant" && expr.value?.startsWith(PARAMETER_MARK);
  return isMark ? Number(expr.value?.slice(PARAMETER_MARK.length)) : undefined;
}

function isBesideColumn(use: Expr): boolean {
  if (use.kind === "in") return use.args[0].kind === "column";
  return use.kind === "compare" && use.args.some((arg) => arg.kind === "column");
}

/** The plan with parts of its filters' and joins' conditions replaced. */
function mapConditions(plan: Plan, replace: (expr: Expr) => Expr | undefined): Plan {
  const map = (expr: Expr): Expr =>
    replace(expr) ?? ("args" in expr ? ({ ...expr, args: expr.args.map(map) } as Expr) : expr);
  const node = mapInputs(plan, (input) => mapConditions(input, replace));
  if (node.kind === "select") return { ...node, where: node.where.map(map) };
  return node.kind === "join" ? { ...node, on: node.on.map(map) } : node;
}
