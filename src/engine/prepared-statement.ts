import { ErrorCode, RpcError } from "../protocol/errors.js";
import { type SqlType, wireTypeOf } from "../protocol/sql-types.js";
import type { Explanation } from "../protocol/types.js";
import type { BindRequest } from "./binding/bind-query.js";
import { type BoundQuery, typedNull, withPlaceholders } from "./binding/bound-query.js";
import { parameterSql } from "./binding/parameter-values.js";
import { type Lookups, lookupsOf } from "./direct/lookups.js";
import { relayOf, relayRows } from "./direct/relay.js";
import { retryingCursor } from "./execution/cursor.js";
import { analyzed, describeRun } from "./execution/explain.js";
import { runError } from "./execution/failures.js";
import { QueryRunner, type Watcher } from "./execution/query-runner.js";
import { type EngineDeps, Run } from "./execution/run.js";
import { sample } from "./planner/facts.js";
import { useTables } from "./planner/leaves.js";
import { logicalPlan, type PlanCache, planRun } from "./planner/plan-run.js";
import { printExpr } from "./planner/print.js";
import type { RunPlan } from "./planner/steps.js";
import type { JsonRows, PackedRows } from "./rows.js";
import type { BoundStatement, Cursor, LogicalPlan, ResultColumn, Statement, Substitute, Watch } from "./statement.js";

export interface StatementDeps extends EngineDeps {
  readonly plans: PlanCache;
  readonly watcher: Watcher | undefined;
}

/** Throws if nothing in the query can supply a required column. */
export async function createStatement(
  bound: BoundQuery,
  use: BindRequest["use"],
  deps: StatementDeps,
  signal: AbortSignal,
): Promise<Omit<Statement, "resolved">> {
  const { binder, catalog, plans } = deps;
  const start = async (
    parameters: readonly string[],
    refresh: boolean,
    signal: AbortSignal,
    substitute?: Substitute,
  ) => {
    const now = new Date();
    const tables = await useTables(bound.tables, refresh, catalog, signal, substitute);
    const request = { bound, tables, parameters, now };
    const planning = substitute ? planRun(request, deps, signal) : plans.plan(request, deps, signal);
    const plan = await planning.catch((error: unknown) => {
      throw runError(error);
    });
    return new Run(plan, now, use === "watched" ? { ...deps, read: deps.watcher?.read } : deps);
  };

  if (bound.tables.some(({ table }) => table.columns.some((column) => column.required))) {
    const samples = bound.parameters.map(({ type }, at) => sampleSql(type, at));
    await start(samples, false, signal);
  }

  // The tables were described a moment ago, which is recent enough for the first run of a query that is run at once.
  let justBound = use === "once";
  const promisedColumns = resultColumns(bound.columns);
  return {
    columns: promisedColumns,
    parameters: bound.parameters.map(({ name, type }) => ({ name, type: type ? wireTypeOf(type) : undefined })),
    usesNamedParameters: bound.named,
    async bind(inputs, signal) {
      if (inputs.length > bound.parameters.length) {
        const takes = `the query has ${bound.parameters.length} parameters`;
        throw new RpcError(ErrorCode.parameter, `${takes}, and ${inputs.length} values were given`);
      }
      const values = await Promise.all(
        bound.parameters.map((parameter, at) => parameterSql(parameter, inputs[at], binder, signal)),
      );
      const startRun = (signal: AbortSignal, substitute?: Substitute) => {
        const refresh = !justBound;
        justBound = false;
        return start(values, refresh, signal, substitute);
      };
      const shape = await shapeWith(values, bound, deps, signal);
      // A NULL can leave a column with no type, which DuckDB calls INTEGER.
      const promised = (type: SqlType) => type === "INTEGER" && inputs.includes(null);
      const columns = shape.map((column, at) => (promised(column.structure.type) && bound.columns[at]) || column);
      const runner = new QueryRunner(bound, values, shape, startRun, deps);
      const signature = shape === bound.columns ? promisedColumns : resultColumns(columns);
      return new Executable(signature, runner, use === "prepared" ? inputs : undefined, deps);
    },
  };
}

