import { parseJson, stringifyJson } from "../../protocol/json.js";
import type { Row } from "../results/rows.js";

export interface Delta {
  readonly added: Row[];
  readonly deleted: Row[];
}

/** What one poll has to tell its handlers. */
export type Outcome = Delta | Error;

const MAX_OUTCOMES = 1000;
const MAX_ROWS = 100_000;

const sizeOf = (outcome: Outcome) => (outcome instanceof Error ? 0 : outcome.added.length + outcome.deleted.length);

/**
 * The outcomes that wait for a slow handler, in order. Past a limit, further deltas are merged into their net effect,
 * which is never larger than two results of the query, and of further errors only the last is kept.
 */
export class Backlog {
  readonly #outcomes: Outcome[] = [];
  #rows = 0;
  #net: Map<string, number> | undefined;
  #lastError: Error | undefined;
  readonly #maxOutcomes: number;
  readonly #maxRows: number;

  constructor(maxOutcomes = MAX_OUTCOMES, maxRows = MAX_ROWS) {
    this.#maxOutcomes = maxOutcomes;
    this.#maxRows = maxRows;
  }

  push(outcome: Outcome): void {
    const overflowing = this.#net !== undefined || this.#lastError !== undefined;
    if (!overflowing && this.#outcomes.length < this.#maxOutcomes && this.#rows < this.#maxRows) {
      this.#outcomes.push(outcome);
      this.#rows += sizeOf(outcome);
    } else if (outcome instanceof Error) {
      this.#lastError = outcome;
    } else {
      this.#net ??= new Map();
      count(this.#net, outcome.deleted, -1);
      count(this.#net, outcome.added, 1);
    }
  }

  shift(): Outcome | undefined {
    if (this.#outcomes.length === 0) this.#takeOverflow();
    const outcome = this.#outcomes.shift();
    if (outcome) this.#rows -= sizeOf(outcome);
    return outcome;
  }

  #takeOverflow(): void {
    const [net, error] = [this.#net, this.#lastError];
    this.#net = this.#lastError = undefined;
    if (net && net.size > 0) {
      const delta: Delta = { added: [], deleted: [] };
      for (const [text, weight] of net) {
        const rows = weight > 0 ? delta.added : delta.deleted;
        for (let left = Math.abs(weight); left > 0; left--) rows.push(parseJson(text) as Row);
      }
      this.#outcomes.push(delta);
      this.#rows += sizeOf(delta);
    }
    if (error) this.#outcomes.push(error);
  }
}

/** The rows are still in the wire's spelling, so their JSON tells any two different ones apart. */
function count(net: Map<string, number>, rows: readonly Row[], sign: number): void {
  for (const row of rows) {
    const text = stringifyJson(row);
    const weight = (net.get(text) ?? 0) + sign;
    if (weight === 0) net.delete(text);
    else net.set(text, weight);
  }
}
