import { setImmediate, setTimeout } from "node:timers/promises";
import type {
  DuckDBConnection,
  DuckDBDataChunk,
  DuckDBInstance,
  DuckDBPendingResult,
  DuckDBResult,
  DuckDBType,
} from "@duckdb/node-api";
import type { SqlType } from "../protocol/sql-types.js";
import { linkedController, NEVER, onAbort } from "../util/abort.js";
import { Semaphore } from "../util/semaphore.js";
import { mayReadClock, setClock } from "./clock.js";
import { DuckDbError, toDuckDbError } from "./error.js";
import { duckdb } from "./library.js";
import { CREATE_CLOCK_MACROS, LazyMacros } from "./macros/index.js";
import { quoteText } from "./quote.js";
import { type Structure, structureOf } from "./structure.js";
import { textsOf } from "./texts.js";

export interface DatabaseSettings {
  /** The only folders that statements can read and write. */
  readonly directories?: readonly string[];
  /** Where work that outgrows `memoryBytes` goes. With none, such work fails. */
  readonly spillDirectory?: string;
  /** The most bytes that may spill. Default: 90% of the free space. */
  readonly spillBytes?: number | undefined;
  readonly memoryBytes?: number | undefined;
  readonly threads?: number | undefined;
  /** If given, the only optimizers that run. */
  readonly optimizers?: readonly string[];
}

export interface RunOptions {
  /** Aborting interrupts the statement, which then throws the signal's reason. */
  readonly signal?: AbortSignal;
  /** The value of `now()` and the other clock functions. Default: the current time. */
  readonly now?: Date | undefined;
}

/** A bound statement's columns and parameters. If some parameter's type is unknown, there may be no columns. */
export interface StatementDescription {
  readonly columns: readonly Readonly<{ name: string; structure: Structure }>[];
  readonly parameters: ReadonlyMap<string, SqlType | undefined>;
}

const IDLE_CONNECTIONS = 16;
/** Makes a connection's groupings, joins and sorts spill from their start. */
const SPILL_EARLY = "debug_force_external";

