import { MAX_TEXT_BYTES } from "../../duckdb/texts.js";
import type { RpcError } from "../../protocol/errors.js";
import { type SqlType, wireTypeOf } from "../../protocol/sql-types.js";
import type { ColumnListing } from "../../protocol/types.js";
import { MORE_HEAP } from "../../util/heap.js";
import { MemoryLimitError, reserve } from "../memory.js";
import { schemaError } from "../names.js";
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
import { quotedLength } from "../values/json-text.js";

/** What a `Map` takes for an entry: on average, and in the table of twice the size that it makes when it is full. */
const ENTRY_BYTES = 40;
const GROWN_ENTRY_BYTES = 56;
/** A `Map` has room for 2^24 keys. */
const MAX_ROWS = 16_000_000;
/** The estimated size of a non-text value in a composite key. */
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
  /** The number of rows, with duplicates. */
  size = 0;
  /** The number of distinct rows. */
  distinct = 0;
  bytes = 0;
  /** Whether its changes are logged. */
  durable = false;
  /** Its source or stream has been dropped. */
  dropped = false;
  /** It is a replica that will never change again, nor recover from its failure. */
  ended = false;
  /** Its column of event time, and the source whose watermark that column follows, which may be this table. */
  time: Readonly<{ column: number; source: MemoryTable }> | undefined;
  /** A source's watermark, in microseconds since 1970. */
  watermark: Int | undefined;
  /** Why the rows are out of date, if they are the result of a query that has failed. */
  failure: RpcError | undefined;
  /** A deleted row leaves its key, since a large `Map` gets slow on a key that is deleted and set again and again. */
  #rows = new Map<Key, Row | undefined>();
  /** What the keys of the rows deleted since the last sweep take, at most. */
  #deletedKeyBytes = 0;
  /** The counts of duplicate rows. */
  readonly #copies = new Map<Row, number>();

  constructor({ name, columns, primaryKey = [] }: TableShape) {
    this.name = name;
    this.columns = columns;
    this.key = primaryKey.map((keyName) => columns.findIndex((column) => column.name === keyName));
    this.codec = new RowCodec(columns.map((column) => column.type));
  }

  checkNotDropped(): void {
    if (this.dropped) throw schemaError(this.name, `${this.name} has been dropped`);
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

const RATE_SECONDS = 10;

const now = () => performance.now() / 1000;

/** Counts what flows through a table, or through the whole pipeline. */
export class Meter {
  ingested = 0;
  emitted = 0;
  dropped = 0;
  cycles = 0;
  readonly #started = now();
  /** What was ingested in each of the last seconds that had anything, the latest last. */
  readonly #recent: { second: number; count: number }[] = [];

  ingest(count: number): void {
    this.ingested += count;
    const second = Math.floor(now());
    const last = this.#recent.at(-1);
    if (last?.second === second) last.count += count;
    else if (this.#recent.push({ second, count }) > RATE_SECONDS) this.#recent.shift();
  }

  read() {
    const { ingested, emitted, dropped, cycles } = this;
    const time = now();
    const from = Math.floor(time) - RATE_SECONDS + 1;
    const events = this.#recent.reduce((sum, { second, count }) => (second >= from ? sum + count : sum), 0);
    const eventsPerSecond = events / Math.max(1, time - Math.max(from, this.#started));
    return { ingested, emitted, dropped, cycles, uptimeSeconds: time - this.#started, eventsPerSecond };
  }
}

export function columnListing({ name, type }: TableColumn): ColumnListing {
  return { name, type: wireTypeOf(type), sqlType: type };
}

/** The JSON of a smaller row matters to neither check, even if every character is escaped. */
const LARGE_ROW_BYTES = 1 << 18;
/** How many copies of a row's JSON there are at once on its way to the log. */
const COPIES = 3;

/**
 * Throws unless there is room to write the row as JSON, which cannot be refused once its transaction is accepted.
 * `rowBytes` is its `bytesOfRow`. Returns the length of that text, or 0 for a small row.
 */
export function reserveJson(row: Row, rowBytes: number): number {
  if (rowBytes < LARGE_ROW_BYTES) return 0;
  let length = 0;
  for (const value of row) if (typeof value === "string") length += quotedLength(value);
  reserve(COPIES * Math.max(length, rowBytes));
  return length;
}

/** `reserveJson` for a result row, which also has the same length limit as in any other query. */
export function checkResultRow(row: Row, rowBytes: number): void {
  if (reserveJson(row, rowBytes) <= MAX_TEXT_BYTES) return;
  throw new MemoryLimitError(`a row may be at most ${MAX_TEXT_BYTES} bytes long; ${MORE_HEAP}`);
}
