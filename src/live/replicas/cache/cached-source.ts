import type { Reader, Reads, Source, Table, TableName } from "../../../connectors/contract.js";
import { nodesOf } from "../../../plan/plan.js";
import { scanRows, supportInMemory } from "../../tables/scan.js";
import type { MemoryTable } from "../../tables/table.js";
import type { Pipeline } from "../../transactions/pipeline.js";

/** Pins a cached table in memory until it is released. */
export interface CacheLease {
  readonly table: MemoryTable;
  /** Aborts when the table leaves the cache. */
  readonly evicted: AbortSignal;
  release(): void;
}

/** What a connector's source asks of the cache. */
export interface CacheAccess {
  /** The description of a table that is in memory, with its present size. */
  describe(name: TableName): Table | undefined;
  /** Whether the cache's policy covers the table. */
  covers(table: Table): boolean;
  /** Whether queries should read the table from memory. */
  serves(table: Table): boolean;
  /** Undefined if the table cannot be cached after all, and has to be read from the database. */
  borrow(table: Table, signal: AbortSignal): Promise<CacheLease | undefined>;
}

const isInMemory = (table: Table) => "inMemory" in table;

/** A database whose cached tables are read from memory. Each run decides that once, when it describes its tables. */
export function cachedSource(database: Source, cache: CacheAccess, pipeline: Pipeline): Source {
  async function read(signal: AbortSignal, reads?: Reads): Promise<Reader> {
    if (!reads) return database.read(signal);
    const tables = [...new Set(reads.scanned)];
    // Loads come before the query takes a connection of its own, which they might otherwise wait for.
    const borrowed = await Promise.allSettled(tables.map((table) => isInMemory(table) && cache.borrow(table, signal)));
    const leases = borrowed.map((each) => (each.status === "fulfilled" && each.value) || undefined);
    const release = () => {
      for (const lease of leases.splice(0)) lease?.release();
    };
    try {
      for (const each of borrowed) if (each.status === "rejected") throw each.reason;
      const rest = { ...reads, tables: reads.tables?.filter((table) => !isInMemory(table)) ?? [] };
      const direct = reads.runs || leases.includes(undefined) ? await database.read(signal, rest) : undefined;
      const snapshot = pipeline.snapshot();
      const reader = () => direct as Required<Reader>;
      return {
        scan(request, signal) {
          const { table } = request;
          const lease = leases[tables.indexOf(table)];
          if (lease) return scanRows(lease.table, snapshot, request);
          if (!isInMemory(table)) return reader().scan(request, signal);
          const predicates = request.predicates.filter((each) => database.support(table, each).level !== "unsupported");
          return reader().scan({ ...request, predicates }, signal);
        },
        run: (query, signal) => reader().run(query, signal),
        compare: direct?.compare,
        async close() {
          release();
          await direct?.close();
        },
      };
    } catch (error) {
      release();
      throw error;
    }
  }

  const { whyNoChecksums } = database;
  return {
    ...database,
    async describe(name, signal, keep) {
      const table = cache.describe(name) ?? (await database.describe(name, signal, keep));
      return table && cache.serves(table) ? { ...table, inMemory: true } : table;
    },
    // What is in memory also changes by reports, and when it expires.
    version: async (tables, signal) =>
      tables.some((table) => cache.covers(table)) ? undefined : database.version?.(tables, signal),
    whyNoChecksums:
      whyNoChecksums && ((table) => (isInMemory(table) ? `${table.name} is cached` : whyNoChecksums(table))),
    support: (table, predicate) => (isInMemory(table) ? supportInMemory : database.support)(table, predicate),
    showScan: (request) => (isInMemory(request.table) ? "nothing; it is cached" : (database.showScan?.(request) ?? "")),
    translate(query) {
      const cached = nodesOf(query.plan)
        .flatMap((node) => (node.kind === "scan" ? node.table : []))
        .find(isInMemory);
      if (cached) return { ok: false, reason: `${cached.name} is cached` };
      return database.translate?.(query) ?? { ok: false, reason: "it runs no queries" };
    },
    read,
  };
}
