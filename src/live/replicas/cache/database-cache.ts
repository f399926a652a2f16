import type { CachePolicy, Table, TableName } from "../../../connectors/contract.js";
import type { NamePart } from "../../../engine/catalog/catalog.js";
import type { ActiveConnector, OpenConnector } from "../../../engine/connectors/active-connectors.js";
import type { Engine } from "../../../engine/engine.js";
import type { PlanTable } from "../../../engine/statement.js";
import type { CacheListing } from "../../../protocol/cache.js";
import { ErrorCode, messageOf, RpcError } from "../../../protocol/errors.js";
import type { Clock } from "../../../util/clock.js";
import type { RowChange } from "../../ingest/row-reader.js";
import { reserve } from "../../memory.js";
import type { Dependent, Pipeline } from "../../transactions/pipeline.js";
import type { Transaction } from "../../transactions/transaction.js";
import { bytesOfRow } from "../../values/index.js";
import type { Replica, ReplicaProvider, ReplicaRequest } from "../replica.js";
import { type CacheLease, cachedSource } from "./cached-source.js";
import { type CacheContext, CachedTable, SchemaChanged } from "./cached-table.js";
import { emptyTable, sameColumns, TooLarge } from "./fetch.js";
import { readReports } from "./reports.js";

/** How long queries go straight to the database for a table that did not fit. */
const TOO_LARGE_MS = 600_000;

type Named = Pick<PlanTable, "connector" | "table">;

interface Database {
  readonly direct: ActiveConnector;
  readonly policy: CachePolicy;
  readonly maxBytes: number;
  /** By table, when to try loading it again. */
  readonly tooLarge: Map<string, number>;
}

interface Entry {
  readonly key: string;
  readonly table: CachedTable;
  usedAt: number;
  cancelTimer?: (() => void) | undefined;
}

const keyOf = (connector: string, { schema, name }: TableName) =>
  JSON.stringify([connector.toLowerCase(), schema, name]);
const bytesOf = (entries: readonly Entry[]) => entries.reduce((sum, { table }) => sum + (table.memory?.bytes ?? 0), 0);

function namesOf({ name, schema, inDefaultSchema }: TableName): string[] {
  return [
    ...(schema === undefined || inDefaultSchema ? [name] : []),
    ...(schema === undefined ? [] : [`${schema}.${name}`]),
  ];
}

/** Nobody reports the writes that change a view, so one is cached only by name. */
function covers({ tables }: CachePolicy, table: Table): boolean {
  if (!tables) return !("isView" in table && table.isView) && table.columns.length > 0;
  return namesOf(table).some((name) => tables.some((listed) => listed.toLowerCase() === name.toLowerCase()));
}

/** The tables in memory of every database with a `cache` setting: loads them, and evicts them. */
export class DatabaseCache implements ReplicaProvider, Dependent {
  readonly label = "the cache";
  readonly rank = -1;
  readonly inputs = [];
  readonly #context: CacheContext;
  readonly #clock: Clock;
  readonly #databases = new Map<string, Database>();
  /** In the order of their last use. */
  readonly #entries = new Map<string, Entry>();
  readonly #staged = new WeakMap<Transaction, Readonly<{ table: CachedTable; commit(): void }>[]>();

