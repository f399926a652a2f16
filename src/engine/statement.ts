import type { Source, Table } from "../connectors/contract.js";
import type { Expr } from "../plan/expr.js";
import type { PlanOf, Query } from "../plan/plan.js";
import type { DeltaPart } from "../protocol/delta.js";
import type { SqlType } from "../protocol/sql-types.js";
import type { Explanation, WireType } from "../protocol/types.js";
import type { ResolvedTable } from "./catalog/resolution.js";
import type { JsonRow, JsonRows, PackedRows } from "./rows.js";

// Every method that takes a signal stops its work when that aborts, in the sources too, and throws `signal.reason`.

export type { JsonRow };

export type CountedRow = readonly [row: JsonRow, count: number];

export interface ResultColumn {
  /** As the query or the table spells it. */
  readonly name: string;
  readonly type: WireType;
  readonly sqlType: SqlType;
}

export interface Parameter {
  /** `:name` or `?1` in SQL; the variable in upper case in FOL. */
  readonly name: string;
  /** Undefined where the query does not tell. It then takes a value of any type. */
  readonly type: WireType | undefined;
}

/** A query whose tables, columns and types are settled. It holds no resources. */
export interface Statement {
  readonly columns: readonly ResultColumn[];
  readonly parameters: readonly Parameter[];
  readonly usesNamedParameters: boolean;
  /** What its table names resolved to, as plain data. */
  readonly resolved: readonly ResolvedTable[];
  /**
   * Checks a value for each parameter, in their order and spelled as in rows; null is SQL's NULL. Throws
   * `ErrorCode.parameter` for one that is missing or does not fit.
   */
  bind(inputs: readonly unknown[], signal: AbortSignal): Promise<BoundStatement>;
}

/** A statement with its parameters' values. It holds no resources, and can be run many times. */
export interface BoundStatement {
  /** The statement's, unless the parameters' values change their types. */
  readonly columns: readonly ResultColumn[];
  /** Starts no work: the first `next` does. */
  open(substitute?: Substitute): Cursor;
  /** Starts a prepared lookup that is known to take one round trip, and gives all its rows. Without them, use `open`. */
  lookUp(signal: AbortSignal): Promise<PackedRows | undefined> | undefined;
  /** An empty baseline, which is the caller's to close. */
  watch(): Watch;
  /** With `analyze`, runs the query and reports the rows and time of each step. */
  explain(analyze: boolean, signal: AbortSignal): Promise<Explanation>;
  /** What the query computes, with nothing handed to a source. Only a `watched` query has its ties broken. */
  plan(signal: AbortSignal): Promise<LogicalPlan>;
}

/** A table that a query reads, as it was when the query was bound. */
export interface PlanTable {
  readonly connector: string;
  readonly table: Table;
  /** Quoted, and reaches this table alone in SQL. */
  readonly sqlName: string;
}

/** The source to read a table from, in the place of its connector's. */
export type Substitute = (table: PlanTable) => Source | undefined;

/** `tables` has each table once, whether or not there is a plan. */
export type LogicalPlan =
  | Readonly<{
      ok: true;
      tables: readonly PlanTable[];
      query: Query;
      /** The place in `tables` of what a scan reads. */
      tableOf(scan: PlanOf<"scan">): number;
      /** With the columns under the names that the user knows. */
      show(expr: Expr): string;
    }>
  | Readonly<{ ok: false; tables: readonly PlanTable[]; reason: string }>;

export interface RowBatch {
  readonly rows: JsonRows;
  /** No row follows. A full last batch says so too. */
  readonly exhausted: boolean;
}

/** A result that is being read. It frees itself when it is exhausted, and when `next` throws, which is final. */
export interface Cursor {
  /** An estimate of the memory that it holds until the next call. */
  readonly heldBytes?: number;
  /**
   * The next `limit` rows, or fewer if the result ends or their text passes `maxBytes`. Overlapping calls take turns.
   *
   * Once `enough` aborts, it returns the rows found so far, maybe none, and the work goes on for a later call.
   */
  next(limit: number, signal: AbortSignal, options?: { maxBytes?: number; enough?: AbortSignal }): Promise<RowBatch>;
  /** Stops a `next` that is running. Never throws. */
  close(): Promise<void>;
}

/** The last result of a watched query, which is kept outside the JavaScript heap. */
export interface Watch {
  /**
   * Makes the baseline these rows, each with the number of times that it occurs: rows that a watch of the same query
   * once reported. Call it while no poll is running. If it fails, the baseline is as it was.
   */
  restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void>;
  /** Runs the query and compares the result with the baseline. Close the changes before the next poll. */
  poll(signal: AbortSignal): Promise<Changes>;
  /** Call it once no poll is running. Never throws. */
  close(): Promise<void>;
}

/** A difference of multisets: applying it to the baseline gives the new result. */
export interface Changes {
  readonly added: number;
  readonly deleted: number;
  /** The rows in parts of bounded size, deletions first, and then by `order` where that is cheap. No part is empty. */
  parts(signal: AbortSignal, order?: "sha256"): AsyncIterable<DeltaPart>;
  /** Makes the new result the baseline. Without it, the next poll compares with the old one again. */
  commit(): void;
  /** Never throws. */
  close(): Promise<void>;
}

export const UNCHANGED: Changes = { added: 0, deleted: 0, async *parts() {}, commit() {}, async close() {} };
