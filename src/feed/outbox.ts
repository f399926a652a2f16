import type { Writable } from "node:stream";
import { untilAborted } from "../util/abort.js";
import { Semaphore } from "../util/semaphore.js";
import { Waiter } from "../util/waiter.js";

/** A longer text waits for its reader outside the heap. */
const LONG_TEXT = 1 << 16;
const MAX_LARGE_DELTAS = 4;

type Sender = Readonly<{ send(): void; waiter: Waiter<void> }>;

/**
 * What is on its way to one reader. Nothing is ever dropped: whoever has much to send awaits `drained` first, so a
 * slow reader slows its own senders, and the buffer stays bounded.
 */
export class Outbox {
  readonly #stream: Writable;
  readonly #fullBytes: number;
  readonly #largeSends = new Semaphore(MAX_LARGE_DELTAS);
  #drained: Promise<void> | undefined;
  #senders: Sender[] = [];
  /** The senders that gave up are cleared out at this length. */
  #compactAt = 0;

  constructor(stream: Writable, fullBytes = 1 << 20) {
    this.#stream = stream;
    this.#fullBytes = fullBytes;
  }

  get isFull(): boolean {
    return this.#stream.writableLength >= this.#fullBytes;
  }

  /** One write. Does nothing once the stream has ended. */
  write(text: string | Buffer): void {
    const stream = this.#stream;
    if (!stream.writable) return;
    stream.write(typeof text === "string" && text.length > LONG_TEXT ? Buffer.from(text) : text);
    if (stream.writableCorked) return;
    // The first text leaves at once. Those that follow it in this turn leave together, in one system call.
    stream.cork();
    process.nextTick(() => stream.uncork());
  }

  /** Resolves when more may be written. The owner of a stream that closes has to abort `signal`. */
  async drained(signal: AbortSignal): Promise<void> {
    while (this.isFull) {
      await untilAborted(this.#nextDrain(), signal);
    }
    signal.throwIfAborted();
  }

  /** Runs `send` once the buffer has capacity. Few run at once, since each holds a part of its delta in memory. */
  sendLarge(send: () => Promise<void>, signal: AbortSignal): Promise<void> {
    return this.#largeSends.use(() => this.drained(signal).then(send), signal);
  }

  /** Calls `send` once the buffer has capacity: at once, with no promise, if it has. Waiting messages leave in bulk. */
  sendSmall(send: () => void, signal: AbortSignal): Promise<void> | undefined {
    if (this.#senders.length === 0 && !this.isFull) {
      send();
      return undefined;
    }
    const waiter = new Waiter<void>(signal);
    const length = this.#senders.push({ send, waiter });
    if (length === 1) void this.#sendWaiting();
    else if (length > this.#compactAt) {
      this.#senders = this.#senders.filter(({ waiter }, at) => waiter.open || at === 0);
      this.#compactAt = 2 * this.#senders.length;
    }
    return waiter.outcome;
  }

  #nextDrain(): Promise<void> {
    this.#drained ??= new Promise((resolve) =>
      this.#stream.once("drain", () => {
        this.#drained = undefined;
        resolve();
      }),
    );
    return this.#drained;
  }

  async #sendWaiting(): Promise<void> {
    while (this.#senders.length > 0) {
      while (this.isFull) await this.#nextDrain();
      let sent = 0;
      for (const { send, waiter } of this.#senders) {
        if (this.isFull) break;
        if (waiter.open) send();
        waiter.answer();
        sent++;
      }
      this.#senders.splice(0, sent);
    }
  }
}
