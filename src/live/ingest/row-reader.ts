import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { ChangeOperation } from "../../protocol/live.js";
import { HEAP_SHARE, MORE_HEAP } from "../../util/heap.js";
import { nearest } from "../../util/nearest.js";
import { reserve } from "../memory.js";
import { folded } from "../names.js";
import { type MemoryTable, reserveJson, type TableColumn } from "../tables/table.js";
import type { Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Codec, ConversionError, type Row, type Value } from "../values/index.js";

/** One member of `apply-changes`. */
export interface RowChange {
  /** The change's position in the call, from 1. */
  readonly number: number;
  readonly op: ChangeOperation;
  readonly row: unknown;
  readonly old?: unknown;
}

/** Turns what a client gave into a value of the column. Throws `ConversionError`. */
export type Convert = (codec: Codec, given: unknown) => Value;

/** `{}` takes three bytes to send, and a word for each column once it is read. */
const MAX_WORDS = 100_000_000 * HEAP_SHARE;
const WORDS_BESIDE_VALUES = 20;

const fromJson: Convert = (codec, given) => codec.fromJson(given);

/** Reads what clients send as rows of one table. Every error names the row, counted from 1, and the column. */
export class RowReader {
  readonly #table: MemoryTable;
  readonly #positions = new Map<string, number>();
  readonly #required: readonly number[];

