import type { PlanTable } from "../../engine/statement.js";
import type { RowChange } from "../changes.js";
import type { MemoryTable } from "../tables/table.js";
import type { Transaction } from "../transactions/transaction.js";

/** A table that stays in memory, and current, until it is released. */
export interface Lease {
  /** It has the columns of the table that was asked for, in their order. */
  readonly table: MemoryTable;
  release(): void;
}

/** What the pipeline needs of the cache of database tables. */
export interface TableCache {
  holds(table: PlanTable): boolean;
  /** Loads the table if need be. It is called outside any transaction. */
  acquire(table: PlanTable, signal: AbortSignal): Promise<Lease>;
  /** Makes a call's changes to one table. The transaction can still be undone, by a later row or for lack of memory. */
  stage(table: PlanTable, changes: readonly RowChange[], txn: Transaction): void;
}
