import { type RawBuilder, sql } from "kysely";
import type { Backend } from "./driver.js";
import type { Database, Tables } from "./format.js";

/** A database or a transaction, for statements that work on many triggers at once. */
export interface Session {
  readonly database: Database;
  readonly kind: Backend["kind"];
}

export type Tuple = readonly (string | number)[];

/** `rows` as a table called `given`. The statement's text is the same however many there are. */
export function given({ kind }: Session, columns: Record<string, "bigint" | "text">, rows: readonly Tuple[]) {
  const names = Object.keys(columns).map((name) => `"${name}"`);
  if (kind === "sqlite") {
    const values = sql.raw(names.map((name, at) => `value ->> ${at} as ${name}`).join(", "));
    return sql`(select ${values} from json_each(${JSON.stringify(rows)})) as given`;
  }
  const arrays = Object.values(columns).map((type, at) => sql`${rows.map((row) => row[at])}::${sql.raw(type)}[]`);
  return sql`unnest(${sql.join(arrays)}) as given (${sql.raw(names.join(", "))})`;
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

/** Far below what makes either database slow, or holds much memory. */
const MAX_ROWS = 2000;
const MAX_BYTES = 1 << 20;

/** Collects rows, and writes them a statement's worth at a time. */
export class Batch<Row extends { json: string }> {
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
