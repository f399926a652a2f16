import { type RawBuilder, type SelectQueryBuilder, sql } from "kysely";
import type { Database, DatabaseKind, Tables } from "./format.js";
import type { ServerRegistry } from "./registry.js";

/** The bounds of one statement's rows: far below what makes either database slow, or holds much memory. */
const MAX_ROWS = 2000;
const MAX_BYTES = 1 << 20;

/** A database or a transaction, with what the statements on it depend on. */
export interface Session {
  readonly database: Database;
  readonly kind: DatabaseKind;
  readonly registry: ServerRegistry | undefined;
}

export type Rows<K extends string> = readonly Readonly<Record<NoInfer<K>, string | number>>[];

/**
 * The named columns of `rows`, which must not be empty, as a table called `input`. Strings become text and numbers
 * bigint. The statement's text is the same however many rows there are.
 */
export function inputTable<K extends string>({ kind }: Session, names: readonly K[], rows: Rows<K>) {
  if (kind === "sqlite") {
    const values = sql.raw(names.map((name, at) => `value ->> ${at} as "${name}"`).join(", "));
    const tuples = rows.map((row) => names.map((name) => row[name]));
    return sql`(select ${values} from json_each(${JSON.stringify(tuples)})) as input`;
  }
  const typeOf = (name: K) => sql.raw(typeof rows[0]?.[name] === "string" ? "text" : "bigint");
  const arrays = names.map((name) => sql`${rows.map((row) => row[name])}::${typeOf(name)}[]`);
  return sql`unnest(${sql.join(arrays)}) as input (${sql.raw(names.map((name) => `"${name}"`).join(", "))})`;
}

/** `column IN keys`, with the same text however many keys there are. */
export function isAnyOf({ kind }: Session, column: string, keys: readonly unknown[]) {
  return kind === "postgres"
    ? sql<boolean>`${sql.ref(column)} = any(${keys})`
    : sql<boolean>`${sql.ref(column)} in (select value from json_each(${JSON.stringify(keys)}))`;
}

/** Deletes the rows of `table`, called `stored`, that match any of `rows`. */
export async function deleteMatching(
  { database, kind }: Session,
  table: keyof Tables,
  rows: RawBuilder<unknown>,
  match: RawBuilder<unknown>,
): Promise<void> {
  const name = sql.table(table);
  const statement =
    kind === "postgres"
      ? sql`delete from ${name} as stored using ${rows} where ${match}`
      : sql`delete from ${name} where rowid in (select stored.rowid from ${rows} cross join ${name} as stored on ${match})`;
  await statement.execute(database);
}

/** Collects rows, and writes them a statement's worth at a time. */
export class WriteBuffer<Row extends { json: string }> {
  readonly #write: (rows: readonly Row[]) => Promise<void>;
  #rows: Row[] = [];
  #bytes = 0;

  constructor(write: (rows: readonly Row[]) => Promise<void>) {
    this.#write = write;
  }

  /** Returns whether it is time to `flush`. */
  add(row: Row): boolean {
    this.#bytes += row.json.length;
    return this.#rows.push(row) >= MAX_ROWS || this.#bytes >= MAX_BYTES;
  }

  async flush(): Promise<void> {
    const rows = this.#rows;
    [this.#rows, this.#bytes] = [[], 0];
    if (rows.length > 0) await this.#write(rows);
  }
}

export interface StoredRow {
  readonly json: string;
  readonly copies: number;
}

type RowTable = "triggerware_baseline_rows" | "triggerware_delta_rows";

/**
 * The selected rows in the order of the column `key`, in pages of bounded size. No transaction is held between pages,
 * so the caller has to find out whether the rows changed meanwhile.
 */
export async function* readPages<T extends RowTable>(
  selection: SelectQueryBuilder<Tables, T, object>,
  key: "digest" | "place",
): AsyncGenerator<StoredRow[]> {
  const column = sql.ref<string | number>(key);
  const ordered = (selection as unknown as SelectQueryBuilder<Tables, RowTable, object>).orderBy(column);
  let rest = ordered;
  for (;;) {
    // Sizes first, since any number of rows may be too much for memory.
    const sizes = await rest
      .select([column.as("key"), sql<number>`octet_length("json")`.as("bytes")])
      .limit(MAX_ROWS)
      .execute();
    let bytes = 0;
    for (const [at, row] of sizes.entries()) {
      bytes += row.bytes;
      if (bytes < MAX_BYTES && at < sizes.length - 1) continue;
      yield await rest.where(column, "<=", row.key).select(["json", "copies"]).limit(MAX_ROWS).execute();
      rest = ordered.where(column, ">", row.key);
      bytes = 0;
    }
    if (sizes.length < MAX_ROWS) return;
  }
}
