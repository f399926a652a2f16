import { Semaphore } from "../../util/semaphore.js";
import type { CachePolicy, Reader, Reads, Source, Translation } from "../contract.js";
import { compare, whyNoChecksums } from "./checksums/compare.js";
import type { Connection, Driver } from "./driver.js";
import { acquire, CLOSED, Pool } from "./pool.js";
import type { DatabaseTable } from "./sql/dialect.js";
import { queryStatement } from "./sql/queries.js";
import { scanStatement, supportOf } from "./sql/scans.js";
import { tryPushdown } from "./sql/statement.js";
import { cachedStatistics } from "./statistics.js";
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
    keysARequest: driver.keysARequest,
    listTables: (signal) => pool.use((connection) => driver.listTables(connection), signal),
    describe: (name, signal, keep) => pool.use((connection) => driver.describe(connection, name, keep), signal),
    statistics: cachedStatistics(async (table, signal) =>
      driver.sample ? pool.use(async (connection) => driver.sample?.(connection, table), signal) : undefined,
    ),
    version: version && ((tables, signal) => pool.use((connection) => version(connection, tables), signal)),
    whyNoChecksums: hashing && ((table) => whyNoChecksums(hashing, table as DatabaseTable)),
    support: (table, predicate) => supportOf(dialect, table, predicate),
    showScan: (request) => scanStatement(dialect, request).text,
    translate: (query) =>
      tryPushdown<Translation>(
        () => ({ ok: true, text: queryStatement(dialect, query).text }),
        (reason) => ({ ok: false, reason }),
      ),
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
