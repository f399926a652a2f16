import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { MemoryLimitError, megabytes, reserve } from "../../memory.js";
import { bytesOfArray, CHANGE_BYTES, type Change, type Row } from "../../values/index.js";

export interface Transaction {
  /** By the table's place in the plan. */
  readonly changes: readonly (readonly Change[] | undefined)[];
  /** The most rows that an operator may give. */
  readonly maxRows: number;
  /** The most memory that those rows may take. */
  readonly outputBytes: number;
  /** More of the transaction follows in another step, so groups are incomplete. */
  readonly partial: boolean;
  /** How many pairs of rows the joins have tested so far. */
  pairs: number;
}

/**
 * A relation that follows its inputs. Each `step` steps each input once.
 *
 * What it returns need not be net, but every deleted row was in the relation before, and every added row is in it
 * after. So no expression ever sees a row that exists in neither state, on which it might fail.
 *
 * An operator accounts for the rows that it makes with `emit` or `reserveRows`, and for its state with `reserve`.
 */
export interface Operator {
  readonly inputs: readonly Operator[];
  /** Roughly the memory that it holds, without that of its inputs. */
  readonly bytes: number;
  step(transaction: Transaction): readonly Change[];
}

export const NO_CHANGES: readonly Change[] = [];

/** A test that fails gives no row, but takes time, and nothing else runs meanwhile. */
const PAIRS_PER_ROW = 10;

export function countPairs(pairs: number, transaction: Transaction): void {
  transaction.pairs += pairs;
  const max = PAIRS_PER_ROW * transaction.maxRows;
  if (transaction.pairs <= max) return;
  throw new RpcError(
    ErrorCode.limit,
    `a live query has to compare over ${max} pairs of rows at once; join on an equality`,
  );
}

export function checkSize(rows: number, { maxRows }: Pick<Transaction, "maxRows">): void {
  if (rows <= maxRows) return;
  throw new RpcError(ErrorCode.limit, `one transaction gives rise to over ${maxRows} rows in a live query`);
}

/** Before an operator makes `count` changes with new rows of `width` values. */
export function reserveRows(count: number, width: number, transaction: Transaction): void {
  const bytes = count * (CHANGE_BYTES + bytesOfArray(width));
  checkOutput(bytes, transaction);
  reserve(bytes);
}

/** Appends a new row to an output whose length is not known beforehand. */
export function emit(output: Change[], row: Row, weight: number, transaction: Transaction): void {
  const bytes = CHANGE_BYTES + bytesOfArray(row.length);
  checkOutput(bytes * output.push({ row, weight }), transaction);
  reserve(bytes);
}

export function checkOutput(bytes: number, { outputBytes }: Pick<Transaction, "outputBytes">): void {
  if (bytes <= outputBytes) return;
  throw new MemoryLimitError(
    `one transaction gives rise to over ${megabytes(outputBytes)} of rows in a live query; write or select less at once, or raise --live-memory`,
  );
}

/** Lets a fixed number of operators read one input, which is still stepped once. */
export class Shared implements Operator {
  readonly inputs: readonly [Operator];
  readonly bytes = 0;
  readonly #readers: number;
  #served = 0;
  #changes = NO_CHANGES;

  constructor(input: Operator, readers: number) {
    this.inputs = [input];
    this.#readers = readers;
  }

  step(transaction: Transaction): readonly Change[] {
    const changes = this.#served === 0 ? this.inputs[0].step(transaction) : this.#changes;
    this.#served = (this.#served + 1) % this.#readers;
    this.#changes = this.#served === 0 ? NO_CHANGES : changes;
    return changes;
  }
}
