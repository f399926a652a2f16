import type { Lookup } from "../../connectors/lookup.js";
import { memoize } from "../../plan/memoize.js";
import { constantOf } from "../binding/parameter-values.js";
import type { BoundQuery } from "../binding/placeholders.js";
import type { Environment } from "../execution/run.js";
import { copyText } from "../execution/spool.js";
import { type UsedTable, useTables } from "../planner/leaves.js";
import { sameTables } from "../planner/plan-cache.js";
import type { JsonRows, PackedRows } from "../rows.js";
import { type LookupPlan, planLookup, withValues } from "./lookup-plan.js";
import { relayRows, transcoderFor } from "./relay.js";
import type { Transcoder } from "./transcoder.js";

/** After a result that was too large for one round trip, this many runs do not try. */
const PAUSE_RUNS = 100;

interface Route {
  readonly plan: LookupPlan;
  readonly transcoder: Transcoder;
  readonly lookup: Lookup | undefined;
}

/** The ways in which a prepared query over one source is run with no planning, whatever its parameters' values. */
export class Lookups {
  readonly #bound: BoundQuery;
  readonly #environment: Environment;
  #known: Readonly<{ tables: readonly UsedTable[]; route: Route | undefined }> | undefined;
  #paused = 0;

  constructor(bound: BoundQuery, environment: Environment) {
    this.#bound = bound;
    this.#environment = environment;
  }

  /** The rows for inputs that have been checked, or undefined if the query has to be planned for them. */
  async rows(
    inputs: readonly unknown[],
    signal: AbortSignal,
  ): Promise<JsonRows[] | AsyncIterable<JsonRows> | undefined> {
    const values = this.#valuesOf(inputs);
    if (!values) return undefined;
    const tried = this.#known;
    const rows = await this.#inOneTrip(values, signal);
    if (rows) return rows;

    const { tables, route } = await this.#current(signal);
    const active = tables[0]?.active;
    if (!route || !active) return undefined;
    const again = route !== tried?.route && (await this.#inOneTrip(values, signal));
    if (again) return again;
    const { transcoder } = route;
    const query = withValues(route.plan.query, values);
    if (!transcoder.isQuick || !active.source.translate?.(query).ok) return undefined;
    return relayRows({ active, query, transcoder }, this.#environment, signal);
  }

  /** As `rows`, if that is known to take one round trip and no DuckDB. The request is sent before this returns. */
  atOnce(inputs: readonly unknown[], signal: AbortSignal): Promise<PackedRows | undefined> | undefined {
    const route = this.#known?.route;
    const values = route?.transcoder.isQuick && this.#paused === 0 && this.#valuesOf(inputs);
    return values ? this.#fetch(values, signal).then((block) => block && route.transcoder.quickly(block)) : undefined;
  }

  /** For `explain`. */
  async takesOneTrip(inputs: readonly unknown[], signal: AbortSignal): Promise<boolean> {
    return !!this.#valuesOf(inputs) && !!(await this.#current(signal)).route?.lookup;
  }

  #valuesOf(inputs: readonly unknown[]): string[] | undefined {
    const values = this.#bound.parameters.map(({ type }, at) => (type ? constantOf(inputs[at], type) : undefined));
    return values.every((value) => value !== undefined) ? values : undefined;
  }

  async #inOneTrip(values: readonly string[], signal: AbortSignal) {
    const transcoder = this.#known?.route?.transcoder;
    const block = await this.#fetch(values, signal);
    if (!block || !transcoder) return undefined;
    const rows = transcoder.quickly(block);
    return rows ? [rows] : transcoder.throughEngine(block, this.#environment, signal);
  }

  /** The rows as COPY's text. */
  async #fetch(values: readonly string[], signal: AbortSignal): Promise<Buffer | undefined> {
    const lookup = this.#known?.route?.lookup;
    const active = this.#known?.tables[0]?.active;
    if (!lookup || !active || this.#environment.catalog.connector(active.name) !== active) return undefined;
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

  /** For the tables as they are now. */
  async #current(signal: AbortSignal) {
    const tables = await useTables(this.#bound.tables, true, this.#environment.catalog, signal);
    if (!this.#known || !sameTables(this.#known.tables, tables))
      this.#known = { tables, route: await this.#route(tables, signal) };
    return this.#known;
  }

  async #route(tables: readonly UsedTable[], signal: AbortSignal): Promise<Route | undefined> {
    const active = tables[0]?.active;
    if (!active?.source.translate || active.source.cache) return undefined;
    const plan = await planLookup(this.#bound, tables, this.#environment, signal);
    const transcoder = plan && transcoderFor(active, plan.query, plan.ids, this.#bound.columns);
    return (
      transcoder && { plan, transcoder, lookup: plan.findsByKey ? active.source.prepare?.(plan.query) : undefined }
    );
  }
}

/** Undefined for a query that is never one source's alone. */
export const lookupsOf = memoize((bound: BoundQuery, environment: Environment): Lookups | undefined => {
  const { tables, parameters, onlyCompares, collated, readsClock } = bound;
  const connector = tables[0]?.describedBy;
  const isSole = connector?.source.translate && tables.every((found) => found.describedBy === connector);
  const isLookup = isSole && !connector.source.cache && parameters.length > 0 && onlyCompares;
  return isLookup && !collated && !readsClock ? new Lookups(bound, environment) : undefined;
});
