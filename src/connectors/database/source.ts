import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { LRUCache } from "lru-cache";
import type { UrlContext } from "../../address/parameters.js";
import { withoutSessionVariables } from "../../address/postgres-environment.js";
import { AddressError } from "../../address/url.js";
import { messageOf } from "../../protocol/errors.js";
import { Semaphore } from "../../util/semaphore.js";
import { confine } from "../confine.js";
import type { CachePolicy, Reader, Reads, Source, SourceContext, Table, TableStatistics } from "../contract.js";
import { SettingsError } from "../settings.js";
import { compare, whyNoChecksums } from "./checksums/compare.js";
import type { Connection, Driver, Samples } from "./driver.js";
import { acquire, CLOSED, Pool } from "./pool.js";
import { type DatabaseTable, NotPushable } from "./sql/dialect.js";
import { queryStatement } from "./sql/queries.js";
import { scanStatement, supportOf } from "./sql/scans.js";
import { tryPushdown } from "./sql/statement.js";
import { Transaction } from "./transaction.js";

/** Connects once, so that a database that cannot be reached fails the activation. */
export async function openDatabase<C extends Connection>(
  driver: Driver<C>,
  limits: Readonly<{ maxConnections: number; connectTimeout: number; cache: CachePolicy | undefined }>,
  signal: AbortSignal,
): Promise<Source> {
  const { dialect, version, hashing } = driver;
  const pool = new Pool(() => driver.connect(), limits.maxConnections, limits.connectTimeout);
  // One connection is left for the catalog, so that long reads cannot hold up planning.
  const readers = new Semaphore(limits.maxConnections - 1);
  const transactions = new Set<Transaction>();

  const begin = (connection: C, reads: Reads | undefined) =>
    connection.begin((reads?.tables ?? reads?.scanned) as readonly DatabaseTable[] | undefined).catch(async (error) => {
      await connection.close();
      throw error;
    });

  async function read(signal: AbortSignal, reads?: Reads): Promise<Reader> {
    const releaseSlot = await acquire(readers, signal);
    const { connection, release } = await pool
      .lease((connection) => begin(connection, reads), signal)
      .catch((error) => {
        releaseSlot();
        throw error;
      });
    const transaction = new Transaction(connection, () => {
      transactions.delete(transaction);
      release();
      releaseSlot();
    });
    transactions.add(transaction);
    return {
      scan: (request, signal) => transaction.read(() => scanStatement(dialect, request), signal),
      run: (query, signal) => transaction.read(() => queryStatement(dialect, query), signal),
      compare: hashing && ((...asked) => compare({ dialect, hashing, transaction }, ...asked)),
      // The result need not wait for the transaction to end.
      close: async () => void transaction.close(),
    };
  }

  async function close(): Promise<void> {
    await Promise.all([...transactions].map((transaction) => transaction.close(new Error(CLOSED))));
    await pool.close();
  }

  await pool
    .use(async () => {}, signal)
    .catch(async (error) => {
      await close();
      throw error;
    });
  return {
    cache: limits.cache,
    maxKeysPerRequest: driver.maxKeysPerRequest,
    listTables: (signal) => pool.use((connection) => driver.listTables(connection), signal),
    describe: (name, signal, keep) => pool.use((connection) => driver.describe(connection, name, keep), signal),
    statistics: cachedStatistics(async (table, signal) =>
      driver.sample ? pool.use(async (connection) => driver.sample?.(connection, table), signal) : undefined,
    ),
    version: version && ((tables, signal) => pool.use((connection) => version(connection, tables), signal)),
    whyNoChecksums: hashing && ((table) => whyNoChecksums(hashing, table as DatabaseTable)),
    support: (table, predicate) => supportOf(dialect, table, predicate),
    showScan: (request) => scanStatement(dialect, request).text,
    translate(query) {
      const written = tryPushdown(() => queryStatement(dialect, query));
      return written instanceof NotPushable ? { ok: false, reason: written.message } : { ok: true, text: written.text };
    },
    prepare(query) {
      const lookup = driver.prepare?.(query, dialect);
      if (!lookup) return undefined;
      return (values, signal) =>
        readers.use(() => pool.use((connection) => lookup(connection, values), signal), signal);
    },
    read,
    close,
  };
}

const TTL_MS = 60_000;
const MAX_COLUMNS = 2000;
/** A table that has grown or shrunk by this factor has most likely been analysed again. */
const GROWTH = 1.2;

/** `Source.statistics` for a database. Where `sample` is missing or fails, only the indexes are known. */
function cachedStatistics(sample: (table: DatabaseTable, signal: AbortSignal) => Promise<Samples | undefined>) {
  const cache = new LRUCache<string, { samples: Samples | undefined; rows: number }>({
    maxSize: MAX_COLUMNS,
    ttl: TTL_MS,
  });
  return async (given: Table, signal: AbortSignal): Promise<TableStatistics> => {
    const table = given as DatabaseTable;
    const [key, rows] = [JSON.stringify([table.schema, table.name]), table.estimatedRows ?? 0];
    let entry = cache.get(key);
    if (!entry || rows > entry.rows * GROWTH || rows < entry.rows / GROWTH) {
      const samples = await sample(table, signal).catch(() => void signal.throwIfAborted());
      entry = { samples, rows };
      cache.set(key, entry, { size: 1 + (samples?.size ?? 0) });
    }
    const { samples } = entry;
    return new Map([...table.stored].map(([name, { indexed }]) => [name, { ...samples?.get(name), indexed }]));
  };
}

/**
 * Parses a connector's `url` with the rights of whoever wrote it. The operator's may name any file, and use the
 * environment. A client's gets files from the files roots, and nothing else.
 */
export async function parseAddress<Address>(
  { files, configured }: SourceContext,
  parse: (context: UrlContext) => Promise<Address>,
): Promise<Address> {
  const anywhere = async (path: string) => {
    const underRoot = resolve(files.roots[0] ?? "", path);
    return existsSync(underRoot) ? underRoot : path;
  };
  const context = configured?.includes("url")
    ? { locate: anywhere, env: withoutSessionVariables(process.env) }
    : { locate: (path: string) => confine(path, files) };
  return parse(context).catch((error) => {
    throw error instanceof AddressError ? new SettingsError(error.message) : error;
  });
}

/** A handler for a failure to connect, which names the server. */
export const cannotConnect = (server: string) => (error: unknown) => {
  throw new Error(`cannot connect to ${server}: ${messageOf(error)}`);
};
