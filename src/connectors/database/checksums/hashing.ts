import type { DatabaseTable, Sql, Term } from "../sql/dialect.js";

/** Runs a SELECT in the comparison's transaction. Its values must need no escapes, and NULL is undefined. */
export type Ask = (select: Sql) => Promise<(string | undefined)[][]>;

export type HashedColumn = Readonly<{ name: string; type: string; term: Term }>;

export interface Hashes {
  /** Hashes that were taken under another one say nothing about these rows. */
  readonly generation: string;
  /** Of the key: an integer that is not negative. */
  readonly key: Sql;
  /** Of the key and the other columns: 64 bits. */
  readonly row: Sql;
  /** Where a row can come to be seen, or to have other values, only by being written. */
  readonly moment?: string | undefined;
  /** Passes every row that was written since an earlier `moment`, and maybe more. */
  writtenSince?(moment: string): Sql | undefined;
}

/** What differs between databases in computing checksums. */
export interface Hashing {
  /** For a table that has a key. */
  whyNot?(table: DatabaseTable): string | undefined;
  /** `others` are the columns outside the key that the scan reads or filters by. */
  hashes(
    table: DatabaseTable,
    key: readonly HashedColumn[],
    others: readonly HashedColumn[],
    ask: Ask,
  ): Promise<Hashes>;
  /** A SELECT of each range, the count of its rows and the sum of their hashes. */
  sums(range: Sql, row: Sql, table: Sql, where: Sql): Sql;
}