  constructor(engine: Engine, pipeline: Pipeline, clock: Clock) {
    this.#clock = clock;
    this.#context = {
      engine,
      pipeline,
      now: () => clock.now(),
      databaseOf: ({ connector, description }) => this.#databaseOf({ connector, table: description }).direct,
      capacity: () => pipeline.settings.memoryBytes - pipeline.memoryBytes + bytesOf(this.#idle()),
      onUsageChange: (table) => this.#enforceLimits(table),
    };
    pipeline.attach(this);
    engine.connectors.wrapAll((open) => (open.source.cache ? this.#wrap(open, open.source.cache) : open));
  }

  get bytes(): number {
    return this.#entries.size > 0 ? bytesOf([...this.#entries.values()]) : 0;
  }

  covers({ connector, table }: Named): boolean {
    const database = this.#databases.get(connector.toLowerCase());
    return database !== undefined && covers(database.policy, table);
  }

  /** Loads the tables whatever `maxMemoryMb` says, since a view cannot do without them. */
  async acquire(requests: readonly ReplicaRequest[], signal: AbortSignal): Promise<Replica> {
    const leases: CacheLease[] = [];
    const release = () => {
      for (const lease of leases) lease.release();
    };
    try {
      for (const { table } of requests) leases.push(await this.#leaseReplica(table, signal));
      return { tables: leases.map(({ table }) => table), bytes: 0, release };
    } catch (error) {
      release();
      throw error;
    }
  }

  /** Pins a table for one read. Undefined if the table does not fit, or no longer has these columns. */
  async borrow(found: Named, signal: AbortSignal): Promise<CacheLease | undefined> {
    const { maxBytes, tooLarge } = this.#databaseOf(found);
    if (!this.#serves(found)) return undefined;
    try {
      return await this.#lease(found, maxBytes, signal);
    } catch (error) {
      if (error instanceof TooLarge)
        tooLarge.set(keyOf(found.connector, found.table), this.#clock.elapsed() + TOO_LARGE_MS);
      else if (!(error instanceof SchemaChanged)) throw error;
      return undefined;
    }
  }

  /** Makes a call's changes to one table. The transaction can still be undone, by a later row or for lack of memory. */
  stage(found: Named, changes: readonly RowChange[], txn: Transaction): void {
    const table = this.#entries.get(keyOf(found.connector, found.table))?.table;
    if (!table) return void readReports(emptyTable(shownName(found), found.table), changes);
    const staged = this.#staged.get(txn) ?? [];
    staged.push({ table, commit: table.stage(changes, txn) });
    this.#staged.set(txn, staged);
  }

  onTransaction(txn: Transaction): undefined {
    const staged = this.#staged.get(txn);
    if (!staged) return;
    for (const { commit } of staged) commit();
    for (const table of new Set(staged.map(({ table }) => table))) {
      this.#enforceLimits(table);
      const changes = table.memory ? txn.changesOf(table.memory) : [];
      const addedBytes = changes.reduce((sum, { row, weight }) => (weight > 0 ? sum + bytesOfRow(row) : sum), 0);
      if (addedBytes > 0) this.#dropIfOverLimit(table, addedBytes);
    }
  }

  list(): CacheListing {
    const isoTime = (time: number) => new Date(time).toISOString();
    const tables = [...this.#entries.values()].flatMap(({ table, usedAt }) => {
      const { name, connector, memory, pins: users, loadedAt } = table;
      if (!memory) return [];
      const lastUsed = isoTime(this.#clock.now() - (this.#clock.elapsed() - usedAt));
      const listing = {
        name,
        connector,
        rows: memory.size,
        memoryBytes: memory.bytes,
        loaded: isoTime(loadedAt),
        lastUsed,
      };
      return { ...listing, inUse: users > 0, ...(memory.failure && { error: memory.failure.message }) };
    });
    return { tables, memoryBytes: this.bytes };
  }

  /** Reads again the loaded tables among those named: one table, those of one connector, or all. */
  async refresh(name: readonly NamePart[] | undefined, signal: AbortSignal): Promise<void> {
    const isNamed = await this.#selector(name, signal);
    for (const { direct, tooLarge } of this.#databases.values()) {
      for (const key of tooLarge.keys()) if (isNamed(direct.name, key)) tooLarge.delete(key);
    }
    for (const { key, table } of [...this.#entries.values()]) {
      if (!isNamed(table.connector, key)) continue;
      // A table that has left the cache is loaded as it now is, when it is next used.
      await table.refresh(signal).catch((error: unknown) => {
        if (!table.life.signal.aborted) throw error;
      });
    }
  }

  close(): void {
    for (const { table } of [...this.#entries.values()])
      table.end(new RpcError(ErrorCode.cancelled, "the server is shutting down"));
  }

  async #selector(
    name: readonly NamePart[] | undefined,
    signal: AbortSignal,
  ): Promise<(connector: string, key: string) => boolean> {
    if (name === undefined) return () => true;
    const whole = name.map(({ text }) => text.toLowerCase()).join(".");
    if (this.#databases.has(whole)) return (connector) => connector.toLowerCase() === whole;
    const found = await this.#context.engine.findTable(name, signal);
    if (!this.covers(found))
      throw new RpcError(ErrorCode.schema, `${found.shownName} is not cached`, { table: found.shownName });
    return (_, key) => key === keyOf(found.connector, found.table);
  }

  #wrap(open: OpenConnector, policy: CachePolicy): OpenConnector {
    const { name: connector } = open;
    const { pipeline } = this.#context;
    const maxBytes = policy.maxMemoryMb === undefined ? pipeline.settings.memoryBytes / 2 : policy.maxMemoryMb * 1e6;
    const database = { direct: open, policy, maxBytes, tooLarge: new Map() };
    this.#databases.set(connector.toLowerCase(), database);
    const source = cachedSource(
      open.source,
      {
        describe: (name) => {
          const table = this.#entries.get(keyOf(connector, name))?.table;
          return table?.memory && !table.failed
            ? { ...table.description, estimatedRows: table.memory.size }
            : undefined;
        },
        covers: (table) => this.covers({ connector, table }),
        serves: (table) => this.#serves({ connector, table }),
        borrow: (table, signal) => this.borrow({ connector, table }, signal),
      },
      pipeline,
    );
    const close = () => {
      this.#databases.delete(connector.toLowerCase());
      const error = open.failure(new Error("this connector is no longer active"));
      for (const { table } of this.#of(connector)) table.memory ? table.fail(error) : table.end(error);
      return open.close();
    };
    return { ...open, source, close };
  }

  #databaseOf(found: Named): Database {
    const { connector } = found;
    const database = this.#databases.get(connector.toLowerCase());
    if (database && this.covers(found)) return database;
    const active = this.#context.engine.connectors.get(connector);
    const problem = active ? `${found.table.name} is no longer cached` : "this connector is no longer active";
    throw new RpcError(ErrorCode.connector, `${connector}: ${problem}`, { connector });
  }

  #serves(found: Named): boolean {
    if (!this.covers(found)) return false;
    const key = keyOf(found.connector, found.table);
    const retryAt = this.#databaseOf(found).tooLarge.get(key) ?? Number.NEGATIVE_INFINITY;
    return this.#entries.get(key)?.table.memory !== undefined || this.#clock.elapsed() >= retryAt;
  }

  /** A stored query keeps the columns that its table once had. Those that were added since come last, and do no harm. */
  #leaseReplica(found: Named, signal: AbortSignal): Promise<CacheLease> {
    const { columns } = found.table;
    return this.#lease(found, Number.POSITIVE_INFINITY, signal).catch((error: unknown) => {
      const table = error instanceof SchemaChanged ? error.current : undefined;
      if (!table || !sameColumns(table.columns.slice(0, columns.length), columns)) throw error;
      return this.#lease({ ...found, table }, Number.POSITIVE_INFINITY, signal);
    });
  }

  async #lease(found: Named, maxBytes: number, signal: AbortSignal): Promise<CacheLease> {
    const { direct } = this.#databaseOf(found);
    const entry = this.#entryOf(found);
    const { table } = entry;
    if (!sameColumns(table.description.columns, found.table.columns)) {
      throw new SchemaChanged(
        direct.failure(new Error(`the columns of ${found.table.name} have changed; create the query again`)),
        table.description,
      );
    }
    let held = true;
    const release = () => {
      if (!held) return;
      held = false;
      table.pins--;
      this.#touch(entry);
      this.#enforceLimits(table);
    };
    table.pins++;
    this.#touch(entry);
    try {
      return { table: await table.current(maxBytes, signal), release, evicted: table.life.signal };
    } catch (error) {
      release();
      throw error;
    }
  }

  #entryOf(found: Named): Entry {
    const key = keyOf(found.connector, found.table);
    const known = this.#entries.get(key);
    if (known) return known;
    const table = new CachedTable(this.#context, shownName(found), found.connector, found.table);
    const entry: Entry = { key, table, usedAt: 0 };
    this.#entries.set(key, entry);
    table.life.signal.addEventListener("abort", () => {
      entry.cancelTimer?.();
      this.#entries.delete(key);
    });
    return entry;
  }

  #touch(entry: Entry): void {
    if (entry.table.life.signal.aborted) return;
    entry.usedAt = this.#clock.elapsed();
    this.#entries.delete(entry.key);
    this.#entries.set(entry.key, entry);
  }

  #of(connector: string): Entry[] {
    return [...this.#entries.values()].filter(({ table }) => table.connector.toLowerCase() === connector.toLowerCase());
  }

  #idle(entries: readonly Entry[] = [...this.#entries.values()]): Entry[] {
    return entries.filter(({ table }) => table.pins === 0);
  }

