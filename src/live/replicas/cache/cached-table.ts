import type { Table } from "../../../connectors/contract.js";
import { withoutWorkPaths } from "../../../duckdb/work-paths.js";
import type { ActiveConnector } from "../../../engine/connectors/active-connectors.js";
import type { Engine } from "../../../engine/engine.js";
import { ErrorCode, messageOf, RpcError } from "../../../protocol/errors.js";
import { linkedController, NEVER, untilAborted } from "../../../util/abort.js";
import { HEAP_BYTES, MORE_HEAP } from "../../../util/heap.js";
import { Semaphore } from "../../../util/semaphore.js";
import type { RowChange } from "../../changes.js";
import type { MemoryTable } from "../../tables/table.js";
import type { Pipeline } from "../../transactions/pipeline.js";
import type { Transaction } from "../../transactions/transaction.js";
import { bytesOfRow, type Row } from "../../values/index.js";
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
export interface Home {
  readonly engine: Engine;
  readonly pipeline: Pipeline;
  now(): number;
  /** Throws unless the connector is active, and caches the table. */
  databaseOf(table: CachedTable): ActiveConnector;
  /** The memory that the table could have, if every idle one were evicted. */
  room(): number;
  /** Its size or its users have changed. */
  review(table: CachedTable): void;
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
  /** As the database last described it. */
  description: Table;
  /** Undefined until it is loaded. Its columns never change: a migrated table gets a new `CachedTable`. */
  memory: MemoryTable | undefined;
  /** It cannot be evicted while this is above 0. */
  users = 0;
  loadedAt = 0;
  /** Aborts when it leaves the cache. */
  readonly life = linkedController();
  readonly #home: Home;
  readonly #turn = new Semaphore(1);
  /** The keys whose rows only the database can tell, or all of them. */
  #owed: Row[] | "all" | undefined;
  #log: RowChange[] | undefined;
  #loggedBytes = 0;
  #catchingUp = false;
  #scheduled = false;
  #retry: NodeJS.Timeout | undefined;

  constructor(home: Home, name: string, connector: string, description: Table) {
    this.#home = home;
    this.name = name;
    this.connector = connector;
    this.description = description;
  }