/** DuckDB plans a query over files when it starts, whatever it has prepared. As a parameter, it is planned only then. */
const PLANNED_AT_START = /^SELECT .*\bread_csv\(/s;

type Mode = "whole" | "streamed";

/** An in-memory DuckDB, set to read like PostgreSQL and locked. Its methods throw `DuckDbError`, and run side by side. */
export class Database {
  readonly #instance: DuckDBInstance;
  readonly #idle: DuckDBConnection[] = [];
  readonly #closing = linkedController();
  readonly #running = new Set<Promise<unknown>>();
  readonly #macros = new LazyMacros();
  readonly #canSpill: boolean;
  /** The connections that have `SPILL_EARLY`, and so are not used again. */
  readonly #spilling = new WeakSet<DuckDBConnection>();

  private constructor(instance: DuckDBInstance, canSpill: boolean) {
    this.#instance = instance;
    this.#canSpill = canSpill;
  }

  static async open(settings: DatabaseSettings = {}): Promise<Database> {
    const instance = await duckdb.DuckDBInstance.create(":memory:", {
      autoinstall_known_extensions: "false",
      autoload_known_extensions: "false",
      scheduler_process_partial: "true",
      temp_directory: settings.spillDirectory ?? "",
      ...(settings.memoryBytes ? { memory_limit: `${settings.memoryBytes}B` } : {}),
      ...(settings.threads ? { threads: String(settings.threads) } : {}),
    });
    const connection = await instance.connect();
    if (settings.optimizers) {
      const known = (await connection.runAndReadAll("SELECT name FROM duckdb_optimizers()")).getRows().flat();
      const others = known.filter((name) => !settings.optimizers?.includes(String(name)));
      await connection.run(`SET GLOBAL disabled_optimizers = ${quoteText(others.join(","))}`);
    }
    if (settings.spillBytes) await connection.run(`SET GLOBAL max_temp_directory_size = '${settings.spillBytes}B'`);
    await connection.run(`
      SET GLOBAL TimeZone = 'UTC';
      SET GLOBAL Calendar = 'gregorian';
      SET GLOBAL integer_division = true;
      SET GLOBAL ieee_floating_point_ops = false;
      SET GLOBAL default_null_order = 'nulls_last';
      SET GLOBAL errors_as_json = true;
      SET GLOBAL enable_external_file_cache = false;
      SET GLOBAL allowed_directories = [${(settings.directories ?? []).map(quoteText).join(", ")}];
      SET GLOBAL enable_external_access = false;
      ${CREATE_CLOCK_MACROS};
      SET GLOBAL allowed_configs = ['${SPILL_EARLY}'];
      SET GLOBAL lock_configuration = true`);
    connection.closeSync();
    return new Database(instance, settings.spillDirectory !== undefined);
  }

  /** Runs one statement and returns its rows, for results that are known to be small. */
  all(sql: string, options: RunOptions = {}): Promise<unknown[][]> {
    return this.#withConnection(options.signal ?? NEVER, async (connection, signal) => {
      const result = await this.#start(connection, sql, "whole", signal, options.now);
      const rows: unknown[][] = [];
      for (let chunk = await fetchChunk(result, signal); chunk; chunk = await fetchChunk(result, signal)) {
        rows.push(...chunk.getRows());
      }
      return rows;
    });
  }

  /** Binds a statement without running it. */
  describe(sql: string, signal: AbortSignal = NEVER): Promise<StatementDescription> {
    return this.#withConnection(signal, async (connection) => {
      await this.#provideMacros(sql);
      const statement = await connection.prepare(sql);
      try {
        const known = (type: () => DuckDBType) => {
          try {
            return structureOf(type());
          } catch {
            return undefined;
          }
        };
        const columns = Array.from({ length: statement.columnCount }, (_, at) => at).flatMap((at) => {
          const structure = known(() => statement.columnType(at));
          return structure ? [{ name: statement.columnName(at), structure }] : [];
        });
        const parameters = Array.from(
          { length: statement.parameterCount },
          (_, at) => [statement.parameterName(at + 1), known(() => statement.parameterType(at + 1))?.type] as const,
        );
        return { columns, parameters: new Map(parameters) };
      } finally {
        statement.destroySync();
      }
    });
  }

  /**
   * Yields the values of a query's one VARCHAR column, a chunk at a time, computing them as they are asked for.
   * It yields them all or throws. It holds a connection until it ends, so leave it by `return` or an abort.
   */
  async *stream(sql: string, options: RunOptions = {}): AsyncGenerator<string[], void> {
    const link = linkedController(options.signal ?? NEVER, this.#closing.signal);
    let connection: DuckDBConnection | undefined;
    let whole = false;
    try {
      const own = await this.#connect();
      connection = own;
      const step = <T>(work: () => Promise<T>) => this.#interruptible(own, link.signal, work);
      const result = await step(() => this.#start(own, sql, "streamed", link.signal, options.now));
      for (;;) {
        const chunk = await step(() => fetchChunk(result, link.signal));
        if (!chunk) break;
        try {
          yield* textsOf(chunk);
        } finally {
          chunk.reset(); // Frees its text now. The garbage collector does not know how much that is.
        }
      }
      whole = true;
    } catch (error) {
      if (error instanceof BrokenStream) await this.all(`SELECT max(length(#1)) FROM (${sql}\n)`, options);
      throw error;
    } finally {
      link.detach();
      if (connection) await this.#release(connection, whole);
    }
  }

  /** Interrupts what is running. */
  async close(): Promise<void> {
    this.#closing.abort(new DuckDbError("Connection", "the engine has shut down"));
    await Promise.allSettled(this.#running);
    for (const connection of this.#idle.splice(0)) connection.closeSync();
    this.#instance.closeSync();
  }

  /**
   * A grouping rearranges its rows when it finds that it has to spill, and with several threads may have no room left
   * for that. A statement that fails has changed nothing and given no row, so it can start again.
   */
  async #start(connection: DuckDBConnection, sql: string, mode: Mode, signal: AbortSignal, now = new Date()) {
    await this.#provideMacros(sql);
    try {
      return await start(connection, sql, mode, signal, now);
    } catch (error) {
      if (!this.#canSpill || signal.aborted || toDuckDbError(error).type !== "Out of Memory") throw error;
      this.#spilling.add(connection);
      await connection.run(`SET ${SPILL_EARLY} = true`);
      return start(connection, sql, mode, signal, now);
    }
  }

  /** Other statements may wait for the same macro, so this one's abort must not interrupt its creation. */
  #provideMacros(sql: string): Promise<void> {
    return this.#macros.provide(sql, (create) => this.#withConnection(NEVER, (connection) => connection.run(create)));
  }

  async #connect(): Promise<DuckDBConnection> {
    this.#closing.signal.throwIfAborted();
    return this.#idle.pop() ?? this.#track(this.#instance.connect());
  }

  async #release(connection: DuckDBConnection, finished: boolean): Promise<void> {
    // An unfinished statement keeps its memory and its tasks until its connection starts another.
    if (!finished) await this.#track(connection.run("SELECT 1")).catch(() => {});
    const isWanted = this.#idle.length < IDLE_CONNECTIONS && !this.#closing.signal.aborted;
    if (isWanted && !this.#spilling.has(connection)) this.#idle.push(connection);
    else connection.closeSync();
  }

  async #withConnection<T>(
    signal: AbortSignal,
    work: (connection: DuckDBConnection, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const connection = await this.#connect();
    const link = linkedController(signal, this.#closing.signal);
    try {
      return await this.#interruptible(connection, link.signal, () => work(connection, link.signal));
    } finally {
      link.detach();
      await this.#release(connection, !link.signal.aborted);
    }
  }

  async #interruptible<T>(connection: DuckDBConnection, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    let repeat: NodeJS.Timeout | undefined;
    const stop = onAbort(signal, () => {
      // Starting a statement clears an interrupt, so one alone can be lost.
      connection.interrupt();
      repeat = setInterval(() => connection.interrupt(), 10);
    });
    try {
      return await this.#track(work());
    } catch (error) {
      throw signal.aborted ? signal.reason : toDuckDbError(error);
    } finally {
      stop();
      clearInterval(repeat);
    }
  }

  #track<T>(work: Promise<T>): Promise<T> {
    this.#running.add(work);
    return work.finally(() => this.#running.delete(work));
  }
}

async function start(
  connection: DuckDBConnection,
  sql: string,
  mode: Mode,
  signal: AbortSignal,
  now: Date,
): Promise<DuckDBResult> {
  if (mayReadClock(sql)) await connection.run(setClock(now));
  const deferred = PLANNED_AT_START.test(sql);
  const statement = await connection.prepare(deferred ? "FROM query($1)" : sql);
  try {
    signal.throwIfAborted();
    if (deferred) statement.bindVarchar(1, sql);
    return await awaitResult(mode === "streamed" ? statement.startStream() : statement.start());
  } finally {
    statement.destroySync();
  }
}

// A call into DuckDB holds a thread of Node's pool until it returns. Calls that may take long get a share of the
// pool only, so that the rest stays free for files, name look-ups and short statements.
const POOL_SIZE = Number(process.env.UV_THREADPOOL_SIZE) || 4;
const statementThreads = new Semaphore(Math.floor(POOL_SIZE / 4));
const fetchThreads = new Semaphore(Math.max(1, Math.floor(POOL_SIZE / 2)));

/** Runs a started statement to its end, or a streamed one to its first rows. */
async function awaitResult(pending: DuckDBPendingResult): Promise<DuckDBResult> {
  while (!statementThreads.tryAcquire()) {
    // No thread to spare: work on it here, a slice at a time.
    const state = pending.runTask();
    if (state === duckdb.DuckDBPendingResultState.RESULT_READY) return pending.getResult();
    await (state === duckdb.DuckDBPendingResultState.NO_TASKS_AVAILABLE ? setTimeout(1) : setImmediate());
  }
  try {
    return await pending.getResult();
  } finally {
    statementThreads.release();
  }
}

/** A streamed result that ended early. DuckDB does not say why; running the statement unstreamed does. */
class BrokenStream extends DuckDbError {
  constructor() {
    super("Unknown", "the query failed after its first rows");
  }
}

/** The next chunk, or undefined at the true end of the result. */
async function fetchChunk(result: DuckDBResult, signal: AbortSignal): Promise<DuckDBDataChunk | undefined> {
  const chunk = await (result.isStreaming ? fetchThreads.use(() => result.fetchChunk(), signal) : result.fetchChunk());
  if (chunk && chunk.rowCount > 0) return chunk;
  // A stream that fails midway just ends, with no exception.
  if (result.returnType === duckdb.ResultReturnType.INVALID) throw new BrokenStream();
  return undefined;
}
