import { type Change, consolidate, pick } from "../../values/index.js";
import { type Evaluator, evaluateAll } from "../expressions/evaluator.js";
import { NO_CHANGES, type Operator, reserveRows, type Transaction } from "./operator.js";

/** Some columns of a table. An update of the others cancels out here. */
export class Scan implements Operator {
  readonly inputs = [];
  readonly bytes = 0;
  readonly #table: number;
  readonly #positions: readonly number[] | undefined;

  /** With no `positions`, the table's own rows are passed on. */
  constructor(table: number, positions: readonly number[] | undefined) {
    this.#table = table;
    this.#positions = positions;
  }

  step(transaction: Transaction): readonly Change[] {
    const whole = transaction.changes[this.#table];
    if (!whole || whole.length === 0) return NO_CHANGES;
    const positions = this.#positions;
    if (positions) reserveRows(whole.length, positions.length, transaction);
    const narrow = positions ? whole.map(({ row, weight }) => ({ row: pick(row, positions), weight })) : whole;
    const sign = (narrow[0] as Change).weight;
    return narrow.every(({ weight }) => weight * sign > 0) ? narrow : consolidate(narrow);
  }
}

/** VALUES: its rows arrive with the first transaction. */
export class Constant implements Operator {
  readonly inputs = [];
  readonly bytes = 0;
  #pending: readonly (readonly Evaluator[])[] | undefined;

  constructor(rows: readonly (readonly Evaluator[])[]) {
    this.#pending = rows;
  }

  step(): readonly Change[] {
    const rows = this.#pending;
    this.#pending = undefined;
    return rows?.map((values) => ({ row: evaluateAll(values, []), weight: 1 })) ?? NO_CHANGES;
  }
}
