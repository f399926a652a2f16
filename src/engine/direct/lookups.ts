import { type Lookup, PARAMETER_MARK, parameterConstant } from "../../connectors/lookup.js";
import { quoteText } from "../../duckdb/quote.js";
import { type Expr, partsOf } from "../../plan/expr.js";
import { Ids } from "../../plan/ids.js";
import { expressionsOf, mapInputs, nodesOf, type Plan, type Query } from "../../plan/plan.js";
import { serializePlan } from "../../sql/serialized-plan.js";
import { memoize } from "../../util/memoize.js";
import { type BoundQuery, withPlaceholders } from "../binding/bound-query.js";
import { constantOf } from "../binding/parameter-values.js";
import type { EngineDeps } from "../execution/run.js";
import { copyText } from "../execution/stage.js";
import { isTable, keepsType, leavesOf, type UsedTable, useTables } from "../planner/leaves.js";
import { readOrExplain, sameTables } from "../planner/plan-run.js";
import { unprintable } from "../planner/print.js";
import { pruneColumns } from "../planner/rules/prune-columns.js";
import { rewrite } from "../planner/rules/rewrite.js";
import type { JsonRows, PackedRows } from "../rows.js";
import { relayRows, transcoderFor } from "./relay.js";
import type { Transcoder } from "./transcoder.js";

/** After a result that was too large for one round trip, this many runs do not try. */
const PAUSE_RUNS = 100;

interface Route {
  readonly plan: LookupPlan;
  readonly transcoder: Transcoder;
  readonly lookup: Lookup | undefined;
}

/** Runs a prepared query over one source from a generic plan, which holds for any values of its parameters. */
export class Lookups {
  readonly #bound: BoundQuery;
  readonly #deps: EngineDeps;
  #known: Readonly<{ tables: readonly UsedTable[]; route: Route | undefined }> | undefined;
  #paused = 0;

  constructor(bound: BoundQuery, deps: EngineDeps) {
    this.#bound = bound;
    this.#deps = deps;
  }

  /** The rows for inputs that have been checked, or undefined if the query has to be planned for them. */
  async rows(
    inputs: readonly unknown[],
    signal: AbortSignal,
  ): Promise<JsonRows[] | AsyncIterable<JsonRows> | undefined> {
    const values = this.#valuesOf(inputs);
    if (!values) return undefined;
    const tried = this.#known;
    const rows = await this.#lookUp(values, signal);
    if (rows) return rows;

    const { tables, route } = await this.#current(signal);
    const active = tables[0]?.active;
    if (!route || !active) return undefined;
    const again = route !== tried?.route && (await this.#lookUp(values, signal));
    if (again) return again;
    const { transcoder } = route;
    const query = withValues(route.plan.query, values);
    if (!transcoder.supportsAllTypes || !active.source.translate?.(query).ok) return undefined;
    return relayRows({ active, query, transcoder }, this.#deps, signal);
  }

  /**
   * The synchronous fast path of `rows`, where one round trip and no DuckDB are known to suffice. The request is sent
   * before this returns.
   */
  tryDirect(inputs: readonly unknown[], signal: AbortSignal): Promise<PackedRows | undefined> | undefined {
    const route = this.#known?.route;
    const values = route?.transcoder.supportsAllTypes && this.#paused === 0 && this.#valuesOf(inputs);
    return values ? this.#fetch(values, signal).then((block) => block && route.transcoder.transcode(block)) : undefined;
  }

  /** For `explain`. */
  async isSingleRoundTrip(inputs: readonly unknown[], signal: AbortSignal): Promise<boolean> {
    return !!this.#valuesOf(inputs) && !!(await this.#current(signal)).route?.lookup;
  }

  #valuesOf(inputs: readonly unknown[]): string[] | undefined {
    const values = this.#bound.parameters.map(({ type }, at) => (type ? constantOf(inputs[at], type) : undefined));
    return values.every((value) => value !== undefined) ? values : undefined;
  }

  async #lookUp(values: readonly string[], signal: AbortSignal) {
    const transcoder = this.#known?.route?.transcoder;
    const block = await this.#fetch(values, signal);
    if (!block || !transcoder) return undefined;
    const rows = transcoder.transcode(block);
    return rows ? [rows] : transcoder.viaDuckDb(block, this.#deps, signal);
  }

  /** The rows as COPY's text. */
  async #fetch(values: readonly string[], signal: AbortSignal): Promise<Buffer | undefined> {
    const lookup = this.#known?.route?.lookup;
    const active = this.#known?.tables[0]?.active;
    if (!lookup || !active || this.#deps.catalog.connector(active.name) !== active) return undefined;
    if (this.#paused > 0) return void this.#paused--;
    active.traffic.requests++;
    try {
      const found = await lookup(values, signal);
      if (found === "large") this.#paused = PAUSE_RUNS;
      if (typeof found === "string") return undefined;
      active.traffic.rows += found[0]?.length ?? 0;
      return copyText(found, found.length);
    } catch (error) {
      signal.throwIfAborted();
      throw active.failure(error);
    }
  }

  /** The route for the tables as they are now. */
  async #current(signal: AbortSignal) {
    const tables = await useTables(this.#bound.tables, true, this.#deps.catalog, signal);
    if (!this.#known || !sameTables(this.#known.tables, tables))
      this.#known = { tables, route: await this.#route(tables, signal) };
    return this.#known;
  }

  async #route(tables: readonly UsedTable[], signal: AbortSignal): Promise<Route | undefined> {
    const active = tables[0]?.active;
    if (!active?.source.translate || active.source.cache) return undefined;
    const plan = await planLookup(this.#bound, tables, this.#deps, signal);
    const transcoder = plan && transcoderFor(active, plan.query, plan.ids, this.#bound.columns);
    return (
      transcoder && { plan, transcoder, lookup: plan.findsByKey ? active.source.prepare?.(plan.query) : undefined }
    );
  }
}

/** Undefined for a query that is never one source's alone. */
export const lookupsOf = memoize((bound: BoundQuery, deps: EngineDeps): Lookups | undefined => {
  const { tables, parameters, onlyCompares, collated, readsClock } = bound;
  const connector = tables[0]?.describedBy;
  const isSole = connector?.source.translate && tables.every((found) => found.describedBy === connector);
  const isLookup = isSole && !connector.source.cache && parameters.length > 0 && onlyCompares;
  return isLookup && !collated && !readsClock ? new Lookups(bound, deps) : undefined;
});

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
async function planLookup(
  bound: BoundQuery,
  tables: readonly UsedTable[],
  { binder }: EngineDeps,
  signal: AbortSignal,
): Promise<LookupPlan | undefined> {
  const unknowns = bound.parameters.map(({ type }, at) => `CAST(error(${quoteText(PARAMETER_MARK + at)}) AS ${type})`);
  const serialized = await serializePlan(binder, withPlaceholders(bound, unknowns), { signal });
  // A key can be dropped with no change to the columns, which are all that a lookup checks.
  const keyless = new Map(tables.map((used) => [used, { ...used, table: { ...used.table, primaryKey: undefined } }]));
  const ids = new Ids();
  const withoutKeys = tables.map((used) => keyless.get(used) ?? used);
  const read = readOrExplain(serialized, withoutKeys, ids);
  if (typeof read === "string" || read.notExecutable) return undefined;

  // The parameters become constants only after the rules, which might draw conclusions from one.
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
function withValues({ plan, outputs }: Query, values: readonly string[]): Query {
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