  /** The rows with every write that was reported before this call. A first load may take `mostBytes`. */
  async current(mostBytes: number, signal: AbortSignal): Promise<MemoryTable> {
    if (!this.memory || this.#owed || this.#catchingUp) await this.#inTurn(false, signal, mostBytes);
    this.life.signal.throwIfAborted();
    return this.memory as MemoryTable;
  }

  /** Reads it again. What follows the table gets the difference. If that fails, the table stays as it is. */
  refresh(signal: AbortSignal): Promise<void> {
    return this.#inTurn(true, signal);
  }

  /** Returns what is left to do once the transaction can no longer be undone. */
  stage(changes: readonly RowChange[], txn: Transaction): () => void {
    const { memory } = this;
    const reports = readReports(memory ?? emptyTable(this.name, this.description), changes);
    const unknown = memory ? reports.filter((report) => !applyReport(txn, memory, report)) : [];
    return () => {
      if (!memory && !this.#log) return;
      if (!this.description.primaryKey?.length) return this.#owe("all");
      if (unknown.length > 0) this.#log ??= [];
      if (this.#log?.length === 0) this.#loggedBytes = 0;
      if (this.#log && !this.#overflows(this.#log)) {
        for (const change of changes) this.#log.push(change);
        for (const { key, values } of reports)
          this.#loggedBytes += LOGGED_BYTES + bytesOfRow(key.map((_, at) => values[at] ?? null));
      }
      if (unknown.length > 0) this.#owe(unknown.map(({ key }) => key));
    };
  }

  /** Tells whatever follows the table that it is out of date. It is read again as soon as it can be. */
  fail(error: RpcError): void {
    this.#owed = "all";
    this.#markFailed(error);
    clearTimeout(this.#retry);
    this.#retry = setTimeout(() => this.#schedule(), RETRY_MS).unref();
    this.#home.review(this);
  }

  /** Takes it out of the cache for good. Whatever still follows it is told `reason`. */
  end(reason: RpcError): void {
    if (this.life.signal.aborted) return;
    if (this.users > 0) this.#markFailed(reason);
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
      txn.unsettled.add(memory);
    };
    // A pipeline that takes no transaction has nobody left to tell.
    if (memory) this.#home.pipeline.transact(mark).catch(() => {});
  }

  #owe(keys: readonly Row[] | "all"): void {
    const owed = this.#owed ?? [];
    this.#owed = keys === "all" || owed === "all" || owed.length + keys.length > MAX_KEYS ? "all" : owed.concat(keys);
    if (!this.failed) this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    // Its failure is the table's, which `#catchUp` sees to.
    this.#inTurn(false, NEVER).catch(() => {});
  }

  /** `signal` gives up the wait. A read that has begun goes on, or a table that is slow to load never would be. */
  #inTurn(whole: boolean, signal: AbortSignal, mostBytes = Number.POSITIVE_INFINITY): Promise<void> {
    this.users++;
    const work = () => this.#catchUp(whole, this.memory ? Number.POSITIVE_INFINITY : mostBytes);
    const done = this.#turn.use(work, signal).finally(() => {
      this.users--;
      this.#home.review(this);
    });
    return untilAborted(done, signal);
  }

  async #catchUp(whole: boolean, mostBytes: number): Promise<void> {
    this.life.signal.throwIfAborted();
    const owed = this.memory ? this.#owed : "all";
    this.#scheduled = false;
    if (!owed && !whole) return;
    this.#owed = undefined;
    this.#catchingUp = owed !== undefined;
    const keys = whole || owed === "all" ? undefined : owed;
    this.#log = keys ? (this.#log ?? []) : [];
    try {
      await this.#read(keys, this.#log, Math.min(mostBytes, this.#home.room()));
    } catch (cause) {
      const error =
        cause instanceof RpcError ? cause : new RpcError(ErrorCode.internal, withoutWorkPaths(messageOf(cause)));
      if (owed && this.memory && !this.life.signal.aborted) this.fail(error);
      if (!Array.isArray(this.#owed)) this.#log = undefined;
      throw cause;
    } finally {
      this.#catchingUp = false;
    }
  }

  async #read(keys: readonly Row[] | undefined, log: readonly RowChange[], mostBytes: number): Promise<void> {
    const { engine, pipeline } = this.#home;
    const { signal } = this.life;
    const database = this.#home.databaseOf(this);
    const committed = log.length;
    if (!keys) await this.#describe(database);
    const request = { name: this.name, database, table: this.description, mostBytes, keys };
    const fetched = await fetchTable(engine, request, signal);

    const memory = this.memory ?? fetched;
    await pipeline.transact((txn) => {
      signal.throwIfAborted();
      if (this.#home.databaseOf(this) !== database) throw database.failure(new Error("it was activated anew"));
      if (this.#overflows(log)) {
        throw new RpcError(
          ErrorCode.limit,
          `too many writes to ${this.name} came while it was being read (${log.length}); ${MORE_HEAP}`,
        );
      }
      const reports = readReports(memory, log);
      for (const report of reports.splice(0, committed)) applyReport(txn, memory, report, true);
      if (keys) for (const row of keys.map((key) => fetched.find(key)).filter((row) => !!row)) txn.put(memory, row);
      else if (memory !== fetched) txn.become(memory, fetched.entries());
      const unknown = reports.filter((report) => !applyReport(txn, memory, report));

      this.memory = memory;
      if (unknown.length > 0) this.#owe(unknown.map(({ key }) => key));
      this.#log = Array.isArray(this.#owed) ? log.slice(committed) : undefined;
      if (keys) return;
      this.loadedAt = this.#home.now();
      clearTimeout(this.#retry);
      this.#retry = undefined;
      txn.mend(memory);
      if (this.#owed) this.#schedule();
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
    this.end(new Migrated(database.failure(new Error(`${problem}; create the query again`), before.name)));
    life.signal.throwIfAborted();
  }
}

/** The table in the database is no longer the one that was cached. */
export class Migrated extends RpcError {
  constructor({ code, message, data }: RpcError) {
    super(code, message, data);
  }
}