/** Sends each run the shortest way: a lookup, a relay of one source's rows, or through DuckDB. */
class Executable implements BoundStatement {
  readonly columns: readonly ResultColumn[];
  readonly #runner: QueryRunner;
  /** The parameters' values as the client gave them, if the query is a prepared one. */
  readonly #inputs: readonly unknown[] | undefined;
  readonly #deps: StatementDeps;

  constructor(
    columns: readonly ResultColumn[],
    runner: QueryRunner,
    inputs: readonly unknown[] | undefined,
    deps: StatementDeps,
  ) {
    this.columns = columns;
    this.#runner = runner;
    this.#inputs = inputs;
    this.#deps = deps;
  }

  open(substitute?: Substitute): Cursor {
    return retryingCursor((signal) => this.#rows(signal, substitute));
  }

  lookUp(signal: AbortSignal): Promise<PackedRows | undefined> | undefined {
    return this.#inputs && this.#lookups()?.tryDirect(this.#inputs, signal);
  }

  watch(): Watch {
    if (!this.#deps.watcher) throw new Error("the engine was opened with no watcher");
    return this.#deps.watcher.watch(this.#runner);
  }

  plan(signal: AbortSignal): Promise<LogicalPlan> {
    return logicalPlan(this.#runner.bound, this.#runner.parameters, this.#deps, signal);
  }

  async explain(analyze: boolean, signal: AbortSignal): Promise<Explanation> {
    const [runner, { database, watcher }] = [this.#runner, this.#deps];
    const describe = async (run: Run, sql?: string) =>
      describeRun(run.plan, sql ? await analyzed(run, runner.encoded(sql), database, signal) : undefined) +
      (await this.#describeRoute(run.plan, signal));
    const text = analyze
      ? await runner.withRun(runner.start, signal, describe)
      : await describe(await runner.start(signal));
    return { text: watcher ? `${text}\n${await watcher.explain(runner, signal)}` : text, incremental: false };
  }

  async #describeRoute(plan: RunPlan, signal: AbortSignal): Promise<string> {
    if (this.#inputs && (await this.#lookups()?.isSingleRoundTrip(this.#inputs, signal)))
      return "\nAs a prepared query, it is a lookup of one round trip.";
    return relayOf(plan, this.#runner.columns) ? "\nThe rows go straight from the source to the client." : "";
  }

  #lookups(): Lookups | undefined {
    return lookupsOf(this.#runner.bound, this.#deps);
  }

  async *#rows(signal: AbortSignal, substitute: Substitute | undefined): AsyncGenerator<JsonRows, void> {
    const found = this.#inputs && !substitute && (await this.#lookups()?.rows(this.#inputs, signal));
    if (found) return yield* found;
    const run = await this.#runner.start(signal, substitute);
    const relay = relayOf(run.plan, this.#runner.columns);
    yield* relay ? relayRows(relay, this.#deps, signal) : this.#runner.rows(run, signal);
  }
}

function resultColumns(columns: BoundQuery["columns"]): ResultColumn[] {
  return columns.map(({ name, structure: { type } }) => ({ name, type: wireTypeOf(type), sqlType: type }));
}

/** Not NULL where that can be helped: a comparison with NULL would take its table out of the plan unchecked. */
function sampleSql(type: SqlType | undefined, rank: number): string {
  const element = type?.endsWith("[]") ? sample(type.slice(0, -2), rank) : undefined;
  const value = type ? sample(type, rank) : undefined;
  if (element) return `[${printExpr(element)}]`;
  return value ? printExpr(value) : typedNull(type);
}

/** A result's types can depend on the values: `round(price, :digits)`, or any parameter with no type of its own. */
async function shapeWith(values: readonly string[], bound: BoundQuery, { binder }: EngineDeps, signal: AbortSignal) {
  if (bound.onlyCompares) return bound.columns;
  const { columns } = await binder.describe(withPlaceholders(bound, values), signal).catch((error: unknown) => {
    const cause = runError(error);
    if (!(cause instanceof RpcError) || cause.code !== ErrorCode.invalidQuery) throw cause;
    throw new RpcError(ErrorCode.parameter, `the parameters' values do not fit the query: ${cause.message}`);
  });
  return bound.columns.map((column, at) => ({ ...column, structure: columns[at]?.structure ?? column.structure }));
}