  /** Evicts tables that are over a limit, now that `table` has grown or been unpinned. */
  #enforceLimits(table: CachedTable): void {
    if (table.pins === 0 && (!table.memory || table.failed)) evict(table);
    const database = this.#databases.get(table.connector.toLowerCase());
    if (!database || table.life.signal.aborted) return;
    const own = this.#of(table.connector);
    const { pipeline } = this.#context;
    evictBytes(this.#idle(own), bytesOf(own) - database.maxBytes);
    evictBytes(this.#idle(), pipeline.memoryBytes - pipeline.settings.memoryBytes);
    const entry = own.find((each) => each.table === table);
    if (entry && database.policy.ttlSeconds && !entry.cancelTimer)
      this.#expire(entry, database.policy.ttlSeconds * 1000);
  }

  /** A write that has happened cannot be refused, so a pinned table that outgrows the live memory is dropped. */
  #dropIfOverLimit(table: CachedTable, addedBytes: number): void {
    try {
      this.#context.pipeline.checkHardLimit();
      reserve(addedBytes);
    } catch (error) {
      const problem = `${table.name} is no longer cached, so create the query again: ${messageOf(error)}`;
      table.end(new RpcError(ErrorCode.limit, problem, { table: table.name }));
    }
  }

  #expire(entry: Entry, ttl: number): void {
    entry.cancelTimer = undefined;
    if (entry.table.pins > 0 || entry.table.life.signal.aborted) return;
    const left = entry.usedAt + ttl - this.#clock.elapsed();
    if (left <= 0) evict(entry.table);
    else entry.cancelTimer = this.#clock.after(left, () => this.#expire(entry, ttl));
  }
}

function evict(table: CachedTable): void {
  table.end(new RpcError(ErrorCode.cancelled, `${table.name} was evicted`));
}

/** Evicts from the front of `entries` until `bytes` are free. */
function evictBytes(entries: readonly Entry[], bytes: number): void {
  let left = bytes;
  for (const { table } of entries) {
    if (left <= 0) return;
    left -= table.memory?.bytes ?? 0;
    evict(table);
  }
}

function shownName({ connector, table }: Named): string {
  return `${connector}.${namesOf(table)[0]}`;
}
