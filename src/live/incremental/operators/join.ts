import { appended, type Change, type Row, type Value } from "../../values/index.js";
import { EvaluationError } from "../dataflow.js";
import { type Entry, RowIndex } from "../state/row-index.js";
import { checkSize, countPairs, emit, NO_CHANGES, type Operator, type Transaction } from "./operator.js";

export interface JoinShape {
  readonly type: "inner" | "left" | "full";
  readonly test: PairTest | undefined;
  /** The positions of each side's columns in the result, the left's first. */
  readonly fromLeft: readonly number[];
  readonly fromRight: readonly number[];
}

/** For each entry that a step has touched, how many times it stood in the result unmatched before. */
type Unmatched = Map<Entry, number>;

const unmatched = (entry: Entry) => (entry.matches === 0 ? entry.weight : 0);

/**
 * Δ(A ⋈ B) = ΔA ⋈ B + (A + ΔA) ⋈ ΔB, once for the deletions and then for the additions, so that a new row never
 * meets one that is leaving. An outer join also counts each row's matches, and pads those that have none.
 */
export class Join implements Operator {
  readonly inputs: readonly [Operator, Operator];
  readonly #left: JoinSide;
  readonly #right: JoinSide;
  readonly #shape: JoinShape;
  readonly #touchedLeft: Unmatched | undefined;
  readonly #touchedRight: Unmatched | undefined;

  constructor(left: JoinSide, right: JoinSide, shape: JoinShape) {
    this.inputs = [left.input, right.input];
    this.#left = left;
    this.#right = right;
    this.#shape = shape;
    this.#touchedLeft = shape.type === "inner" ? undefined : new Map();
    this.#touchedRight = shape.type === "full" ? new Map() : undefined;
  }

  get isMonotonic(): boolean {
    return this.#shape.type === "inner";
  }

  get bytes(): number {
    return this.#left.index.bytes + this.#right.index.bytes;
  }

