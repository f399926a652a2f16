import type { Database } from "../../duckdb/database.js";
import { DuckDbError } from "../../duckdb/error.js";
import type { Structure } from "../../duckdb/structure.js";
import { encodeRow, encodeValue } from "../../engine/execution/encode.js";
import { runError } from "../../engine/execution/failures.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import { positionalNames, Stage } from "../../engine/execution/stage.js";
import type { Changes, CountedRow } from "../../engine/statement.js";
import { isFloat, TIMESTAMPTZ, wireTypeOf } from "../../protocol/sql-types.js";
import { dropTables, newTableName, type PollDeps } from "../deps.js";
import { batchesOf, COUNTED_ROWS, parseCounted, partsOf, readParts } from "./parts.js";

const MAX_SLICES = 256;
const MIN_PATCH_ROWS = 1000;

interface Stored {
  /** A table with the result's columns, or if `restored`, each row's JSON text and its count. */
  readonly table: string;
  readonly restored: boolean;
  /** Tables of the result's columns and a weight, which add rows to `table` and take rows from it. */
  readonly patches: string[];
  /** How many more rows the patches may have before they outweigh the table. */
  readonly patchCapacity: number;
}

/** A query's rows, in a table that the baseline has taken over once it has compared them. */
export type Result = Readonly<{ table: string; rows: number }>;

/** A query whose rows count once each, for or against. */
export type Term = Readonly<{ sql: string; sign: 1 | -1 }>;

/** The last result of a watched query, as tables in DuckDB, where new results are compared with it. */
export class Baseline {
  readonly #deps: PollDeps;
  readonly #database: Database;

  readonly #stored: readonly string[];
  readonly #columns: string;
  readonly #row: string;
  #state: Stored | undefined;
  #slices = 1;

