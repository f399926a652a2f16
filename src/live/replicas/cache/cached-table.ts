import type { Table } from "../../../connectors/contract.js";
import { withoutWorkPaths } from "../../../duckdb/error.js";
import type { ActiveConnector } from "../../../engine/connectors/active-connectors.js";
import type { Engine } from "../../../engine/engine.js";
import { ErrorCode, messageOf, RpcError } from "../../../protocol/errors.js";
import { linkedController, NEVER, untilAborted } from "../../../util/abort.js";
import { HEAP_BYTES, MORE_HEAP } from "../../../util/heap.js";
import { Semaphore } from "../../../util/semaphore.js";
import type { RowChange } from "../../ingest/row-reader.js";
import type { MemoryTable } from "../../tables/table.js";
import type { Pipeline } from "../../transactions/pipeline.js";
import { difference, type Transaction } from "../../transactions/transaction.js";
import { bytesOfRow, type Row } from "../../values/index.js";
import { applyChanges } from "../replica.js";
import { emptyTable, fetchTable, sameColumns } from "./fetch.js";
import { applyReport, readReports } from "./reports.js";

const RETRY_MS = 1000;
/** Beyond this many, reading the whole table is simpler than naming them. */
const MAX_KEYS = 1000;
const MAX_LOGGED = 500_000;
const MAX_LOGGED_BYTES = HEAP_BYTES / 10;
/** A logged change, beside its values. */
const LOGGED_BYTES = 200;

/** What a table needs of the cache that holds it. */
export interface CacheContext {
  readonly engine: Engine;
  readonly pipeline: Pipeline;
  now(): number;
  /** Throws unless the connector is active, and caches the table. */
  databaseOf(table: CachedTable): ActiveConnector;
  /** The memory that the table could have, if every idle one were evicted. */
  capacity(): number;
  /** The table's size or pin count has changed. */
  onUsageChange(table: CachedTable): void;
}

/**
 * One database table in memory, kept current by the writes that applications report.
 *
 * A write is reported after it has committed. So a read of the database sees every write reported before it began,
 * and may or may not see those reported later. Those are logged, and applied again on top of what was read, which
 * changes nothing where it saw them.
 */
export class CachedTable {
  readonly name: string;
  readonly connector: string;
  /** The table as the database last described it. */
  description: Table;
  /** Undefined until it is loaded. Its columns never change: a migrated table gets a new `CachedTable`. */
  memory: MemoryTable | undefined;
  /** The table cannot be evicted while this is above 0. */
  pins = 0;
  loadedAt = 0;
  /** Aborts when the table leaves the cache. */
  readonly life = linkedController();
  readonly #context: CacheContext;
  readonly #mutex = new Semaphore(1);
  /** The keys whose rows have to be read from the database again, or all of them. */
  #stale: Row[] | "all" | undefined;
  #log: RowChange[] | undefined;
  #loggedBytes = 0;
  #syncing = false;
  #scheduled = false;
  #retry: NodeJS.Timeout | undefined;

  constructor(context: CacheContext, name: string, connector: string, description: Table) {
    this.#context = context;
    this.name = name;
    this.connector = connector;
    this.description = description;
  }

  /** The rows with every write that was reported before this call. A first load may take `maxBytes`. */
  async current(maxBytes: number, signal: AbortSignal): Promise<MemoryTable> {
    if (!this.memory || this.#stale || this.#syncing) await this.#enqueueSync(false, signal, maxBytes);
    this.life.signal.throwIfAborted();
    return this.memory as MemoryTable;
  }

  /** Reads the table again, and its dependents get the difference. If that fails, the table stays as it is. */
  refresh(signal: AbortSignal): Promise<void> {
    return this.#enqueueSync(true, signal);
  }

  /** Applies reported writes. Returns the step to run once the transaction can no longer be undone. */
  stage(changes: readonly RowChange[], txn: Transaction): () => void {
    const { memory } = this;
    const reports = readReports(memory ?? emptyTable(this.name, this.description), changes);
    const unknown = memory ? reports.filter((report) => !applyReport(txn, memory, report)) : [];
    return () => {
      if (!memory && !this.#log) return;
      if (!this.description.primaryKey?.length) return this.#invalidate("all");
      if (unknown.length > 0) this.#log ??= [];
      if (this.#log?.length === 0) this.#loggedBytes = 0;
      if (this.#log && !this.#overflows(this.#log)) {
        for (const change of changes) this.#log.push(change);
        for (const { key, values } of reports)
          this.#loggedBytes += LOGGED_BYTES + bytesOfRow(key.map((_, at) => values[at] ?? null));
      }
      if (unknown.length > 0) this.#invalidate(unknown.map(({ key }) => key));
    };
  }

  /** Marks the table as out of date for its dependents, and reads it again as soon as possible. */
  fail(error: RpcError): void {
    this.#stale = "all";
    this.#markFailed(error);
    clearTimeout(this.#retry);
    this.#retry = setTimeout(() => this.#schedule(), RETRY_MS).unref();
    this.#context.onUsageChange(this);
  }

  /** Removes the table from the cache for good. Its remaining dependents fail with `reason`. */
  end(reason: RpcError): void {
    if (this.life.signal.aborted) return;
    if (this.pins > 0) this.#markFailed(reason);
    if (this.memory) this.memory.ended = true;
    clearTimeout(this.#retry);
    this.life.abort(reason);
  }

  get failed(): boolean {
    return this.#retry !== undefined;
  }

  #overflows(log: readonly RowChange[]): boolean {
    return log.length > MAX_LOGGED || (log.length > 0 && this.#loggedBytes > MAX_LOGGED_BYTES);
  }

  #markFailed(error: RpcError): void {
    const { memory } = this;
    const mark = (txn: Transaction) => {
      if (!memory || memory.failure?.message === error.message) return;
      memory.failure = error;
      txn.statusChanged.add(memory);
    };
    // A pipeline that refuses transactions has no dependent left to notify.
    if (memory) this.#context.pipeline.transact(mark).catch(() => {});
  }

  #invalidate(keys: readonly Row[] | "all"): void {
    const stale = this.#stale ?? [];
    this.#stale =
      keys === "all" || stale === "all" || stale.length + keys.length > MAX_KEYS ? "all" : stale.concat(keys);
    if (!this.failed) this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    // `#sync` records a failure on the table.
    this.#enqueueSync(false, NEVER).catch(() => {});
  }

  /** `signal` gives up the wait. A read that has begun goes on, or a table that is slow to load never would be. */
  #enqueueSync(whole: boolean, signal: AbortSignal, maxBytes = Number.POSITIVE_INFINITY): Promise<void> {
    this.pins++;
    const work = () => this.#sync(whole, this.memory ? Number.POSITIVE_INFINITY : maxBytes);
    const done = this.#mutex.use(work, signal).finally(() => {
      this.pins--;
      this.#context.onUsageChange(this);
    });
    return untilAborted(done, signal);
  }

