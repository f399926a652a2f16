import { reserve } from "../../memory.js";
import { bytesOfRow, CHANGE_BYTES, type Change, consolidate, hashRow, type Row, sameRow } from "../../values/index.js";
import { type Hashed, HashTable } from "../state/hash-table.js";
import type { Operator, Transaction } from "./operator.js";

/** How many times a row is in the result, given how many times it is on each side. */
export type Multiplicity = (left: number, right: number) => number;

export const SET_OPERATIONS: ReadonlyMap<string, Multiplicity> = new Map<string, Multiplicity>([
  ["EXCEPT", (left, right) => Number(left > 0 && right === 0)],
  ["EXCEPT ALL", (left, right) => Math.max(left - right, 0)],
  ["INTERSECT", (left, right) => Number(left > 0 && right > 0)],
  ["INTERSECT ALL", Math.min],
]);

interface RowCounts extends Hashed<RowCounts> {
  readonly row: Row;
  left: number;
  right: number;
}

const ENTRY_BYTES = 76;

/** EXCEPT and INTERSECT. */
export class SetOperation implements Operator {
  readonly inputs: readonly [Operator, Operator];
  bytes = 0;
  readonly #multiplicity: Multiplicity;
  readonly #counts = new HashTable<RowCounts>();

  constructor(left: Operator, right: Operator, multiplicity: Multiplicity) {
    this.inputs = [left, right];
    this.#multiplicity = multiplicity;
  }

  step(transaction: Transaction): readonly Change[] {
    const lefts = this.inputs[0].step(transaction).map((change) => this.#count(change, "left"));
    const rights = this.inputs[1].step(transaction).map((change) => this.#count(change, "right"));
    return consolidate(lefts.concat(rights));
  }

  #count({ row, weight }: Change, side: "left" | "right"): Change {
    const hash = hashRow(row);
    let counts = this.#counts.chain(hash);
    while (counts && !(counts.hash === hash && sameRow(counts.row, row))) counts = counts.next;
    if (!counts) {
      counts = { hash, next: undefined, row, left: 0, right: 0 };
      this.#counts.add(counts);
      const bytes = ENTRY_BYTES + bytesOfRow(row);
      this.bytes += bytes;
      reserve(bytes);
    }
    reserve(CHANGE_BYTES);
    const before = this.#multiplicity(counts.left, counts.right);
    counts[side] += weight;
    if (counts.left === 0 && counts.right === 0) {
      this.#counts.remove(counts);
      this.bytes -= ENTRY_BYTES + bytesOfRow(row);
    }
    return { row, weight: this.#multiplicity(counts.left, counts.right) - before };
  }
}
