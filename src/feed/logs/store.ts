import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Progress } from "../../store/backlog.js";
import type { Store, StoredTrigger } from "../../store/store.js";
import { abortable, untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import type { Delta } from "../delta.js";
import type { DeltaLog, LogReader } from "./log.js";

/**
 * A trigger's deltas in the SQL store. A poll appends one in the transaction that moves its baseline, maybe in another
 * process, and `update` then tells this log.
 *
 * Overflow: the deltas that no reader has seen are merged into their net change, so polls never wait for a reader.
 */
export class StoreLog implements DeltaLog {
  /** The store may not have it yet. */
  acknowledged: number;
  readonly #store: Store;
  readonly #number: number;
  readonly #readers = new Set<LogReader>();
  readonly #writing = new Semaphore(1);
  #version: number;
  #last: number;
  #sent: number;
  #storedAcknowledged: number;

  constructor(store: Store, trigger: StoredTrigger) {
    this.#store = store;
    this.#number = trigger.number;
    this.#version = trigger.version;
    this.#last = trigger.last_seq;
    this.#sent = trigger.sent_seq;
    this.acknowledged = this.#storedAcknowledged = trigger.acknowledged_seq;
  }

  /** Counts the commits of the baseline. */
  get version(): number {
    return this.#version;
  }

  get last(): number {
    return this.#last;
  }

  /** The last delta that may have reached a reader. */
  get sent(): number {
    return this.#sent;
  }

  get backlog(): number {
    return Math.max(0, this.#last - this.acknowledged);
  }

  /** Applies what was read from the store or committed to it, and wakes the readers. */
  update({ version, last, sent, acknowledged }: Progress): void {
    // A merge lowers the last number, but a report that comes late must not.
    this.#last = version >= this.#version ? last : Math.max(this.#last, last);
    this.#version = Math.max(this.#version, version);
    this.#sent = Math.max(this.#sent, sent);
    this.#storedAcknowledged = Math.max(this.#storedAcknowledged, acknowledged);
    this.acknowledged = Math.max(this.acknowledged, acknowledged);
    this.#wake();
  }

  /** Gives one delta at most, which the store marks as sent and never merges from then on. */
  read(seq: number, _limit: number, signal: AbortSignal): readonly Delta[] | Promise<readonly Delta[]> {
    const after = Math.max(seq, this.acknowledged);
    return after < this.#last ? this.#readAfter(after, signal) : [];
  }

  /** Acknowledgements that arrive during a write share the next one. */
  async acknowledge(seq: number): Promise<void> {
    if (seq > this.#sent) {
      throw new RpcError(ErrorCode.invalidParams, `delta ${seq} has not been sent; the last one sent is ${this.#sent}`);
    }
    this.acknowledged = Math.max(this.acknowledged, seq);
    this.#wake();
    await this.#writing.use(async () => {
      if (seq <= this.#storedAcknowledged) return;
      const { acknowledged } = this;
      await this.#store.acknowledge(this.#number, acknowledged);
      this.#storedAcknowledged = Math.max(this.#storedAcknowledged, acknowledged);
    });
  }

  /** Stores an acknowledgement whose write failed. */
  retryAcknowledgement(): void {
    if (this.acknowledged > this.#storedAcknowledged) this.acknowledge(this.acknowledged).catch(() => {});
  }

  subscribe(reader: LogReader): void {
    this.#readers.add(reader);
  }

  unsubscribe(reader: LogReader): void {
    this.#readers.delete(reader);
  }

  #wake(): void {
    for (const reader of this.#readers) reader.wake();
  }

  async #readAfter(seq: number, signal: AbortSignal): Promise<Delta[]> {
    const head = await untilAborted(this.#store.dispatchDelta(this.#number, seq), signal);
    if (!head) return [];
    this.#sent = Math.max(this.#sent, head.seq);
    const parts = (signal: AbortSignal) => abortable(this.#store.readDelta(head), signal);
    return [{ seq: head.seq, time: new Date(head.polled_at), initial: head.initial === 1, parts }];
  }
}
