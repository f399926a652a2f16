import { reserve } from "../../memory.js";
import { appended, bytesOfValue, CHANGE_BYTES, type Change, type Value } from "../../values/index.js";
import { type Evaluator, evaluateAll, type Predicate } from "../expressions/evaluator.js";
import { checkOutput, checkSize, type Operator, reserveRows, type Transaction } from "./operator.js";

/** Δσ(A) = σ(ΔA) */
export class Filter implements Operator {
  readonly inputs: readonly [Operator];
  readonly bytes = 0;
  readonly #passes: Predicate;

  constructor(input: Operator, passes: Predicate) {
    this.inputs = [input];
    this.#passes = passes;
  }

  step(transaction: Transaction): readonly Change[] {
    return this.inputs[0].step(transaction).filter(({ row }) => this.#passes(row));
  }
}

/** Δπ(A) = π(ΔA) */
export class Project implements Operator {
  readonly inputs: readonly [Operator];
  readonly bytes = 0;
  readonly #columns: readonly Evaluator[];
  readonly #computed: readonly number[];

  /** `computed` are the positions of the columns whose values are new, and not shared with the input. */
  constructor(input: Operator, columns: readonly Evaluator[], computed: readonly number[]) {
    this.inputs = [input];
    this.#columns = columns;
    this.#computed = computed;
  }

  step(transaction: Transaction): readonly Change[] {
    const changes = this.inputs[0].step(transaction);
    reserveRows(changes.length, this.#columns.length, transaction);
    let bytes = 0;
    return changes.map((change) => {
      const row = evaluateAll(this.#columns, change.row);
      for (const at of this.#computed) bytes = reserveValue(row[at] as Value, bytes, transaction);
      return { row, weight: change.weight };
    });
  }
}

/** UNION ALL: Δ(A + B) = ΔA + ΔB */
export class Union implements Operator {
  readonly inputs: readonly Operator[];
  readonly bytes = 0;

  constructor(inputs: readonly Operator[]) {
    this.inputs = inputs;
  }

  step(transaction: Transaction): readonly Change[] {
    const output: Change[] = [];
    for (const input of this.inputs) {
      const changes = input.step(transaction);
      checkOutput(CHANGE_BYTES * (output.length + changes.length), transaction);
      reserve(CHANGE_BYTES * changes.length);
      for (const change of changes) output.push(change);
    }
    return output;
  }
}

/** Each row once for each element of a list that is written out, with the element after it. */
export class Unnest implements Operator {
  readonly inputs: readonly [Operator];
  readonly bytes = 0;
  readonly #elements: readonly Evaluator[];

  constructor(input: Operator, elements: readonly Evaluator[]) {
    this.inputs = [input];
    this.#elements = elements;
  }

  step(transaction: Transaction): readonly Change[] {
    const changes = this.inputs[0].step(transaction);
    const count = changes.length * this.#elements.length;
    checkSize(count, transaction);
    reserveRows(count, (changes[0]?.row.length ?? 0) + 1, transaction);
    let bytes = 0;
    return changes.flatMap(({ row, weight }) =>
      this.#elements.map((element) => {
        const value = element(row);
        bytes = reserveValue(value, bytes, transaction);
        return { row: appended(row, value), weight };
      }),
    );
  }
}

/** Accounts for a new value in an output whose new values take `bytes` so far. Returns the new total. */
function reserveValue(value: Value, bytes: number, transaction: Transaction): number {
  const more = bytesOfValue(value);
  checkOutput(bytes + more, transaction);
  reserve(more);
  return bytes + more;
}
