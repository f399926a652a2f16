import { reserve } from "../../memory.js";
import { bytesOfRow, hashAt, hashRow, type Row, sameRow, sameValue } from "../../values/index.js";
import { type Hashed, HashTable, without } from "./hash-table.js";

const MAX_CHAIN_LENGTH = 8;
const ENTRY_BYTES = 76;
const BUCKET_BYTES = 76;

/** A row, and how many times it is there. */
export interface Entry extends Hashed<Entry> {
  readonly row: Row;
  weight: number;
  /** For the operator: how many rows of the other side it matches. */
  matches: number;
}

/** The rows that share a key: one chain while they are few, and then a table, so that finding one never takes long. */
interface Bucket extends Hashed<Bucket> {
  /** Any row with the key. Once that has left, a copy with nothing but the key. */
  row: Row;
  first: Entry | undefined;
  table: HashTable<Entry> | undefined;
}

const NONE: readonly Entry[] = [];

/** A bag of rows, to be looked up by the values at some positions. NULL is a key like any other. */
export class RowIndex {
  bytes = 0;
  readonly #positions: readonly number[];
  readonly #buckets = new HashTable<Bucket>();

  constructor(positions: readonly number[]) {
    this.#positions = positions;
  }

  /** The entries whose key is what `row` has at `positions`. */
  matching(row: Row, positions: readonly number[]): readonly Entry[] {
    const bucket = this.#find(row, positions, hashAt(row, positions));
    if (!bucket) return NONE;
    if (bucket.table) return bucket.table.items();
    const entries = [bucket.first as Entry];
    for (let entry = bucket.first?.next; entry; entry = entry.next) entries.push(entry);
    return entries;
  }

  has(row: Row, positions: readonly number[]): boolean {
    return this.#find(row, positions, hashAt(row, positions)) !== undefined;
  }

  /** Returns the row's entry, which has left the index if its weight is now 0. */
  add(row: Row, weight: number): Entry {
    const bucket = this.#bucketOf(row);
    const hash = hashRow(row);
    let length = 0;
    let entry = bucket.table ? bucket.table.chain(hash) : bucket.first;
    for (; entry && !(entry.hash === hash && sameRow(entry.row, row)); entry = entry.next) length++;
    if (!entry) {
      entry = { hash, next: undefined, row, weight: 0, matches: 0 };
      this.#insert(bucket, entry, length);
    }
    entry.weight += weight;
    if (entry.weight < 0) throw new Error("a row was deleted that was not there");
    if (entry.weight === 0) this.#remove(bucket, entry);
    return entry;
  }

  #find(row: Row, positions: readonly number[], hash: number): Bucket | undefined {
    const own = this.#positions;
    for (let bucket = this.#buckets.chain(hash); bucket; bucket = bucket.next) {
      if (bucket.hash !== hash) continue;
      let at = 0;
      while (at < own.length && sameValue(bucket.row[own[at] as number], row[positions[at] as number])) at++;
      if (at === own.length) return bucket;
    }
    return undefined;
  }

  #bucketOf(row: Row): Bucket {
    const hash = hashAt(row, this.#positions);
    const found = this.#find(row, this.#positions, hash);
    if (found) return found;
    const bucket = { hash, next: undefined, row, first: undefined, table: undefined };
    this.#buckets.add(bucket);
    this.bytes += BUCKET_BYTES;
    return bucket;
  }

  #insert(bucket: Bucket, entry: Entry, length: number): void {
    const bytes = ENTRY_BYTES + bytesOfRow(entry.row);
    reserve(bytes + BUCKET_BYTES);
    this.bytes += bytes;
    if (!bucket.table && length >= MAX_CHAIN_LENGTH) {
      bucket.table = new HashTable();
      while (bucket.first) {
        const moved: Entry = bucket.first;
        bucket.first = moved.next;
        bucket.table.add(moved);
      }
    }
    if (bucket.table) bucket.table.add(entry);
    else {
      entry.next = bucket.first;
      bucket.first = entry;
    }
  }

  #remove(bucket: Bucket, entry: Entry): void {
    this.bytes -= ENTRY_BYTES + bytesOfRow(entry.row);
    if (bucket.table) bucket.table.remove(entry);
    else bucket.first = without(bucket.first, entry);
    if (!bucket.first && !bucket.table?.size) {
      this.#buckets.remove(bucket);
      this.bytes -= BUCKET_BYTES;
    } else if (bucket.row === entry.row) {
      bucket.row = entry.row.map((value, at) => (this.#positions.includes(at) ? value : null));
    }
  }
}
