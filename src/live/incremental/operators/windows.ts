import { isInfinite } from "../../values/calendar.js";
import { appended, type Change, type Row } from "../../values/index.js";
import { add, type Int, subtract } from "../../values/int.js";
import { EvaluationError } from "../dataflow.js";
import type { Evaluator } from "../expressions/evaluator.js";
import { bucketStart } from "../expressions/time.js";
import { type EventClock, OpenWindows } from "../state/open-windows.js";
import { RowIndex } from "../state/row-index.js";
import { checkSize, emit, type Operator, type Transaction } from "./operator.js";

export interface WindowShape {
  readonly time: Evaluator;
  /** Both in microseconds. They are equal for tumbling windows. */
  readonly slide: number;
  readonly size: number;
  /** With none, no window closes. */
  readonly clock: EventClock | undefined;
  /** Whether to delete a window's rows when it closes, so that the joins above forget them. */
  readonly retracts: boolean;
}

/** TUMBLE and HOP: each row once for each open window that holds its time, with the window's start after it. */
export class Windows implements Operator {
  readonly inputs: readonly [Operator];
  dropped = 0;
  #rowBytes = 0;
  readonly #shape: WindowShape;
  readonly #emitted: OpenWindows<RowIndex> | undefined;

  constructor(input: Operator, shape: WindowShape) {
    this.inputs = [input];
    this.#shape = shape;
    this.#emitted = shape.clock && shape.retracts ? new OpenWindows(shape.clock, () => new RowIndex([])) : undefined;
  }

  get bytes(): number {
    return this.#rowBytes + (this.#emitted?.bytes ?? 0);
  }

  /** The most windows that one row is in. */
  get overlap(): number {
    return Math.ceil(this.#shape.size / this.#shape.slide);
  }

  step(transaction: Transaction): readonly Change[] {
    const { time, slide, size, clock } = this.#shape;
    const watermark = clock?.watermark ?? -Infinity;
    const output: Change[] = [];
    for (const { row, weight } of this.inputs[0].step(transaction)) {
      const at = time(row) as Int | null;
      if (at === null) continue;
      if (isInfinite(at)) throw new EvaluationError("an infinite time is in no window");
      const latest = bucketStart(at, slide);
      if (weight > 0 && add(latest, size) > at && add(latest, size) <= watermark) this.dropped += weight;
      for (let start = latest, end = add(start, size); end > at && end > watermark; end = add(start, size)) {
        const placed = appended(row, start);
        emit(output, placed, weight, transaction);
        this.#remember(placed, weight, end);
        checkSize(output.length, transaction);
        start = subtract(start, slide);
      }
    }
    for (const rows of this.#emitted?.popClosed() ?? []) {
      this.#rowBytes -= rows.bytes;
      for (const { row, weight } of rows.matching([], [])) emit(output, row, -weight, transaction);
    }
    return output;
  }

  #remember(row: Row, weight: number, end: Int): void {
    const rows = this.#emitted?.at(end);
    if (!rows) return;
    this.#rowBytes -= rows.bytes;
    rows.add(row, weight);
    this.#rowBytes += rows.bytes;
  }
}
