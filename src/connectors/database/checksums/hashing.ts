import type { DatabaseTable, Sql, Term } from "../sql/dialect.js";

/** Runs a SELECT in the comparison's transaction. Its values must need no escapes, and NULL is undefined. */
export type RunSelect = (select: Sql) => Promise<(string | undefined)[][]>;

export type HashedColumn = Readonly<{ name: string; type: string; term: Term }>;

export interface Hashes {
  /** Hashes of different generations cannot be compared. */
  readonly generation: string;
  /** The hash of the key: an integer that is not negative. */
  readonly key: Sql;
  /** The 64-bit hash of the key and the other columns. */
  readonly row: Sql;
  /** A position in the database's history. Present only if a row can appear or change by a write alone. */
  readonly horizon?: string | undefined;
  /** Passes every row that was written since an earlier `horizon`, and maybe more. */
  writtenSince?(horizon: string): Sql | undefined;
}

/** What differs between databases in computing checksums. */
export interface Hashing {
  /** Why a table that has a primary key still cannot have checksums. */
  whyNot?(table: DatabaseTable): string | undefined;
  /** `others` are the columns outside the key that the scan reads or filters by. */
  hashes(
    table: DatabaseTable,
    key: readonly HashedColumn[],
    others: readonly HashedColumn[],
    run: RunSelect,
  ): Promise<Hashes>;
  /** A SELECT of each range, the count of its rows and the sum of their hashes. */
  sums(range: Sql, row: Sql, table: Sql, where: Sql): Sql;
}
