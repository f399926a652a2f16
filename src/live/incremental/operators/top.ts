import { bytesOfRow, type Change, consolidate, type Row } from "../../values/index.js";
import { SortedBag } from "../state/sorted-bag.js";
import { NO_CHANGES, type Operator, type Transaction } from "./operator.js";

/**
 * ORDER BY with LIMIT and OFFSET. The input is kept in order, cut into the rows before, in and after the result. A
 * change goes into its part, and rows then cross the cuts until the parts have their sizes again.
 */
export class Top implements Operator {
  readonly inputs: readonly [Operator];
  readonly #compare: (a: Row, b: Row) => number;
  readonly #offset: number;
  readonly #limit: number;
  readonly #skipped: SortedBag<Row>;
  readonly #result: SortedBag<Row>;
  readonly #rest: SortedBag<Row>;
  #output: Change[] = [];

  /** `compare` gives 0 only for rows that are the same. */
  constructor(input: Operator, compare: (a: Row, b: Row) => number, offset: number, limit: number) {
    this.inputs = [input];
    this.#compare = compare;
    this.#offset = offset;
    this.#limit = limit;
    this.#skipped = new SortedBag(compare, bytesOfRow);
    this.#result = new SortedBag(compare, bytesOfRow);
    this.#rest = new SortedBag(compare, bytesOfRow);
  }

  get bytes(): number {
    return this.#skipped.bytes + this.#result.bytes + this.#rest.bytes;
  }

  step(transaction: Transaction): readonly Change[] {
    const changes = this.inputs[0].step(transaction);
    if (changes.length === 0) return NO_CHANGES;
    for (const { row, weight } of changes) {
      if (weight > 0) this.#add(this.#partFor(row), row, weight);
      else this.#delete(row, -weight);
    }
    const [skipped, result, rest] = [this.#skipped, this.#result, this.#rest];
    this.#move(skipped, "last", result, skipped.size - this.#offset);
    this.#move(result, "first", skipped, this.#offset - skipped.size);
    this.#move(rest, "first", skipped, this.#offset - skipped.size);
    this.#move(result, "last", rest, result.size - this.#limit);
    this.#move(rest, "first", result, this.#limit - result.size);
    const output = consolidate(this.#output);
    this.#output = [];
    return output;
  }

  #partFor(row: Row): SortedBag<Row> {
    const precedes = ({ last }: SortedBag<Row>) => last !== undefined && this.#compare(row, last) < 0;
    return precedes(this.#skipped) ? this.#skipped : precedes(this.#result) ? this.#result : this.#rest;
  }

  /** The copies of one row can lie on both sides of a cut. */
  #delete(row: Row, times: number): void {
    let left = times;
    for (const part of [this.#rest, this.#result, this.#skipped]) {
      const taken = Math.min(left, part.count(row));
      if (taken > 0) this.#add(part, row, -taken);
      left -= taken;
      if (left === 0) return;
    }
    throw new Error("a row was deleted that was not there");
  }

  #move(from: SortedBag<Row>, end: "first" | "last", to: SortedBag<Row>, rows: number): void {
    for (let left = Math.min(rows, from.size); left > 0; ) {
      const row = from[end] as Row;
      const taken = Math.min(left, from.count(row));
      this.#add(from, row, -taken);
      this.#add(to, row, taken);
      left -= taken;
    }
  }

  #add(part: SortedBag<Row>, row: Row, weight: number): void {
    part.add(row, weight);
    if (part === this.#result) this.#output.push({ row, weight });
  }
}
