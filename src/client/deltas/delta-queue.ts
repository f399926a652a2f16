import { NEVER } from "../../util/abort.js";
import { Signal } from "../../util/signal.js";
import { type Delta, RowBag } from "./delta.js";

/** Node's timers reach no further. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** A delta, or a failure that the query outlives. */
export type Outcome = Delta | Error;

/** How a query ended. It has no `error` if the application closed it or its client. */
export type End = Readonly<{ error?: unknown }>;

const rowsIn = (outcome: Outcome) => (outcome instanceof Error ? 0 : outcome.added.length + outcome.deleted.length);

/**
 * The outcomes that wait for the application, in order. Past a limit, further deltas are merged into their net effect,
 * which is never larger than two results of the query, and of further errors only the last is kept. Numbered deltas are
 * never merged, since each is acknowledged: the server sends at most 100 ahead.
 */
export class DeltaQueue {
  readonly #maxOutcomes: number;
  readonly #maxRows: number;
  readonly #changed = new Signal();
  readonly #outcomes: Outcome[] = [];
  #rows = 0;
  #head: Outcome | undefined;
  #overflow: { readonly net: RowBag; timestamp: string; error?: Error } | undefined;
  #end: End | undefined;

  constructor(maxOutcomes: number, maxRows: number) {
    this.#maxOutcomes = maxOutcomes;
    this.#maxRows = maxRows;
  }

  /** Set once it is closed and empty. */
  get end(): End | undefined {
    return this.peek() ? undefined : this.#end;
  }

  push(outcome: Outcome): void {
    const fits = !this.#overflow && this.#outcomes.length < this.#maxOutcomes && this.#rows < this.#maxRows;
    if (fits || (!(outcome instanceof Error) && outcome.seq !== undefined)) this.#append(outcome);
    else {
      this.#overflow ??= { net: new RowBag(), timestamp: "" };
      if (outcome instanceof Error) this.#overflow.error = outcome;
      else {
        this.#overflow.net.apply(outcome);
        this.#overflow.timestamp = outcome.timestamp;
      }
    }
    this.#changed.notify();
  }

  /** The next outcome, which stays in the queue but no longer counts against its limits. */
  peek(): Outcome | undefined {
    if (this.#head) return this.#head;
    if (this.#outcomes.length === 0 && this.#overflow) {
      const { net, timestamp, error } = this.#overflow;
      this.#overflow = undefined;
      for (const outcome of [net.toDelta(timestamp), error]) if (outcome) this.#append(outcome);
    }
    this.#head = this.#outcomes.shift();
    if (this.#head) this.#rows -= rowsIn(this.#head);
    return this.#head;
  }

  shift(): Outcome | undefined {
    const next = this.peek();
    this.#head = undefined;
    return next;
  }

  /** Resolves once there is an outcome or an end, or after `ms`. It may resolve sooner, so call it in a loop. */
  async wait(signal = NEVER, ms = Number.POSITIVE_INFINITY): Promise<void> {
    if (this.peek() || this.#end) return;
    const wake = () => this.#changed.notify();
    const timer = Number.isFinite(ms) ? setTimeout(wake, Math.min(ms, MAX_TIMER_MS)) : undefined;
    await this.#changed.wait(signal).finally(() => clearTimeout(timer));
  }

  /** Nothing more will be pushed. The first `end` holds. With `discard`, what is waiting is dropped. */
  close(end: End, discard: boolean): void {
    if (discard) {
      this.#outcomes.length = 0;
      this.#head = this.#overflow = undefined;
    }
    this.#end ??= end;
    this.#changed.notify();
  }

  #append(outcome: Outcome): void {
    this.#outcomes.push(outcome);
    this.#rows += rowsIn(outcome);
  }
}
