import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import { linkedController, untilAborted } from "../util/abort.js";
import { Backoff } from "../util/backoff.js";
import { type Consumer, type Delivery, DeliveryError } from "./consumers/consumer.js";
import type { Delta } from "./delta.js";
import type { DeltaLog, LogReader, Numbered } from "./logs/log.js";

const FIRST_RETRY_MS = 250;
/** The longest wait for a receiver, and for anything else, such as a store that is away. */
const MAX_RECEIVER_RETRY_MS = 60_000;
const MAX_RETRY_MS = 10_000;

/** Undefined if the work is done already. */
type Step = Promise<void> | undefined;

export interface PumpOptions {
  /** Stops the pump, in the place of `close`. */
  readonly signal?: AbortSignal;
  /** Gets each failure, before the retry. Without it the pump does not retry, and `flush` rejects instead. */
  onError?(error: unknown, isNew: boolean): unknown;
  /** Why nothing may be sent now, if so. It is asked before each attempt. */
  obstacle?(): RpcError | undefined;
}

/**
 * Moves a log's entries to a consumer: in order, at least once, and each acknowledged only after it is delivered. It
 * never gives an entry up, since the later ones mean nothing without it. While idle it holds no timer and no promise.
 */
export class Pump<Entry extends Numbered = Delta> implements LogReader, Delivery {
  /** Why the last attempt failed, until one succeeds. */
  problem: string | undefined;
  readonly signal: AbortSignal;
  readonly #controller: AbortController | undefined;
  readonly #log: DeltaLog<Entry>;
  readonly #consumer: Consumer<Entry>;
  readonly #options: PumpOptions;
  #sent = 0;
  #woken = false;
  #busy = false;
  #running: Promise<void> | undefined;

  /** It starts at once. */
  constructor(log: DeltaLog<Entry>, consumer: Consumer<Entry>, options: PumpOptions) {
    this.#controller = options.signal ? undefined : linkedController();
    this.signal = options.signal ?? (this.#controller as AbortController).signal;
    this.#log = log;
    this.#consumer = consumer;
    this.#options = options;
    log.subscribe(this);
    this.wake();
  }

  /** What the log and the consumer can do without waiting is done before this returns, with no promise made. */
  wake(): void {
    this.#woken = true;
    if (this.#busy) return;
    this.#busy = true;
    let step: Step;
    try {
      while (this.#woken && !step) step = this.#step();
    } catch (error) {
      step = Promise.reject(error);
    }
    if (step) this.#running = this.#run(step);
    else this.#busy = false;
  }

  /** Resolves once there is nothing more to send, or the pump has stopped. */
  flush(): Promise<void> | undefined {
    return this.#running;
  }

  /** Resolves once nothing is being sent. If it was given a `signal`, abort that first. */
  async close(): Promise<void> {
    this.#controller?.abort(new RpcError(ErrorCode.cancelled, "the delivery was stopped"));
    this.#log.unsubscribe(this);
    await this.#running?.catch(() => {});
  }

  retry(request: () => Promise<void>): Promise<void> {
    return this.#retry(async () => {
      this.#checkObstacle();
      await request();
    });
  }

  async #run(begun: Step): Promise<void> {
    const step = () => this.#step();
    try {
      await this.#retry(step, begun);
      while (this.#woken) await this.#retry(step);
    } catch (error) {
      if (!this.signal.aborted) throw error;
    } finally {
      this.#busy = false;
      this.#running = undefined;
    }
  }

  /** Reads the next entries, if the consumer has capacity for any, and sends them. */
  #step(): Step {
    const { batch = 1, window } = this.#consumer;
    this.signal.throwIfAborted();
    this.#woken = false;
    const isFull = window !== undefined && Math.max(0, this.#sent - this.#log.acknowledged) >= window;
    const entries = isFull ? [] : this.#log.read(this.#sent, batch, this.signal);
    return entries instanceof Promise ? entries.then((read) => this.#send(read)) : this.#send(entries);
  }

  #send(entries: readonly Entry[]): Step {
    const seq = entries.at(-1)?.seq;
    // After a wake during the read, there may be entries after all.
    if (seq === undefined) return this.#woken ? undefined : this.#consumer.idle?.(this);
    this.#checkObstacle();
    const sending = this.#consumer.send(entries, this);
    return sending ? sending.then(() => this.#onSent(seq)) : this.#onSent(seq);
  }

  /** The acknowledgement is tried even if the pump has just been stopped, or a clean shutdown would repeat the delta. */
  #onSent(seq: number): Step {
    this.#sent = seq;
    this.#woken = true;
    const writing = this.#consumer.window === undefined ? this.#acknowledge(seq) : undefined;
    return writing && this.#retry(() => this.#acknowledge(seq), writing);
  }

  #acknowledge(seq: number): Step {
    const writing = this.#log.acknowledge(seq);
    return writing && untilAborted(writing, this.signal);
  }

  #checkObstacle(): void {
    const obstacle = this.#options.obstacle?.();
    if (obstacle) throw obstacle;
  }

  /** Rejects only when `signal` aborts, if there is an `onError`. `begun` is a first attempt that is under way. */
  async #retry(attempt: () => Step, begun?: Step): Promise<void> {
    const [signal, onError] = [this.signal, this.#options.onError];
    let backoffs: Record<"receiver" | "other", Backoff> | undefined;
    for (let first = begun; ; first = undefined) {
      try {
        await (first ?? attempt());
        this.problem = undefined;
        return;
      } catch (error) {
        if (!onError || signal.aborted) throw error;
        const before = this.problem;
        this.problem = messageOf(error);
        await onError(error, this.problem !== before);
        backoffs ??= {
          receiver: new Backoff(FIRST_RETRY_MS, MAX_RECEIVER_RETRY_MS),
          other: new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS),
        };
        if (error instanceof DeliveryError) await backoffs.receiver.wait(signal, error.retryAfterMs);
        else await backoffs.other.wait(signal);
        signal.throwIfAborted();
      }
    }
  }
}
