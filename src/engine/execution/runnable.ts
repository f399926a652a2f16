import type { Shape } from "../../duckdb/database.js";
import { DuckDbError } from "../../duckdb/error.js";
import { describePoll } from "../../polling/explain.js";
import type { Start, WatchedQuery } from "../../polling/polling.js";
import { QueryWatch } from "../../polling/watch.js";
import type { Explanation } from "../../protocol/types.js";
import { withSerialUnions } from "../../sql/serial-unions.js";
import { Lookups } from "../direct/lookups.js";
import { relayOf, relayRows } from "../direct/relay.js";
import type { Environment } from "../environment.js";
import type { RunPlan } from "../planner/steps.js";
import type { JsonRows, PackedRows } from "../rows.js";
import type { BoundStatement, Cursor, JsonRow, ResultColumn, Substitute, Watch } from "../statement.js";
import { ChunkCursor } from "./cursor.js";
import { encodeRow, encodeValue } from "./encode.js";
import { analyzed, describeRun } from "./explain.js";
import { retry, retryUntilFirst, Transient } from "./retry.js";
import type { Run } from "./run.js";
import { runError } from "./run-error.js";

/** The chunks that are held back while a run over files can still be started again unseen. */
const CHUNKS_HELD = 8;

interface QueryWithValues extends Pick<WatchedQuery, "bound" | "parameters"> {
  /** The parameters' values as the client gave them, if the query is a prepared one. */
  readonly inputs?: readonly unknown[] | undefined;
}

/** Runs a query whose parameters have their values, as a cursor, a watch or an explanation. */
export class Runnable implements BoundStatement {
  readonly columns: readonly ResultColumn[];
  readonly plan: BoundStatement["plan"];
  readonly #shape: Shape["columns"];
  readonly #query: QueryWithValues;
  readonly #start: (signal: AbortSignal, substitute?: Substitute) => Promise<Run>;
  readonly #environment: Environment;
  #hasUnion = false;
  #shortOfMemory = false;

  /** `start` plans a run against the sources as they are now. */
  constructor(
    columns: readonly ResultColumn[],
    shape: Shape["columns"],
    query: QueryWithValues,
    start: (signal: AbortSignal, substitute?: Substitute) => Promise<Run>,
    environment: Environment,
    plan: BoundStatement["plan"],
  ) {
    this.plan = plan;
    this.columns = columns;
    this.#shape = shape;
    this.#query = query;
    this.#start = start;
    this.#environment = environment;
  }

  open(substitute?: Substitute): Cursor {
    return new ChunkCursor((signal) => retryUntilFirst(() => this.#chunks(signal, substitute), signal));
  }

  lookUp(signal: AbortSignal): Promise<PackedRows | undefined> | undefined {
    const { bound, inputs } = this.#query;
    return inputs && Lookups.of(bound, this.#environment)?.atOnce(inputs, signal);
  }

  watch(): Watch {
    const { bound, parameters: values } = this.#query;
    const plainWatch = () => new QueryWatch(this.#watched(), this.#environment);
    return this.#environment.sharing.watch({ bound, values, columns: this.#shape, plainWatch }, this.#environment);
  }

  async explain(analyze: boolean, signal: AbortSignal): Promise<Explanation> {
    const describe = async ({ plan }: Run, analysis?: Awaited<ReturnType<typeof analyzed>>) =>
      describeRun(plan, analysis) + (await this.#describeWay(plan, signal));
    const text = analyze
      ? await this.#whole(this.#start, signal, async (run, sql) =>
          describe(run, await analyzed(run, this.#select(this.#row(), sql), this.#environment.database, signal)),
        )
      : await describe(await this.#start(signal));
    const poll = await describePoll(this.#watched(), this.#environment, signal);
    return { text: `${text}\n${poll}`, incremental: false };
  }

  async #describeWay(plan: RunPlan, signal: AbortSignal): Promise<string> {
    const { bound, inputs } = this.#query;
    if (inputs && (await Lookups.of(bound, this.#environment)?.takesOneTrip(inputs, signal)))
      return "\nAs a prepared query, it is a lookup of one round trip.";
    return relayOf(plan, this.#shape) ? "\nThe rows go straight from the source to the client." : "";
  }

  #watched(): WatchedQuery {
    const columns = this.#shape.map((column) => column.structure);
    return { ...this.#query, columns, start: this.#start, whole: (...args) => this.#whole(...args) };
  }

  #row(): string {
    return encodeRow(this.#shape.map(({ structure }, at) => encodeValue(`c${at}`, structure)));
  }

  #select(values: string, sql: string): string {
    return `SELECT ${values} FROM (${sql}\n) AS result(${this.#shape.map((_, at) => `c${at}`).join(", ")})`;
  }

  #whole<T>(start: Start, signal: AbortSignal, use: (run: Run, sql: string) => Promise<T>): Promise<T> {
    return retry(async () => {
      const run = await start(signal);
      try {
        const result = await use(run, await this.#fetch(run, signal));
        await run.verify();
        return result;
      } catch (error) {
        throw await this.#failure(error, run, signal);
      } finally {
        await run.close();
      }
    }, signal);
  }

  async *#chunks(signal: AbortSignal, substitute: Substitute | undefined): AsyncGenerator<JsonRows, void> {
    const { bound, inputs } = this.#query;
    const found = inputs && !substitute && (await Lookups.of(bound, this.#environment)?.rows(inputs, signal));
    if (found) return yield* found;
    const run = await this.#start(signal, substitute);
    const relay = relayOf(run.plan, this.#shape);
    if (relay) return yield* relayRows(relay, this.#environment, signal);
    let held: JsonRow[][] | undefined = [];
    try {
      const sql = this.#select(this.#row(), await this.#fetch(run, signal));
      for await (const chunk of this.#environment.database.stream(sql, { signal, now: run.now })) {
        if (held && run.mayChange && held.push(chunk) < CHUNKS_HELD) continue;
        if (held) await run.verify();
        const ready = held?.length ? held : [chunk];
        held = undefined;
        yield* ready;
      }
      await run.verify();
      return yield* held ?? [];
    } catch (error) {
      throw await this.#failure(error, run, signal);
    } finally {
      await run.close();
    }
  }

  async #fetch(run: Run, signal: AbortSignal): Promise<string> {
    const sql = await run.fetch(signal);
    this.#hasUnion = /\bunion\b/i.test(sql);
    return (this.#shortOfMemory && (await withSerialUnions(this.#environment.binder, sql, signal))) || sql;
  }

  /** What a failed run throws. Whatever went wrong over a file that has changed since, the change is the cause. */
  async #failure(error: unknown, run: Run, signal: AbortSignal): Promise<unknown> {
    signal.throwIfAborted();
    try {
      await run.verify();
    } catch (change) {
      return new Transient(change);
    }
    if (!(error instanceof DuckDbError)) return error;
    if (error.type === "Out of Memory" && this.#hasUnion && !this.#shortOfMemory) {
      this.#shortOfMemory = true;
      return new Transient(runError(error));
    }
    if (!/^(Conversion|Out of|Binder)/.test(error.type)) await run.checkFiles(signal);
    return runError(error);
  }
}
