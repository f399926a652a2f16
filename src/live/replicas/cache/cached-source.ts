import type { Reader, Reads, Source, Table, TableName } from "../../../connectors/contract.js";
import { nodesOf } from "../../../plan/plan.js";
import { scanRows, supportInMemory } from "../../tables/scan.js";
import type { Pipeline } from "../../transactions/pipeline.js";
import type { Lease } from "../table-cache.js";

/** What a connector's source asks of the cache. */
export interface Shelf {
  /** The description of a table that is in memory, with its present size. */
  describe(name: TableName): Table | undefined;
  /** Whether the policy covers it. */
  holds(table: Table): boolean;
  /** Whether queries should read the table from memory. */
  wants(table: Table): boolean;
  /** Undefined if it turns out that the database has to answer. */
  lend(table: Table, signal: AbortSignal): Promise<Lease | undefined>;
}

const isInMemory = (table: Table) => "inMemory" in table;

/** A database whose cached tables are read from memory. A run keeps to what its tables' descriptions said of them. */
export function cachedSource(database: Source, shelf: Shelf, pipeline: Pipeline): Source {
  async function read(signal: AbortSignal, reads?: Reads): Promise<Reader> {
    if (!reads) return database.read(signal);
    const tables = [...new Set(reads.scanned)];
    // Loads come before the query takes a connection of its own, which they might otherwise wait for.
    const lent = await Promise.allSettled(tables.map((table) => isInMemory(table) && shelf.lend(table, signal)));
    const leases = lent.map((each) => (each.status === "fulfilled" && each.value) || undefined);
    const release = () => {
      for (const lease of leases.splice(0)) lease?.release();
    };
    try {
      for (const each of lent) if (each.status === "rejected") throw each.reason;
      const rest = { ...reads, tables: reads.tables?.filter((table) => !isInMemory(table)) ?? [] };
      const direct = reads.runs || leases.includes(undefined) ? await database.read(signal, rest) : undefined;
      const moment = pipeline.moment();
      const reader = () => direct as Required<Reader>;
      return {
        scan(request, signal) {
          const { table } = request;
          const lease = leases[tables.indexOf(table)];
          if (lease) return scanRows(lease.table, moment, request);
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
      const table = shelf.describe(name) ?? (await database.describe(name, signal, keep));
      return table && shelf.wants(table) ? { ...table, inMemory: true } : table;
    },
    // What is in memory also changes by reports, and when it expires.
    version: async (tables, signal) =>
      tables.some((table) => shelf.holds(table)) ? undefined : database.version?.(tables, signal),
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
