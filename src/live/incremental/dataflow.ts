import type { PlanTable } from "../../engine/statement.js";
import type { Change, Int, Row } from "../values/index.js";

/**
 * Keeps a query's result current, synchronously and at the cost of the change alone. It starts with empty tables and
 * an empty result, and keeps no copy of either: load it by applying the tables' rows, in one transaction or in many.
 * Apply at least one, even if empty, since `SELECT count(*)` has a row to add.
 */
export interface Dataflow {
  /** The plan's tables. */
  readonly tables: readonly PlanTable[];
  /** Roughly the memory that its operators hold. */
  readonly bytes: number;
  /** The windows that close, if any do: those that the query's last grouping is by. */
  readonly window: ClosingWindow | undefined;
  /** How many rows were added after all their windows had closed. */
  readonly dropped: number;
  /** With `ordered`, the query's ORDER BY over the rows that `apply` returns, if it has one. */
  readonly compare: ((a: Row, b: Row) => number) | undefined;

  /**
   * Applies one transaction, and returns the net change of the result: each row once, and no weight of 0.
   *
   * `changes[i]` are those of `tables[i]`, in any order, as whole rows in the order of its columns. On balance only
   * rows that are there may be deleted. `watermarks[i]` is its watermark after the transaction, in microseconds since
   * 1970: the changes are judged by the one before, and then the windows that end at or before this one close.
   *
   * Throws `EvaluationError` where the query fails on the new rows, as on an overflow. After any throw the dataflow is
   * unusable: its state is freed, and every later call throws the same error. Let DuckDB run the query, which
   * decides whether it fails, and compile and load a new dataflow once that succeeds.
   */
  apply(
    changes: readonly (TableChanges | undefined)[],
    watermarks?: readonly (Int | undefined)[],
    limit?: MemoryLimit,
  ): Change[];
}

/** A list of changes. One that is no array only adds rows, and is read a slice at a time. */
export type TableChanges = Pick<readonly Change[], "length" | "slice">;

/** What one `apply` may take, checked as it goes. With none, only the heap bounds it. */
export interface MemoryLimit {
  /** The most that the rows on their way from one operator to the next may take. */
  readonly outputBytes: number;
  /** Called while the operators' state grows. Throws if it has no room. */
  checkState(dataflow: Dataflow): void;
}

export interface ClosingWindow {
  /** The places in `tables` of those whose least watermark closes the windows. */
  readonly tables: readonly number[];
  /** The column of event time in the first of them. */
  readonly column: string;
  /** In microseconds. */
  readonly size: number;
}

export interface CompileOptions {
  /** The table's column of event time. Only windows over such a column close; others stay open for ever. */
  watermarkColumn?(table: PlanTable): string | undefined;
  /** A window's rows appear once, when it closes. Otherwise they follow every change until then. */
  readonly emitOnClose?: boolean | undefined;
  /** Result rows carry what the query is ordered by after their own columns, for `compare`. */
  readonly ordered?: boolean | undefined;
  /** How many rows one transaction may give rise to, beyond its own, before `apply` throws. Default: 2,000,000. */
  readonly maxRows?: number | undefined;
}

/** `reason` completes "it is run again, since ...". `steps` are the operators, as indented lines for `explain`. */
export type Compiled =
  Readonly<{ ok: true; dataflow: Dataflow; steps: readonly string[] }> | Readonly<{ ok: false; reason: string }>;

/** The query has no result on these rows. */
export class EvaluationError extends Error {
  override readonly name = "EvaluationError";
}

/** Thrown while compiling. The message is the `reason`. */
export class NotIncremental extends Error {}
