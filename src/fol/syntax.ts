/** A name as it was written. `at` is an offset into the query's text. */
export interface Name {
  readonly kind: "name";
  readonly namespace: string | undefined;
  readonly text: string;
  /**
   * The name has a backslash, which does what quotes do in SQL: it picks between tables whose names differ in case
   * alone.
   */
  readonly escaped: boolean;
  readonly at: number;
}

export type Literal = Readonly<{ kind: "number" | "string"; text: string; at: number }>;

export type Term = Name | Literal | Readonly<{ kind: "wildcard"; at: number }>;

/** A well-formed formula as it was written. TRUE is an `and` of nothing, and FALSE an `or` of nothing. */
export type Wff =
  | Readonly<{ kind: "atom"; relation: Name; terms: readonly Term[] }>
  | Readonly<{ kind: "and" | "or"; parts: readonly Wff[] }>
  | Readonly<{ kind: "not"; body: Wff }>
  | Readonly<{ kind: "implies" | "equiv" | "xor"; left: Wff; right: Wff }>
  | Readonly<{ kind: "exists" | "all"; variables: readonly Name[]; body: Wff }>
  | Readonly<{ kind: "previously" | "start"; body: Wff; at: number }>;

export type FolQuery = Name | Readonly<{ kind: "such-that"; head: readonly Name[]; body: Wff }>;

/** Why a query is invalid, and where in its text. */
export class CompileError extends Error {
  readonly at: number;

  constructor(at: number, message: string) {
    super(message);
    this.at = at;
  }
}

/** Two names are the same if these are: case does not count, and `-` is `_`. */
export function foldName(text: string): string {
  return text.toLowerCase().replaceAll("_", "-");
}

/** Whether the name has no namespace, or one of the public clients' defaults, which reach every relation. */
export function isGlobal({ namespace }: Name): boolean {
  return namespace === undefined || ["ap5", "ap5-sql-runtime", "demo"].includes(foldName(namespace));
}

// Compiling holds the event loop, and DuckDB cannot be interrupted while it binds, so a query's size is bounded here.
export const MAX_TEXT_LENGTH = 1_000_000;
export const MAX_TOKENS = 50_000;
export const MAX_NESTING = 64;
export const MAX_TABLE_READS = 256;
export const MAX_SQL_LENGTH = 1_000_000;
export const MAX_STEPS = 1_000_000;

export function tooLarge(reason: string, at = 0): CompileError {
  return new CompileError(at, `the query is too large: ${reason}`);
}

/** Gives a function that adds up what is spent, and refuses the query once that passes `limit`. */
export function budget(limit: number, reason: string): (amount: number) => void {
  let left = limit;
  return (amount) => {
    left -= amount;
    if (left < 0) throw tooLarge(reason);
  };
}

export function boundedSql(sql: string): string {
  if (sql.length > MAX_SQL_LENGTH) throw tooLarge(`its SQL would pass ${MAX_SQL_LENGTH} characters`);
  return sql;
}
