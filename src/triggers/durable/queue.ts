import type { NumberedDelta } from "../../feed/feed.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Progress } from "../../store/backlog.js";
import type { Store, StoredTrigger } from "../../store/store.js";
import { untilAborted } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import { Semaphore } from "../../util/semaphore.js";
import { Signal } from "../../util/signal.js";

/** The waits of a reader while the store is away. */
export const storeBackoff = () => new Backoff(250, 10_000);

/** A trigger's stored deltas, and what this server knows of how far they have got. */
export class DeltaQueue {
  /** Rings when there may be more to send. */
  readonly bell = new Signal();
  /** The reader has acknowledged up to here, though the store may not know yet. */
  handled: number;
  readonly #store: Store;
  readonly #number: number;
  readonly #acknowledging = new Semaphore(1);
  #version: number;
  #last: number;
  #sent: number;
  #acknowledged: number;

  constructor(store: Store, trigger: StoredTrigger) {
    this.#store = store;
    this.#number = trigger.number;
    this.#version = trigger.version;
    this.#last = trigger.last_seq;
    this.#sent = trigger.sent_seq;
    this.handled = this.#acknowledged = trigger.acknowledged_seq;
  }

  get hasBaseline(): boolean {
    return this.#version > 0;
  }

  get backlog(): number {
    return Math.max(0, this.#last - this.handled);
  }

  /** The last delta that may have reached a reader. */
  get sent(): number {
    return this.#sent;
  }

  /** Takes in what a poll read from the store, or committed. Returns whether there was a commit that it did not know of. */
  learn({ version, last, sent, acknowledged }: Progress): boolean {
    const moved = version > this.#version || last > this.#last;
    // A merge lowers it, but news that comes late must not.
    this.#last = version >= this.#version ? last : Math.max(this.#last, last);
    this.#version = Math.max(this.#version, version);
    this.#sent = Math.max(this.#sent, sent);
    this.#acknowledged = Math.max(this.#acknowledged, acknowledged);
    this.handled = Math.max(this.handled, acknowledged);
    this.bell.notify();
    return moved;
  }

  /** The first unacknowledged delta after `seq`, if there is one. */
  async take(seq: number, signal: AbortSignal): Promise<NumberedDelta | undefined> {
    const after = Math.max(seq, this.handled);
    if (after >= this.#last) return undefined;
    const head = await untilAborted(this.#store.takeDelta(this.#number, after), signal);
    if (!head) return undefined;
    this.#sent = Math.max(this.#sent, head.seq);
    const store = this.#store;
    return {
      seq: head.seq,
      time: new Date(head.polled_at),
      initial: head.initial === 1,
      added: head.added,
      deleted: head.deleted,
      parts: (signal) => abortable(store.deltaRows(head), signal),
    };
  }

  /** Those that arrive during a write share the next one. */
  async acknowledge(seq: number): Promise<void> {
    if (seq > this.#sent) {
      throw new RpcError(ErrorCode.invalidParams, `delta ${seq} has not been sent; the last one sent is ${this.#sent}`);
    }
    this.handled = Math.max(this.handled, seq);
    this.bell.notify();
    await this.#acknowledging.use(async () => {
      if (seq <= this.#acknowledged) return;
      const { handled } = this;
      await this.#store.acknowledge(this.#number, handled);
      this.#acknowledged = Math.max(this.#acknowledged, handled);
    });
  }

  /** Stores an acknowledgement whose write failed. */
  settle(): void {
    if (this.handled > this.#acknowledged) this.acknowledge(this.handled).catch(() => {});
  }
}

/** For reads that hold nothing between their items. */
export async function* abortable<T>(items: AsyncIterable<T>, signal: AbortSignal): AsyncGenerator<T> {
  const iterator = items[Symbol.asyncIterator]();
  for (;;) {
    signal.throwIfAborted();
    const next = await untilAborted(iterator.next(), signal);
    if (next.done) return;
    yield next.value;
  }
}
