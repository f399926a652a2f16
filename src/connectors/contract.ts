import type { Database } from "../duckdb/database.js";
import type { Expr } from "../plan/expr.js";
import type { Query } from "../plan/plan.js";
import type { Column, Table, TableName } from "../plan/table.js";
import type { Lookup } from "./lookup.js";

export type { Column, Table, TableName };

/**
 * What a source can do with a predicate. `exact`: it keeps the very rows that the engine would. `inexact`: it keeps
 * those and maybe more. The `reason` is shown by `explain`.
 */
export type Support = Readonly<{ level: "exact" }> | Readonly<{ level: "inexact" | "unsupported"; reason: string }>;

export interface ScanRequest {
  readonly table: Table;
  /** At least one. Batches hold them in this order. */
  readonly columns: readonly Column[];
  /** All must hold, and none is `unsupported`. The keys of a join arrive here as `in` predicates. */
  readonly predicates: readonly Expr[];
  /** One value for each required column, spelled as a `Constant`. The engine scans once for each distinct set. */
  readonly inputs: Readonly<Record<string, string>>;
  /** The scan may stop after this many rows. Given only when every predicate of the query is exact. */
  readonly limit?: number | undefined;
}

/**
 * A check that comes at the end of a read, and may void its rows. A caller that stops sooner has to run the scan again
 * on the same reader, to its end, with a limit: 0 if the check is of the `tables`, and as many as it took for `rows`.
 */
export type PendingCheck = "tables" | "rows";

/**
 * Some rows of a scan. In `columns` and `bytes` a value is text that DuckDB casts to the column's type without
 * rounding; a BLOB is in hex, and a list or struct is JSON. Text that does not cast fails the query and names the
 * column, but a cast that rounds (`1.5` to an INTEGER) passes unseen, so the source has to refuse those itself.
 */
export type Batch =
  /** One array for each column, all of one length. */
  | Readonly<{ kind: "columns"; columns: readonly (readonly (string | null)[])[] }>
  /** PostgreSQL's COPY text format in UTF-8, with `\0` for a zero byte. A row may span batches. */
  | Readonly<{ kind: "bytes"; format: "copy-text"; bytes: Uint8Array; pendingCheck?: PendingCheck | undefined }>
  /**
   * A SELECT for DuckDB that has the wanted columns under their names and types, over files in the scratch folder
   * or a file root. The engine may run it several times, until it calls `release`. It calls `verify` before it lets
   * a result count as whole, which throws if the file has changed since.
   */
  | Readonly<{ kind: "file"; select: string; verify?(): Promise<void>; release?(): void }>;

/** How a scan's rows differ from those of an earlier scan. Each row is in one range, which is known by a BIGINT. */
export interface Comparison {
  /** The source's opaque state for these rows, to pass to the next comparison. */
  readonly checksums: unknown;
  /** Every other range has the rows that it had. Undefined if all rows are to be replaced. */
  readonly changed: readonly string[] | undefined;
  /** How many rows `read` gives. */
  readonly rows: number;
  /** The rows of the changed ranges, or all. Each has its range as a last column. */
  read(signal: AbortSignal): AsyncIterable<Batch>;
}

/**
 * One query's view of a source: where the source has snapshots, every read sees the same one. Reads may be started
 * side by side, and the engine drains each without waiting for another.
 *
 * A read yields every row or throws. It stops its work in the source once `signal` aborts or its loop is left.
 */
export interface Reader {
  scan(request: ScanRequest, signal: AbortSignal): AsyncIterable<Batch>;
  /** Runs a query that `Source.translate` accepted. Batches hold its outputs, in its order. */
  run?(query: Query, signal: AbortSignal): AsyncIterable<Batch>;
  /** For a table that has checksums. `earlier` is those of a scan of the same columns, under any predicates. */
  compare?(request: ScanRequest, earlier: unknown, signal: AbortSignal): Promise<Comparison>;
  /** Never throws. */
  close(): Promise<void>;
}

export type Translation = Readonly<{ ok: true; text: string }> | Readonly<{ ok: false; reason: string }>;

/** Which of a database's tables the server keeps in memory, and for how long. */
export interface CachePolicy {
  /** Default: every table, and no view. */
  readonly tables?: readonly string[] | undefined;
  readonly maxMemoryMb?: number | undefined;
  readonly ttlSeconds?: number | undefined;
}

