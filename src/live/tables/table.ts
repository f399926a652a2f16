import type { RpcError } from "../../protocol/errors.js";
import type { SqlType } from "../../protocol/sql-types.js";
import { MemoryLimitError, reserve } from "../memory.js";
import {
  bytesOfRow,
  bytesOfValue,
  type Change,
  type Int,
  type Key,
  keyOf,
  type Row,
  RowCodec,
  rowKey,
} from "../values/index.js";
import { Meter } from "./meter.js";

/** What a `Map` takes for an entry: on average, and in the table of twice the size that it makes when it is full. */
const ENTRY_BYTES = 40;
const GROWN_ENTRY_BYTES = 56;
/** A `Map` has room for 2^24 keys. */
const MAX_ROWS = 16_000_000;
/** What a value that is no text takes in a key that is made of several, at a guess. */
const KEY_PART_BYTES = 10;

export interface TableColumn {
  readonly name: string;
  readonly type: SqlType;
  /** Default: true. */
  readonly nullable?: boolean | undefined;
}

export interface TableShape {
  readonly name: string;
  readonly columns: readonly TableColumn[];
  readonly primaryKey?: readonly string[] | undefined;
}

/** Rows in memory: one for each primary key, or else a bag. Once anything reads it, only a `Transaction` changes it. */
export class MemoryTable {
  readonly name: string;
  readonly columns: readonly TableColumn[];
  /** The positions of the primary key. Empty if it has none. */
  readonly key: readonly number[];
  readonly codec: RowCodec;
  readonly meter = new Meter();
  /** Duplicates count. */
  size = 0;
  /** The number of different rows. */
  distinct = 0;
  bytes = 0;
  /** Whether its changes are logged. */
  durable = false;
  /** Its column of event time, and the source whose watermark that column follows, which may be this table. */
  time: Readonly<{ column: number; source: MemoryTable }> | undefined;
  /** A source's, in microseconds since 1970. */
  watermark: Int | undefined;
  /** Why the rows are out of date, if they are the answer of a query that has failed. */
  failure: RpcError | undefined;
  /** A deleted row leaves its key, since a large `Map` gets slow on a key that is deleted and set again and again. */
  #rows = new Map<Key, Row | undefined>();
  /** What the keys of the rows deleted since the last sweep take, at most. */
  #deletedKeyBytes = 0;
  /** For the rows that are there more than once. */
  readonly #copies = new Map<Row, number>();

  constructor({ name, columns, primaryKey = [] }: TableShape) {
    this.name = name;
    this.columns = columns;
    this.key = primaryKey.map((keyName) => columns.findIndex((column) => column.name === keyName));
    this.codec = new RowCodec(columns.map((column) => column.type));
  }

  /** The stored row with the primary key of `row`, or with no primary key, the one equal to it. */
  find(row: Row): Row | undefined {
    return this.#rows.get(this.#keyOf(row));
  }

  /** How many times a stored row is there. */
  weightOf(stored: Row): number {
    return this.#copies.get(stored) ?? 1;
  }

  /** The counts of the stored rows that are there more than once. */
  get copies(): ReadonlyMap<Row, number> {
    return this.#copies;
  }

  /** Each stored row once. */
  rows(): Row[] {
    const rows = new Array<Row>(this.distinct);
    let at = 0;
    for (const row of this.#rows.values()) if (row) rows[at++] = row;
    return rows;
  }

  /** A copy of the list of rows. */
  entries(): Change[] {
    return this.rows().map((row) => ({ row, weight: this.weightOf(row) }));
  }

  /** Roughly what a new row adds to `bytes` beside itself: its entry, and a key that is made of several values. */
  indexBytes(row: Row): number {
    const { key } = this;
    const length = key.length || row.length;
    let bytes = ENTRY_BYTES;
    for (let at = 0; length > 1 && at < length; at++) {
      const value = row[key[at] ?? at];
      bytes += typeof value === "string" ? bytesOfValue(value) : KEY_PART_BYTES;
    }
    return bytes;
  }

  /** Throws `MemoryLimitError` unless `count` more rows can be added, which allocates `bytes`. */
  reserve(count: number, bytes: number): void {
    if (this.distinct + count > MAX_ROWS) {
      throw new MemoryLimitError(
        `${this.name} can hold at most ${MAX_ROWS} different rows; delete rows, or set a retention`,
      );
    }
    const { size } = this.#rows;
    const lastFull = 2 ** (31 - Math.clz32(size + count - 1));
    reserve(bytes + (count > 0 && lastFull >= size ? GROWN_ENTRY_BYTES * lastFull : 0));
  }

  /** Adds rows to a table that nothing reads yet. A later row replaces an earlier one with its primary key. */
  load(rows: Iterable<Row>): void {
    for (const row of rows) {
      const old = this.key.length > 0 ? this.find(row) : undefined;
      if (old) this.adjust(old, -1);
      this.reserve(1, bytesOfRow(row) + this.indexBytes(row));
      this.adjust(row, 1);
    }
  }

  /** Returns the row as it is stored, so that equal rows are one object. Throws, with no change, if it cannot be. */
  adjust(row: Row, weight: number): Row {
    const key = this.#keyOf(row);
    const found = this.#rows.get(key);
    const stored = found ?? row;
    const before = found ? this.weightOf(found) : 0;
    const after = before + weight;
    if (after < 0) throw new Error(`${this.name} has no such row to delete`);
    if (after > 1 && this.key.length > 0) throw new Error(`${this.name} already has a row with this key`);
    if (after === before) return stored;

    if (before === 0 || after === 0) this.#store(key, stored, Math.sign(weight));
    if (after > 1) this.#copies.set(stored, after);
    else if (before > 1) this.#copies.delete(stored);
    this.size += weight;
    return stored;
  }

  #store(key: Key, row: Row, sign: number): void {
    try {
      this.#rows.set(key, sign > 0 ? row : undefined);
    } catch {
      // A `Map` at its largest does not reuse the places of deleted keys.
      const held = this.#rows;
      this.#rows = new Map();
      for (const [each, other] of held) if (other) this.#rows.set(each, other);
      this.#rows.set(key, row);
    }
    this.distinct += sign;
    const keyBytes = typeof key === "string" ? bytesOfValue(key) : 0;
    this.bytes += sign * (bytesOfRow(row) + ENTRY_BYTES + ((this.key.length || row.length) > 1 ? keyBytes : 0));
    if (sign > 0) return;
    this.#deletedKeyBytes += keyBytes;
    if (this.#rows.size <= 2 * this.distinct + 16 && this.#deletedKeyBytes <= this.bytes / 4 + 4096) return;
    for (const [each, held] of this.#rows) if (!held) this.#rows.delete(each);
    this.#deletedKeyBytes = 0;
  }

  #keyOf(row: Row): Key {
    return this.key.length > 0 ? keyOf(row, this.key) : rowKey(row);
  }
}
