import { reserve } from "../../memory.js";
import {
  bytesOfArray,
  bytesOfRow,
  CHANGE_BYTES,
  type Change,
  hashRow,
  type Row,
  sameRow,
  type Value,
} from "../../values/index.js";
import { type Hashed, HashTable } from "../state/hash-table.js";
import type { Accumulator } from "./accumulators.js";
import type { Measure } from "./measures.js";

/** A group and its slot, without its key, its accumulators and its row. */
const GROUP_BYTES = 80;
/** A number that a measure gives may need a box. A text is one that its accumulator holds. */
const RESULT_BYTES = 8;

interface Group extends Hashed<Group> {
  readonly key: Row;
  readonly accumulators: readonly Accumulator[];
  rows: number;
  /** The row that the last `flush` left it with. */
  emitted: Row | undefined;
  touched: boolean;
  bytes: number;
}

/** The groups of a GROUP BY. A group's row is its key and then its measures. */
export class Groups {
  bytes = 0;
  readonly #measures: readonly Measure[];
  readonly #table = new HashTable<Group>();
  #touched: Group[] = [];

  constructor(measures: readonly Measure[]) {
    this.#measures = measures;
  }

  /** Returns by how much `bytes` has grown. */
  add(key: Row, { row, weight }: Change): number {
    const before = this.bytes;
    const group = this.touch(key);
    group.rows += weight;
    for (let at = 0; at < this.#measures.length; at++) {
      const value = (this.#measures[at] as Measure).input(row);
      if (value === null) continue;
      const accumulator = group.accumulators[at] as Accumulator;
      const { bytes } = accumulator;
      accumulator.add(value, weight);
      group.bytes += accumulator.bytes - bytes;
      this.bytes += accumulator.bytes - bytes;
    }
    return this.bytes - before;
  }

  /** Marks the group for the next `flush`. A group with no key has a row even when it is empty. */
  touch(key: Row): Group {
    const hash = hashRow(key);
    let group = this.#table.chain(hash);
    while (group && !(group.hash === hash && sameRow(group.key, key))) group = group.next;
    if (!group) {
      const accumulators = this.#measures.map((measure) => measure.start());
      const bytes = bytesOf(key, accumulators);
      reserve(bytes);
      group = { hash, next: undefined, key, accumulators, rows: 0, emitted: undefined, touched: false, bytes };
      this.bytes += bytes;
      this.#table.add(group);
    }
    if (!group.touched) this.#touched.push(group);
    group.touched = true;
    return group;
  }

  /** Appends how the groups' rows have changed since the last time. */
  flush(output: Change[]): void {
    for (const group of this.#touched) {
      if (group.rows < 0) throw new Error("a row was deleted that was not there");
      const before = group.emitted;
      const after = group.rows > 0 || group.key.length === 0 ? rowOf(group) : undefined;
      group.touched = false;
      if (after) reserve(2 * CHANGE_BYTES + bytesOfArray(after.length));
      else {
        this.bytes -= group.bytes;
        this.#table.remove(group);
      }
      if (before && after && sameRow(before, after)) continue;
      if (before) output.push({ row: before, weight: -1 });
      if (after) output.push({ row: after, weight: 1 });
      group.emitted = after;
    }
    this.#touched = [];
  }

  /** As of the last `flush`. */
  rows(): Row[] {
    return this.#table.items().map((group) => group.emitted as Row);
  }
}

function rowOf({ key, accumulators }: Group): Row {
  if (accumulators.length === 0) return key;
  const row = new Array<Value>(key.length + accumulators.length);
  for (let at = 0; at < key.length; at++) row[at] = key[at] as Value;
  for (let at = 0; at < accumulators.length; at++) row[key.length + at] = (accumulators[at] as Accumulator).result();
  return row;
}

/** A group's size, including the row that it will emit. */
function bytesOf(key: Row, accumulators: readonly Accumulator[]): number {
  let bytes = GROUP_BYTES + bytesOfRow(key);
  if (accumulators.length > 0)
    bytes += bytesOfArray(accumulators.length) + bytesOfArray(key.length + accumulators.length);
  for (const accumulator of accumulators) bytes += accumulator.bytes + RESULT_BYTES;
  return bytes;
}
