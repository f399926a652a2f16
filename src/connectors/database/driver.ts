import type { Query } from "../../plan/plan.js";
import { endsWithin } from "../../util/abort.js";
import type { Batch, Column, ColumnStatistics, TableName } from "../contract.js";
import type { LookupRefusal, LookupRows } from "../lookup.js";
import type { Hashing } from "./checksums/hashing.js";
import type { DatabaseTable, Dialect } from "./sql/dialect.js";
import type { Statement } from "./sql/statement.js";

/** One session with a database. Calls never overlap, but for `cancel` and `close`. */
export interface Connection {
  /** False once it is lost, or cannot be trusted with another transaction. */
  readonly reusable: boolean;
  /**
   * Starts a read-only transaction in which every read sees one snapshot. `tables` are about to be read, and
   * only a transaction with a single read may leave them out.
   */
  begin(tables?: readonly DatabaseTable[]): Promise<void>;
  end(): Promise<void>;
  /** Reads with backpressure. The caller must consume the batches until they end or fail. */
  read(statement: Statement): AsyncIterator<Batch>;
  /** Asks the database to stop the running statement. Never throws. */
  cancel(): Promise<void>;
  /** Whatever is running fails. Never throws. */
  close(): Promise<void>;
}

/** A database's own statistics of a table's columns, by column name. */
export type Samples = ReadonlyMap<string, Omit<ColumnStatistics, "indexed">>;

/** Runs a lookup, and leaves no transaction open. It is safe to repeat on another connection. */
export type ConnectionLookup<C> = (connection: C, values: readonly string[]) => Promise<LookupRows | LookupRefusal>;

/** What differs between databases, apart from their SQL. */
export interface Driver<C extends Connection> {
  readonly dialect: Dialect;
  /** As `Source.maxKeysPerRequest`. */
  readonly maxKeysPerRequest?: number;
  connect(): Promise<C>;
  prepare?(query: Query, dialect: Dialect): ConnectionLookup<C> | undefined;
  listTables(connection: C): Promise<readonly TableName[]>;
  describe(connection: C, name: TableName, keep?: readonly Column[]): Promise<DatabaseTable | undefined>;
  sample?(connection: C, table: DatabaseTable): Promise<Samples>;
  /** As `Source.version`. */
  version?(connection: C, tables: readonly TableName[]): Promise<string | undefined>;
  readonly hashing?: Hashing;
}

const CANCEL_TIMEOUT_MS = 5000;
const RETRY_MS = 400;

/**
 * Cancels until `work` ends, since a request that overtakes its statement is ignored. If two requests do not help, it
 * closes the connection, unless the connection is still `needed` for its snapshot.
 */
export async function cancelStatement(
  connection: Connection,
  work: Promise<unknown>,
  needed = () => false,
): Promise<void> {
  for (let attempt = 0; attempt < 2 || needed(); attempt++) {
    // A request that is still in flight could hit the next statement.
    if (!(await endsWithin(connection.cancel(), CANCEL_TIMEOUT_MS))) break;
    if (await endsWithin(work, RETRY_MS)) return;
  }
  await connection.close();
}