  step(transaction: Transaction): readonly Change[] {
    const lefts = this.#left.input.step(transaction);
    const rights = this.#right.input.step(transaction);
    if (lefts.length === 0 && rights.length === 0) return NO_CHANGES;
    const output: Change[] = [];
    for (let sign = -1; sign <= 1; sign += 2) {
      for (const change of rights) if (change.weight * sign > 0) this.#apply(change, false, output, transaction);
      for (const change of lefts) if (change.weight * sign > 0) this.#apply(change, true, output, transaction);
    }
    if (this.#touchedLeft?.size) this.#pad(this.#touchedLeft, true, output, transaction);
    if (this.#touchedRight?.size) this.#pad(this.#touchedRight, false, output, transaction);
    return output;
  }

  #apply({ row, weight }: Change, isLeft: boolean, output: Change[], transaction: Transaction): void {
    const own = isLeft ? this.#left : this.#right;
    const ownTouched = isLeft ? this.#touchedLeft : this.#touchedRight;
    const otherTouched = isLeft ? this.#touchedRight : this.#touchedLeft;
    if (!own.canMatch(row)) {
      if (ownTouched) emit(output, this.#padded(row, isLeft), weight, transaction);
      return;
    }

    let matches = 0;
    const candidates = (isLeft ? this.#right : this.#left).index.matching(row, own.key);
    countPairs(candidates.length, transaction);
    for (const other of candidates) {
      const left = isLeft ? row : other.row;
      const right = isLeft ? other.row : row;
      if (this.#shape.test && !this.#shape.test(left, right)) continue;
      const product = weight * other.weight;
      if (!Number.isSafeInteger(product)) throw new EvaluationError("a join has too many rows to count");
      emit(output, this.#combine(left, right), product, transaction);
      matches += other.weight;
      if (!otherTouched) continue;
      if (!otherTouched.has(other)) otherTouched.set(other, unmatched(other));
      other.matches += weight;
    }
    checkSize(output.length, transaction);

    const entry = own.index.add(row, weight);
    if (!ownTouched) return;
    entry.matches = matches;
    if (!ownTouched.has(entry)) ownTouched.set(entry, matches === 0 ? entry.weight - weight : 0);
  }

  #pad(touched: Unmatched, isLeft: boolean, output: Change[], transaction: Transaction): void {
    for (const [entry, before] of touched) {
      const weight = unmatched(entry) - before;
      if (weight !== 0) emit(output, this.#padded(entry.row, isLeft), weight, transaction);
    }
    touched.clear();
  }

  #padded(row: Row, isLeft: boolean): Row {
    return isLeft ? this.#combine(row, undefined) : this.#combine(undefined, row);
  }

  #combine(left: Row | undefined, right: Row | undefined): Row {
    const { fromLeft, fromRight } = this.#shape;
    const row = new Array<Value>(fromLeft.length + fromRight.length);
    let to = 0;
    for (const at of fromLeft) row[to++] = left ? (left[at] as Value) : null;
    for (const at of fromRight) row[to++] = right ? (right[at] as Value) : null;
    return row;
  }
}

/** A condition on a pair of rows whose keys are equal. */
export type PairTest = (left: Row, right: Row) => boolean;

/** One input of a join, with its rows by key. */
export class JoinSide {
  readonly input: Operator;
  readonly key: readonly number[];
  readonly index: RowIndex;
  readonly #strict: readonly number[];

  /** `strict` are the positions of the key that are compared by `=`, under which NULL matches nothing. */
  constructor(input: Operator, key: readonly number[], strict: readonly number[]) {
    this.input = input;
    this.key = key;
    this.index = new RowIndex(key);
    this.#strict = strict;
  }

  /** A row that cannot match is kept out of the index. */
  canMatch(row: Row): boolean {
    for (const at of this.#strict) if (row[at] === null) return false;
    return true;
  }
}

/** Keeps the left rows that have a match, or those that have none, or all of them with a column that says which. */
export type SemiJoinType = "semi" | "anti" | "mark";

/**
 * EXISTS. Left rows leave under the old right side and arrive under the new one; in between, those that stay follow
 * the right's change. With no test beside the keys, they are looked at only when a key's first row comes or its last goes.
 */
export class SemiJoin implements Operator {
  readonly inputs: readonly [Operator, Operator];
  readonly #left: JoinSide;
  readonly #right: JoinSide;
  readonly #type: SemiJoinType;
  readonly #test: PairTest | undefined;

  constructor(left: JoinSide, right: JoinSide, type: SemiJoinType, test: PairTest | undefined) {
    this.inputs = [left.input, right.input];
    this.#left = left;
    this.#right = right;
    this.#type = type;
    this.#test = test;
  }

  get isMonotonic(): boolean {
    return this.#type === "semi";
  }

  get bytes(): number {
    return this.#left.index.bytes + this.#right.index.bytes;
  }

  step(transaction: Transaction): readonly Change[] {
    const lefts = this.#left.input.step(transaction);
    const rights = this.#right.input.step(transaction);
    const output: Change[] = [];
    for (const change of lefts) if (change.weight < 0) this.#applyLeft(change, output, transaction);
    if (rights.length > 0) {
      const matchedBefore = new Map<Entry, boolean>();
      // Additions first, so that updating a key's only row never empties the key.
      for (const change of rights) if (change.weight > 0) this.#applyRight(change, matchedBefore, transaction);
      for (const change of rights) if (change.weight < 0) this.#applyRight(change, matchedBefore, transaction);
      for (const [{ row, weight, matches }, matched] of matchedBefore) {
        if (matched === matches > 0) continue;
        this.#emit(row, -weight, matched, output, transaction);
        this.#emit(row, weight, !matched, output, transaction);
      }
    }
    for (const change of lefts) if (change.weight > 0) this.#applyLeft(change, output, transaction);
    return output;
  }

  #applyLeft({ row, weight }: Change, output: Change[], transaction: Transaction): void {
    const entry = this.#left.canMatch(row) ? this.#left.index.add(row, weight) : undefined;
    if (entry?.weight === weight) entry.matches = this.#matchesOf(row, transaction);
    this.#emit(row, weight, entry !== undefined && entry.matches > 0, output, transaction);
  }

  /** The number of distinct right rows that match. With no test, 1 if there is any. */
  #matchesOf(row: Row, transaction: Transaction): number {
    const test = this.#test;
    if (!test) return Number(this.#right.index.has(row, this.#left.key));
    const candidates = this.#right.index.matching(row, this.#left.key);
    countPairs(candidates.length, transaction);
    return candidates.filter((other) => test(row, other.row)).length;
  }

  #applyRight({ row, weight }: Change, matchedBefore: Map<Entry, boolean>, transaction: Transaction): void {
    if (!this.#right.canMatch(row)) return;
    const after = this.#right.index.add(row, weight).weight;
    // With no test, the right's rows are nothing but their keys.
    if (after !== 0 && after !== weight) return;
    const candidates = this.#left.index.matching(row, this.#right.key);
    countPairs(candidates.length, transaction);
    for (const entry of candidates) {
      if (this.#test && !this.#test(entry.row, row)) continue;
      if (!matchedBefore.has(entry)) matchedBefore.set(entry, entry.matches > 0);
      entry.matches += Math.sign(weight);
    }
  }

  #emit(row: Row, weight: number, matched: boolean, output: Change[], transaction: Transaction): void {
    if (this.#type === "mark") emit(output, appended(row, matched), weight, transaction);
    else if (matched === (this.#type === "semi")) emit(output, row, weight, transaction);
  }
}