  constructor(deps: PollDeps, query: QueryRunner) {
    const columns = query.columns.map(({ structure }) => structure);
    this.#deps = deps;
    this.#database = deps.database;

    this.#columns = positionalNames(columns);
    // Rows have to be equal here exactly when a client would see them equal. SQL says that 1 month is 30 days, and
    // that 0.0 is -0.0, and a collation equates texts, so a column is kept as it is only if it has no such pairs.
    const asIs = ({ type }: Structure) =>
      ["BOOLEAN", "INTEGER", "BIGINT", "ANYINT", "DECIMAL", "DOUBLE", "DATE", "BLOB"].includes(wireTypeOf(type)) ||
      ["TIMESTAMP", TIMESTAMPTZ, "TIME", "UUID"].includes(type) ||
      (type === "VARCHAR" && !query.bound.collated);
    this.#stored = columns.map((column, at) => {
      if (isFloat(column.type)) return `c${at} + CAST(0 AS ${column.type})`;
      if (asIs(column)) return `c${at}`;
      return `encode(coalesce(${encodeValue(`c${at}`, column)}, 'null'))`;
    });
    this.#row = encodeRow(
      columns.map((column, at) => (asIs(column) ? encodeValue(`c${at}`, column) : `decode(c${at})`)),
    );
  }

  /** Whether `patch` may be used. Patches that have piled up are cleared by the next `replace`. */
  get canPatch(): boolean {
    return !!this.#state && !this.#state.restored && this.#state.patchCapacity > 0;
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    const table = newTableName();
    const stage = new Stage(COUNTED_ROWS, this.#deps);
    try {
      await stage.drain(batchesOf(rows), async () => signal.throwIfAborted());
      await this.#database.all(`CREATE TABLE ${table} AS ${await stage.relation()}`, { signal });
    } catch (error) {
      await dropTables(this.#database, [table]);
      throw runError(error);
    } finally {
      await stage.close();
    }
    await this.close();
    this.#state = { table, restored: true, patches: [], patchCapacity: 0 };
  }

  /** The baseline in the form that `restore` takes. A row may come more than once. */
  async *rows(signal: AbortSignal): AsyncGenerator<CountedRow[]> {
    const kept = this.#state;
    if (!kept) return;
    const counted = kept.restored
      ? `FROM ${kept.table}`
      : `SELECT ${this.#row}, weight FROM (${kept.patches.length > 0 ? this.#consolidated(signed(kept)) : signed(kept)})`;
    for await (const part of partsOf(this.#database, `SELECT concat(#2, #1) FROM (${counted})`, signal))
      yield part.map(parseCounted);
  }

  /** Runs a query of the result's columns into `table`, which is the caller's until it is given to `replace`. */
  async store(table: string, sql: string, now: Date, signal: AbortSignal): Promise<Result> {
    const create = `CREATE OR REPLACE TABLE ${table} AS ${this.#select(sql)}`;
    return { table, rows: Number((await this.#database.all(create, { signal, now }))[0]?.[0]) };
  }

  /** The changes that turn the baseline into `result`. */
  async replace({ table, rows }: Result, signal: AbortSignal): Promise<Changes> {
    const before = this.#state;
    const after = { table, restored: false, patches: [], patchCapacity: Math.max(MIN_PATCH_ROWS, rows / 2) };
    const difference = newTableName();
    const garbage = new Set(before ? [table, difference] : [table]);
    const commit = () => {
      this.#state = after;
      garbage.delete(table);
      for (const each of tablesOf(before)) garbage.add(each);
    };
    if (!before) return this.#changes([rows, 0, rows], () => `SELECT ${this.#row} FROM ${table}`, garbage, commit);

    const [columns, row, both] = before.restored
      ? [
          "c0",
          "c0",
          `SELECT ${this.#row} AS c0, 1 AS weight FROM ${table} UNION ALL SELECT c0, -c1 FROM ${before.table}`,
        ]
      : [this.#columns, this.#row, `${signed(after)} UNION ALL ${signed(before, "-")}`];
    const counts = await this.#diff(both, columns, difference, garbage, signal);
    return this.#changes(counts, (sign) => rowsOf(difference, counts, row, sign), garbage, commit);
  }

  /** The changes that add up `terms`, at a cost that does not depend on the baseline's size. */
  async patch(terms: readonly Term[], signal: AbortSignal): Promise<Changes> {
    const before = this.#state as Stored;
    await this.#mergePatches(before.patches);
    const difference = newTableName();
    const garbage = new Set([difference]);
    const all = terms.map(({ sql, sign }) => `SELECT *, ${sign} AS weight FROM (${this.#select(sql)})`);
    const counts = await this.#diff(all.join(" UNION ALL "), this.#columns, difference, garbage, signal);
    const size = counts[0] + counts[1];
    const commit = () => {
      if (size === 0) return;
      this.#state = { ...before, patches: [...before.patches, difference], patchCapacity: before.patchCapacity - size };
      garbage.clear();
    };
    return this.#changes(counts, (sign) => rowsOf(difference, counts, this.#row, sign), garbage, commit);
  }

  async close(): Promise<void> {
    const tables = tablesOf(this.#state);
    this.#state = undefined;
    await dropTables(this.#database, tables);
  }

  #select(sql: string): string {
    const values = this.#stored.map((value, at) => `${value} AS c${at}`);
    return `SELECT ${values.join(", ")} FROM (${sql}\n) AS result(${this.#columns})`;
  }

  #changes(
    [added, deleted]: Counts,
    select: (sign: "<" | ">") => string,
    garbage: Set<string>,
    commit: () => void,
  ): Changes {
    return {
      added,
      deleted,
      commit,
      parts: (signal, order) => readParts(this.#database, { added, deleted }, select, signal, order),
      close: () => {
        const tables = [...garbage];
        garbage.clear();
        return dropTables(this.#database, tables);
      },
    };
  }

  /** Takes no signal, since an INSERT that is interrupted may yet have been committed. */
  async #mergePatches(patches: string[]): Promise<void> {
    if (patches.length < 2) return;
    await this.#database.all(`INSERT INTO ${patches[0]} FROM ${patches[1]}`);
    await dropTables(this.#database, patches.splice(1, 1));
  }

  /** Puts each row of `rows` whose weights do not cancel in `into`. If that fails, `garbage` is dropped. */
  async #diff(rows: string, columns: string, into: string, garbage: Set<string>, signal: AbortSignal): Promise<Counts> {
    try {
      const distinct = await this.#consolidate(rows, columns, into, signal);
      if (distinct === 0) return [0, 0, 0];
      const sql = `SELECT sum(greatest(weight, 0)), sum(greatest(-weight, 0)) FROM ${into}`;
      const [sums] = await this.#database.all(sql, { signal });
      return [Number(sums?.[0]), Number(sums?.[1]), distinct];
    } catch (error) {
      await dropTables(this.#database, garbage);
      throw error;
    }
  }

  /** Fills `into` and counts its rows. DuckDB cannot always spill this grouping, so then it is done a slice at a time. */
  async #consolidate(rows: string, columns: string, into: string, signal: AbortSignal): Promise<number> {
    try {
      let count = 0;
      for (let slice = 0; slice < this.#slices; slice++) {
        const part = this.#slices > 1 ? `FROM (${rows}) WHERE hash(${columns}) % ${this.#slices} = ${slice}` : rows;
        const write = slice === 0 ? `CREATE OR REPLACE TABLE ${into} AS` : `INSERT INTO ${into}`;
        const [written] = await this.#database.all(`${write} ${this.#consolidated(part, columns)}`, { signal });
        count += Number(written?.[0]);
      }
      return count;
    } catch (error) {
      if (!(error instanceof DuckDbError) || error.type !== "Out of Memory" || this.#slices >= MAX_SLICES) throw error;
      this.#slices *= 4;
      return this.#consolidate(rows, columns, into, signal);
    }
  }

  #consolidated(rows: string, columns = this.#columns): string {
    return `SELECT ${columns}, CAST(sum(weight) AS BIGINT) AS weight FROM (${rows}) GROUP BY ${columns} HAVING sum(weight) <> 0`;
  }
}

type Counts = readonly [added: number, deleted: number, distinct: number];

function tablesOf(kept: Stored | undefined): string[] {
  return kept ? [kept.table, ...kept.patches] : [];
}

/** The rows with their weights, or with the opposite ones. */
function signed({ table, patches }: Stored, sign: "" | "-" = ""): string {
  const patched = patches.map((patch) => `SELECT * REPLACE (${sign}weight AS weight) FROM ${patch}`);
  return [`SELECT *, ${sign}1 AS weight FROM ${table}`, ...patched].join(" UNION ALL ");
}

function rowsOf(difference: string, [added, deleted, distinct]: Counts, row: string, sign: "<" | ">"): string {
  const repeated = added + deleted > distinct ? ", unnest(range(abs(weight)))" : "";
  return `SELECT ${row} FROM (SELECT *${repeated} FROM ${difference} WHERE weight ${sign} 0)`;
}
