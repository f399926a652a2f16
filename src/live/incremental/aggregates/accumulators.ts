import { bytesOfValue, compareValues, type Value } from "../../values/index.js";
import { add, type Int, multiply } from "../../values/int.js";
import { EvaluationError } from "../dataflow.js";
import { SortedBag } from "../state/sorted-bag.js";
import { ExactSum, nearestRatio, UNIT_BITS, unitsOf } from "./exact-sum.js";

/** One aggregate of one group. It is given no NULLs, and its result depends only on the bag of values. */
export interface Accumulator {
  readonly bytes: number;
  add(value: Value, weight: number): void;
  result(): Value;
}

export class Count implements Accumulator {
  readonly bytes = 48;
  #count = 0;

  add(_: Value, weight: number): void {
    this.#count += weight;
  }

  result(): Value {
    return this.#count;
  }
}

/** Over integers, the digits of decimals, or booleans as 0 and 1. */
export class IntSum implements Accumulator {
  readonly bytes = 72;
  readonly #finish: (sum: Int, count: number) => Value;
  #sum: Int = 0;
  #count = 0;

  constructor(finish: (sum: Int, count: number) => Value) {
    this.#finish = finish;
  }

  add(value: Value, weight: number): void {
    this.#sum = add(this.#sum, multiply(typeof value === "boolean" ? Number(value) : (value as Int), weight));
    this.#count += weight;
  }

  result(): Value {
    return this.#count === 0 ? null : this.#finish(this.#sum, this.#count);
  }
}

export function ratio(a: Int, b: Int): number {
  return typeof a === "number" && typeof b === "number" ? a / b : nearestRatio(BigInt(a), BigInt(b));
}

export class FloatSum implements Accumulator {
  readonly bytes = 300;
  readonly #averages: boolean;
  readonly #sum = new ExactSum();
  #count = 0;

  constructor(averages: boolean) {
    this.#averages = averages;
  }

  add(value: Value, weight: number): void {
    this.#sum.add(value as number, weight);
    this.#count += weight;
  }

  result(): Value {
    if (this.#count === 0) return null;
    return this.#averages ? this.#sum.value / this.#count + 0 : this.#sum.value;
  }
}

/** MIN or MAX. It keeps every value, since any may be next once the extreme one is deleted. */
export class MinMax implements Accumulator {
  readonly #end: "first" | "last";
  readonly #values = new SortedBag(compareValues, bytesOfValue);

  constructor(end: "first" | "last") {
    this.#end = end;
  }

  get bytes(): number {
    return this.#values.bytes;
  }

  add(value: Value, weight: number): void {
    this.#values.add(value, weight);
  }

  result(): Value {
    return this.#values[this.#end] ?? null;
  }
}

/** Passes each distinct value to another accumulator once. */
export class Distinct implements Accumulator {
  readonly #inner: Accumulator;
  readonly #values = new SortedBag(compareValues, bytesOfValue);

  constructor(inner: Accumulator) {
    this.#inner = inner;
  }

  get bytes(): number {
    return this.#values.bytes + this.#inner.bytes;
  }

  add(value: Value, weight: number): void {
    const count = this.#values.add(value, weight);
    if (count === 0 || count === weight) this.#inner.add(value, Math.sign(weight));
  }

  result(): Value {
    return this.#inner.result();
  }
}

/** A variance or standard deviation, from the exact sums of the values and of their squares. */
export class Variance implements Accumulator {
  readonly bytes = 600;
  readonly #ofSample: boolean;
  readonly #root: boolean;
  #count = 0;
  #notFinite = 0;
  #sum = 0n;
  #squares = 0n;

  constructor(ofSample: boolean, root: boolean) {
    this.#ofSample = ofSample;
    this.#root = root;
  }

  add(value: Value, weight: number): void {
    this.#count += weight;
    if (Number.isFinite(value)) {
      const units = unitsOf(value as number);
      this.#sum += units * BigInt(weight);
      this.#squares += units * units * BigInt(weight);
    } else this.#notFinite += weight;
  }

  result(): Value {
    if (this.#count <= 1) return this.#count === 0 || this.#ofSample ? null : 0;
    const count = BigInt(this.#count);
    const divisor = (count * (this.#ofSample ? count - 1n : count)) << (2n * UNIT_BITS);
    const variance = nearestRatio(count * this.#squares - this.#sum * this.#sum, divisor);
    if (this.#notFinite > 0 || variance === Infinity) throw new EvaluationError("a variance is out of range");
    return this.#root ? Math.sqrt(variance) : variance;
  }
}