/** What one query is about to read from a source. */
export interface Reads {
  readonly scanned: readonly Table[];
  /** Whether the query also pushes a whole query down to the source. */
  readonly runs: boolean;
  /** The scanned tables, and the tables of the queries that the source runs. */
  readonly tables?: readonly Table[];
}

/** An active connector. The engine adds the connector's name to whatever its methods throw, and removes secrets. */
export interface Source {
  /** The tables are files that the engine reads in place: listing is cheap, and pushing join keys down is useless. */
  readonly local?: boolean;
  /** The most scans that one query runs at a time for the values of required columns. Default: 8. */
  readonly concurrency?: number;
  /** The most keys of a join that one request takes. Default: 5,000. */
  readonly maxKeysPerRequest?: number | undefined;
  readonly cache?: CachePolicy | undefined;
  listTables(signal: AbortSignal): Promise<readonly TableName[]>;
  /**
   * The table as it is now, or undefined if it is gone. Called before every query. `keep` has the columns that a
   * registered query resolved to: a source that infers its types gives those columns these types again.
   */
  describe(name: TableName, signal: AbortSignal, keep?: readonly Column[]): Promise<Table | undefined>;
  /** Called when a join is planned. Throws only if `signal` aborts. */
  statistics?(table: Table, signal: AbortSignal): Promise<TableStatistics>;
  support(table: Table, predicate: Expr): Support;
  /**
   * A regular expression for other spellings of the column's values, which find their rows only in a predicate. If a
   * join has one among its keys, they are all sent, however many, or the query fails.
   */
  keyAliases?(table: Table, column: string): string | undefined;
  /** What a scan would ask of the source, for `explain`. */
  showScan?(request: ScanRequest): string;
  /** Accepts a query over its own tables only if its answer there is exactly the engine's. */
  translate?(query: Query): Translation;
  /** Like `translate`, for a query with `parameterConstant`s that the source can run in one round trip. */
  prepare?(query: Query): Lookup | undefined;
  /**
   * A cheap version token for tables that were described earlier, or undefined if the source cannot be certain. If
   * two tokens are equal, any read made between them gave what it would give now.
   */
  version?(tables: readonly Table[], signal: AbortSignal): Promise<string | undefined>;
  /** Why `Reader.compare` does not take the table, if it does not. A source without this member takes none. */
  whyNoChecksums?(table: Table): string | undefined;
  read(signal: AbortSignal, reads?: Reads): Promise<Reader>;
  /** Never throws. */
  close(): Promise<void>;
}

/** The server's resources that a connector may use. */
export interface SourceContext {
  /** The name that the connector is being activated under. */
  readonly name: string;
  /** Aborts when the activation is abandoned. */
  readonly signal: AbortSignal;
  readonly files: FileAccess;
  /** The keys of the settings whose values come from the server's configuration, and not from a client. */
  readonly configured?: readonly string[];
  /** The engine's DuckDB. It can read the file roots, and read and write `scratchDir`. */
  readonly database: Database;
  /** An empty folder of this activation's own, removed after the source closes. */
  readonly scratchDir: string;
}

/** Which files connectors may read. Every path here is absolute, with no symbolic link in it. */
export interface FileAccess {
  readonly roots: readonly string[];
  /** Files and folders that stay unreadable even under a root: the data directory and the configuration file. */
  readonly hidden: readonly string[];
}

/** What a source has sampled of a column. It guides the planner and never changes an answer. */
export interface ColumnStatistics {
  /** Whether the source finds the rows with a value without reading the others. */
  readonly indexed: boolean;
  readonly distinct?: number | undefined;
  /** The share of the rows in which it is NULL. */
  readonly nulls?: number | undefined;
  /** The most common values as text, each with its share of the rows. */
  readonly common?: ReadonlyMap<string, number> | undefined;
  /** Ascending values that cut the other rows into equal parts. */
  readonly bounds?: readonly string[] | undefined;
}

/** By the columns' names. Any may be missing. */
export type TableStatistics = ReadonlyMap<string, ColumnStatistics>;

/**
 * A read met a change that its snapshot does not hide, such as a TRUNCATE, a swap of tables or a deadlock with one. All
 * rows of its reader are void, and a new reader is likely to succeed.
 */
export class SnapshotConflict extends Error {}

/** Also true of an error that wraps a conflict to add the connector's name. */
export const isSnapshotConflict = (error: unknown): boolean =>
  error instanceof SnapshotConflict || (error instanceof Error && error.cause instanceof SnapshotConflict);
