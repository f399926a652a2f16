import { DuckDbError } from "../../duckdb/error.js";
import { withSerialUnions } from "../../sql/print-tree.js";
import type { BoundQuery } from "../binding/bound-query.js";
import type { JsonRow, JsonRows } from "../rows.js";
import type { Substitute, Watch } from "../statement.js";
import { encodeColumns } from "./encode.js";
import { RetryableError, retry, runError } from "./failures.js";
import type { EngineDeps, Run } from "./run.js";
import { positionalNames } from "./stage.js";

/** The chunks that are held back while a run over files can still be started again unseen. */
const CHUNKS_HELD = 8;

/** Plans a run against the sources as they are now. */
export type Start = (signal: AbortSignal, substitute?: Substitute) => Promise<Run>;

/** Runs a query whose parameters have their values in DuckDB, any number of times. */
export class QueryRunner {
  readonly bound: BoundQuery;
  /** The SQL of each parameter's value. */
  readonly parameters: readonly string[];
  /** The result's columns, with the types that those values give them. */
  readonly columns: BoundQuery["columns"];
  readonly start: Start;
  readonly #deps: EngineDeps;
  #hasUnion = false;
  #shortOfMemory = false;

  constructor(
    bound: BoundQuery,
    parameters: readonly string[],
    columns: BoundQuery["columns"],
    start: Start,
    deps: EngineDeps,
  ) {
    this.bound = bound;
    this.parameters = parameters;
    this.columns = columns;
    this.start = start;
    this.#deps = deps;
  }

  /** A SELECT of each row of `sql` as JSON. */
  encoded(sql: string): string {
    return `SELECT ${encodeColumns(this.columns)} FROM (${sql}\n) AS result(${positionalNames(this.columns)})`;
  }

  /** Starts a run and gives `use` the query over its fetched rows. It starts again if a file changed meanwhile. */
  withRun<T>(start: Start, signal: AbortSignal, use: (run: Run, sql: string) => Promise<T>): Promise<T> {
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

  /** Streams the result of `run`, and closes it. Read it through a `retryingCursor`. */
  async *rows(run: Run, signal: AbortSignal): AsyncGenerator<JsonRows, void> {
    let held: JsonRow[][] | undefined = [];
    try {
      const sql = this.encoded(await this.#fetch(run, signal));
      for await (const chunk of this.#deps.database.stream(sql, { signal, now: run.now })) {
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
    return (this.#shortOfMemory && (await withSerialUnions(this.#deps.binder, sql, signal))) || sql;
  }

  /**
   * The error for a failed run. If a file has changed meanwhile, the change is taken for the cause and the run is
   * retried.
   */
  async #failure(error: unknown, run: Run, signal: AbortSignal): Promise<unknown> {
    signal.throwIfAborted();
    try {
      await run.verify();
    } catch (change) {
      return new RetryableError(change);
    }
    if (!(error instanceof DuckDbError)) return error;
    if (error.type === "Out of Memory" && this.#hasUnion && !this.#shortOfMemory) {
      this.#shortOfMemory = true;
      return new RetryableError(runError(error));
    }
    if (!/^(Conversion|Out of|Binder)/.test(error.type)) await run.checkFiles(signal);
    return runError(error);
  }
}

/** What polls queries. The engine only runs them, and `src/polling` implements this above it. */
export interface Watcher {
  /** A watch with an empty baseline. */
  watch(query: QueryRunner): Watch;
  /** How a poll of the query goes, for a person to read. */
  explain(query: QueryRunner, signal: AbortSignal): Promise<string>;
  /** Opens the readers of a `watched` query's runs, so that polls that are due together can share scans. */
  readonly read: EngineDeps["read"];
}
