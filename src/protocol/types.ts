/** The type names of a signature. docs/reference/protocol.md says how each one's values are written. */
export type WireType =
  | "BOOLEAN"
  | "INTEGER"
  | "BIGINT"
  | "ANYINT"
  | "DECIMAL"
  | "DOUBLE"
  | "CASESENSITIVE"
  | "DATE"
  | "TIME"
  | "TIMESTAMP"
  | "INTERVAL"
  | "JSON"
  | "BLOB";

/** One column of a result, or one parameter of a prepared query. */
export interface SignatureElement {
  readonly attribute: string;
  readonly type: WireType;
}

export const LANGUAGES = ["sql", "fol"] as const;
export type Language = (typeof LANGUAGES)[number];

export const DIALECTS = ["postgres", "mysql", "sqlite", "mssql"] as const;
/** The syntax that a SQL text is written in. The meaning is always this server's. */
export type Dialect = (typeof DIALECTS)[number];

/** A query as a client wrote it. */
export interface QueryText {
  readonly query: string;
  readonly language: Language;
  readonly namespace?: string | undefined;
  readonly dialect?: Dialect | undefined;
}

/** One table in the result of `list-tables`. */
export interface TableListing {
  readonly connector: string;
  /** Absent for a table outside any schema, or in its database's default one. */
  readonly schema?: string;
  readonly name: string;
  readonly description?: string;
  readonly columns: readonly ColumnListing[];
  /** The columns that a query has to supply values for. */
  readonly required: readonly string[];
  /** Why the table cannot be read at present. It then has no columns. */
  readonly error?: string;
}

/** One column of a listed table. */
export interface ColumnListing {
  readonly name: string;
  readonly type: WireType;
  /** The type as SQL names it, such as `DECIMAL(15,2)`. */
  readonly sqlType: string;
  readonly description?: string;
}

/** The result of `explain`. */
export interface Explanation {
  /** What each source is asked and what runs locally, for a person to read. */
  readonly text: string;
  /** Whether a live query would be maintained from changes rather than run again. */
  readonly incremental: boolean;
}

export const INITIAL_REPORTS = ["none", "with delta", "without delta"] as const;

/** What a polled query's first poll reports: nothing, every row, or two empty lists. */
export type InitialReport = (typeof INITIAL_REPORTS)[number];

/** The keys of a row's object. A repeated name gets `_1`, `_2` and so on, so that no column hides another. */
export function objectKeys(columns: readonly string[]): string[] {
  const taken = new Set(columns);
  const seen = new Set<string>();
  return columns.map((name) => {
    let key = name;
    if (seen.has(name)) for (let count = 1; taken.has(key); count++) key = `${name}_${count}`;
    seen.add(name);
    taken.add(key);
    return key;
  });
}