  constructor(table: MemoryTable) {
    this.#table = table;
    for (const [at, { name }] of table.columns.entries()) this.#positions.set(folded(name), at);
    for (const [at, { name }] of table.columns.entries()) this.#positions.set(name, at);
    this.#required = table.columns.flatMap(({ nullable }, at) =>
      nullable === false || table.key.includes(at) ? [at] : [],
    );
  }

  error(number: number | undefined, field: string | undefined, problem: string): RpcError {
    const table = this.#table.name;
    const place = [table, number === undefined ? [] : `row ${number}`, field === undefined ? [] : `column "${field}"`];
    return new RpcError(ErrorCode.ingestion, `${place.flat().join(", ")}: ${problem}`, { table, row: number, field });
  }

  /** The position of each of these columns. `number` is the row that names them, if one does. */
  positions(names: readonly string[], number?: number): number[] {
    const positions = names.map((name) => this.#position(name, number));
    const twice = names.find((_, at) => positions.indexOf(positions[at] as number) !== at);
    if (twice !== undefined) throw this.error(number, twice, "it is given twice");
    return positions;
  }

  /** From an object by column name, in which a missing column is NULL, or from an array of every value. */
  row(given: unknown, number: number, convert = fromJson): Row {
    return this.complete(this.partial(given, number, convert), number);
  }

  /** From the values of the columns at `positions`. */
  list(values: readonly unknown[], positions: readonly number[], number: number, convert = fromJson): Row {
    return this.complete(this.#place(values, positions, number, convert), number);
  }

  /** The columns that are not given are undefined. */
  partial(given: unknown, number: number, convert = fromJson): (Value | undefined)[] {
    if (Array.isArray(given)) return this.#place(given, [...this.#table.columns.keys()], number, convert);
    if (typeof given !== "object" || given === null) {
      throw this.error(number, undefined, "a row is an object with a member for each column, or an array of values");
    }
    const row = new Array<Value | undefined>(this.#table.columns.length);
    for (const name in given) {
      const at = this.#position(name, number);
      if (row[at] !== undefined) throw this.error(number, name, "it is given twice");
      row[at] = this.#value((given as Record<string, unknown>)[name], at, number, convert);
    }
    return row;
  }

  /** Fills the gaps of `row` from `base`, or else with NULL. */
  complete(row: (Value | undefined)[], number: number, base?: Row): Row {
    if (number * (row.length + WORDS_BESIDE_VALUES) > MAX_WORDS) {
      throw new RpcError(
        ErrorCode.limit,
        `one call takes at most ${number - 1} rows of ${this.#table.name}; ${MORE_HEAP}`,
      );
    }
    for (let at = 0; at < row.length; at++) if (row[at] === undefined) row[at] = base?.[at] ?? null;
    for (const at of this.#required) {
      if (row[at] === null) throw this.error(number, this.#column(at).name, "it needs a value, and cannot be NULL");
    }
    const bytes = bytesOfRow(row as Row);
    reserve(bytes);
    reserveJson(row as Row, bytes);
    return row as Row;
  }

  /** A row for `table.find`: it has the primary key, or in a table with none, every column. */
  lookup(given: unknown, number: number): Row {
    const row = this.partial(given, number);
    const { key, columns } = this.#table;
    const missing =
      key.length > 0 ? key.find((at) => row[at] == null) : [...columns.keys()].find((at) => row[at] === undefined);
    if (missing === undefined) return Array.from(row, (value) => value ?? null);
    const by = key.length > 0 ? "its primary key" : "all its values, as the table has no primary key";
    throw this.error(number, this.#column(missing).name, `it is needed, since a row is found by ${by}`);
  }

  /** An error about the key of `row`. */
  keyError(row: Row, number: number, problem: string): RpcError {
    const { key, codec } = this.#table;
    const shown = key.map((at) => codec.columns[at]?.toJson(row[at] ?? null).slice(0, 80)).join(", ");
    const field = key.map((at) => this.#column(at).name).join(", ");
    return this.error(number, field || undefined, `${problem} ${shown ? `the key ${shown}` : "these values"}`);
  }

  #place(values: readonly unknown[], positions: readonly number[], number: number, convert: Convert) {
    if (values.length !== positions.length) {
      throw this.error(
        number,
        undefined,
        `the number of values is ${values.length}, and of columns ${positions.length}`,
      );
    }
    const row = new Array<Value | undefined>(this.#table.columns.length);
    for (const [from, at] of positions.entries()) row[at] = this.#value(values[from], at, number, convert);
    return row;
  }

  #value(given: unknown, at: number, number: number, convert: Convert): Value {
    try {
      const codec = this.#table.codec.columns[at] as Codec;
      const value = convert(codec, given);
      // As the log will give it back, which is with no line breaks.
      if (codec.type === "JSON") return codec.fromWire(codec.toJson(value));
      const isEndless = at === this.#table.time?.column && (value === Infinity || value === -Infinity);
      if (isEndless) throw new ConversionError("an event's time cannot be infinite");
      return value;
    } catch (error) {
      if (error instanceof RangeError) throw this.error(number, this.#column(at).name, "it nests too deep");
      throw error instanceof ConversionError ? this.error(number, this.#column(at).name, error.message) : error;
    }
  }

  #position(name: string, number: number | undefined): number {
    const at = this.#positions.get(name) ?? this.#positions.get(folded(name));
    if (at !== undefined) return at;
    const shown = name.slice(0, 100);
    const meant = nearest(
      shown,
      this.#table.columns.map((column) => column.name),
    );
    throw this.error(number, shown, `there is no such column${meant ? `; did you mean "${meant}"?` : ""}`);
  }

  #column(at: number): TableColumn {
    return this.#table.columns[at] as TableColumn;
  }
}

export function insertRow(txn: Transaction, table: MemoryTable, reader: RowReader, row: Row, number: number): void {
  if (table.key.length > 0 && table.find(row)) throw reader.keyError(row, number, "there is already a row with");
  txn.change(table, reserved(table, row), 1);
}

function reserved(table: MemoryTable, row: Row): Row {
  table.reserve(1, CHANGE_BYTES + table.indexBytes(row));
  return row;
}

/** Makes one change to a source. */
export function applyChange(txn: Transaction, table: MemoryTable, reader: RowReader, change: RowChange): void {
  const { op, row, old, number } = change;
  const isKeyless = table.key.length === 0;
  if (isKeyless && (op === "upsert" || (op === "update" && old == null))) {
    const hint = op === "update" ? `; without one, give the whole former row as "old"` : "";
    throw reader.error(number, undefined, `an ${op} needs a primary key, and this source has none${hint}`);
  }
  if (op === "insert") insertRow(txn, table, reader, reader.row(row, number), number);
  else if (op === "upsert") txn.put(table, reserved(table, reader.row(row, number)));
  else if (op === "delete") txn.remove(table, reader.lookup(row, number));
  else {
    const wanted = reader.lookup(old ?? row, number);
    const before = table.find(wanted);
    if (!before) throw reader.keyError(wanted, number, "there is no row to update with");
    const after = reader.complete(reader.partial(row, number), number, before);
    txn.change(table, before, -1);
    insertRow(txn, table, reader, after, number);
  }
}