  async #sync(whole: boolean, maxBytes: number): Promise<void> {
    this.life.signal.throwIfAborted();
    const stale = this.memory ? this.#stale : "all";
    this.#scheduled = false;
    if (!stale && !whole) return;
    this.#stale = undefined;
    this.#syncing = stale !== undefined;
    const keys = whole || stale === "all" ? undefined : stale;
    this.#log = keys ? (this.#log ?? []) : [];
    try {
      await this.#read(keys, this.#log, Math.min(maxBytes, this.#context.capacity()));
    } catch (cause) {
      const error =
        cause instanceof RpcError ? cause : new RpcError(ErrorCode.internal, withoutWorkPaths(messageOf(cause)));
      if (stale && this.memory && !this.life.signal.aborted) this.fail(error);
      if (!Array.isArray(this.#stale)) this.#log = undefined;
      throw cause;
    } finally {
      this.#syncing = false;
    }
  }

  async #read(keys: readonly Row[] | undefined, log: readonly RowChange[], maxBytes: number): Promise<void> {
    const { engine, pipeline } = this.#context;
    const { signal } = this.life;
    const database = this.#context.databaseOf(this);
    const committed = log.length;
    if (!keys) await this.#describe(database);
    const request = { name: this.name, database, table: this.description, maxBytes, keys };
    const fetched = await fetchTable(engine, request, signal);

    const memory = this.memory ?? fetched;
    await pipeline.transact((txn) => {
      signal.throwIfAborted();
      if (this.#context.databaseOf(this) !== database) throw database.failure(new Error("it was activated anew"));
      if (this.#overflows(log)) {
        throw new RpcError(
          ErrorCode.limit,
          `too many writes to ${this.name} came while it was being read (${log.length}); ${MORE_HEAP}`,
        );
      }
      const reports = readReports(memory, log);
      for (const report of reports.splice(0, committed)) applyReport(txn, memory, report, true);
      if (keys) for (const row of keys.map((key) => fetched.find(key)).filter((row) => !!row)) txn.put(memory, row);
      else if (memory !== fetched) applyChanges(txn, memory, difference(memory, fetched.entries()));
      const unknown = reports.filter((report) => !applyReport(txn, memory, report));

      this.memory = memory;
      if (unknown.length > 0) this.#invalidate(unknown.map(({ key }) => key));
      this.#log = Array.isArray(this.#stale) ? log.slice(committed) : undefined;
      if (keys) return;
      this.loadedAt = this.#context.now();
      clearTimeout(this.#retry);
      this.#retry = undefined;
      txn.clearFailure(memory);
      if (this.#stale) this.#schedule();
    });
  }

  async #describe(database: ActiveConnector): Promise<void> {
    const { description: before, life } = this;
    const now = await database.source.describe(before, life.signal, before.columns).catch((error: unknown) => {
      throw database.failure(error, before.name);
    });
    if (now && sameColumns(now.columns, before.columns) && `${now.primaryKey}` === `${before.primaryKey}`) {
      this.description = now;
      return;
    }
    const problem = now ? `the columns of ${before.name} have changed` : `the table ${before.name} no longer exists`;
    this.end(new SchemaChanged(database.failure(new Error(`${problem}; create the query again`), before.name), now));
    life.signal.throwIfAborted();
  }
}

/** The table in the database is no longer the one that was cached. */
export class SchemaChanged extends RpcError {
  /** The table as it is now, if it still exists. */
  readonly current: Table | undefined;

  constructor({ code, message, data }: RpcError, current: Table | undefined) {
    super(code, message, data);
    this.current = current;
  }
}
