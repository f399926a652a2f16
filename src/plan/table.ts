import type { SqlType } from "../protocol/sql-types.js";

/** How a source knows one of its tables. The engine hands this same value back. */
export interface TableName {
  /** Spelled as the source spells it. */
  readonly name: string;
  readonly schema?: string;
  /** Whether the table can be named without its schema. True where there is none. */
  readonly inDefaultSchema?: boolean;
  /** Further names that reach the table. Two tables may share one, which is then ambiguous. */
  readonly aliases?: readonly string[];
}

export interface Column {
  readonly name: string;
  readonly type: SqlType;
  readonly description?: string;
  /** The source cannot be read without a value for it. */
  readonly required?: boolean;
}

/** A table as it was when it was described. A source may add members of its own: it gets this same object back. */
export interface Table extends TableName {
  readonly description?: string;
  readonly columns: readonly Column[];
  /** From the source's own statistics. It guides the planner and never changes an answer. */
  readonly estimatedRows?: number;
  /** Columns that together identify a row. */
  readonly primaryKey?: readonly string[];
}
