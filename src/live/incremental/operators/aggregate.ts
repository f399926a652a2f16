import type { Change, Int, Row } from "../../values/index.js";
import { Groups } from "../aggregates/groups.js";
import type { Measure } from "../aggregates/measures.js";
import { type Evaluator, evaluateAll } from "../expressions/evaluator.js";
import { type EventClock, OpenWindows } from "../state/open-windows.js";
import { NO_CHANGES, type Operator, type Transaction } from "./operator.js";

/** GROUP BY, and with no measures DISTINCT. A group that changes gives its old row as deleted and its new one as added. */
export class Aggregate implements Operator {
  readonly inputs: readonly [Operator];
  readonly #key: readonly Evaluator[];
  readonly #groups: Groups;

  constructor(input: Operator, key: readonly Evaluator[], measures: readonly Measure[]) {
    this.inputs = [input];
    this.#key = key;
    this.#groups = new Groups(measures);
    if (key.length === 0) this.#groups.touch([]);
  }

  get bytes(): number {
    return this.#groups.bytes;
  }

  step(transaction: Transaction): readonly Change[] {
    for (const change of this.inputs[0].step(transaction)) this.#groups.add(evaluateAll(this.#key, change.row), change);
    const output: Change[] = [];
    if (!transaction.partial) this.#groups.flush(output);
    return output;
  }
}

export interface WindowGrouping {
  readonly key: readonly Evaluator[];
  readonly measures: readonly Measure[];
  readonly clock: EventClock;
  readonly emitOnClose: boolean;
  /** The end of the window that a group's key names. */
  endOf(key: Row): Int;
}

/** GROUP BY a window. When one closes, its rows are final: its groups are forgotten, and later changes are ignored. */
export class WindowAggregate implements Operator {
  readonly inputs: readonly [Operator];
  readonly #grouping: WindowGrouping;
  readonly #touched = new Set<Groups>();
  readonly #open: OpenWindows<Groups>;
  #groupBytes = 0;

  constructor(input: Operator, grouping: WindowGrouping) {
    this.inputs = [input];
    this.#grouping = grouping;
    this.#open = new OpenWindows(grouping.clock, () => new Groups(grouping.measures));
  }

  get bytes(): number {
    return this.#groupBytes + this.#open.bytes;
  }

  step(transaction: Transaction): readonly Change[] {
    const touched = this.#touched;
    for (const change of this.inputs[0].step(transaction)) {
      const key = evaluateAll(this.#grouping.key, change.row);
      const groups = this.#open.at(this.#grouping.endOf(key));
      if (!groups) continue;
      this.#groupBytes += groups.add(key, change);
      touched.add(groups);
    }

    if (transaction.partial) return NO_CHANGES;

    const { emitOnClose } = this.#grouping;
    const output: Change[] = [];
    for (const groups of touched) {
      this.#groupBytes -= groups.bytes;
      groups.flush(emitOnClose ? [] : output);
      this.#groupBytes += groups.bytes;
    }
    touched.clear();
    for (const groups of this.#open.popClosed()) {
      this.#groupBytes -= groups.bytes;
      if (emitOnClose) for (const row of groups.rows()) output.push({ row, weight: 1 });
    }
    return output;
  }
}
