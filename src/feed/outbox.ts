import type { Writable } from "node:stream";
import { untilAborted } from "../util/abort.js";
import { Semaphore } from "../util/semaphore.js";
import { Waiter } from "../util/waiter.js";

/** A longer text waits for its reader outside the heap. */
const LONG_TEXT = 1 << 16;
const DELTAS_AT_ONCE = 4;

/**
 * What is on its way to one reader. Nothing is ever dropped: whoever has much to send waits for `room` first, so a
 * slow reader slows its own senders, and the buffer stays bounded.
 */
export class Outbox {
  readonly #stream: Writable;
  readonly #fullBytes: number;
  readonly #turns = new Semaphore(DELTAS_AT_ONCE);
  #drained: Promise<void> | undefined;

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
      this.#drained ??= new Promise((resolve) =>
        this.#stream.once("drain", () => {
          this.#drained = undefined;
          resolve();
        }),
      );
      await untilAborted(this.#drained, signal);
    }
    signal.throwIfAborted();
  }

  /** Runs `send` once there is room. Few run at once, since each holds a part of its delta in memory. */
  inTurn(send: () => Promise<void>, signal: AbortSignal): Promise<void> {
    return this.#turns.use(() => this.drained(signal).then(send), signal);
  }
}

const SENT = Promise.resolve();

type Sender = Readonly<{ send(): void; waiter: Waiter<void> }>;

/** Small messages that wait for room in one outbox. They leave in bulk, with none of the turns that large ones take. */
export class Line {
  readonly #outbox: Outbox;
  /** Its own, since a listener on a signal that others share would keep a closed outbox alive. */
  readonly #patient = new AbortController().signal;
  #senders: Sender[] = [];
  /** Those that gave up are cleared out at this length. */
  #crowded = 0;

  constructor(outbox: Outbox) {
    this.#outbox = outbox;
  }

  /** Calls `send` once there is room. `signal` must not have aborted yet. */
  whenRoom(send: () => void, signal: AbortSignal): Promise<void> {
    if (this.#senders.length === 0 && !this.#outbox.isFull) {
      send();
      return SENT;
    }
    const waiter = new Waiter<void>(signal);
    const length = this.#senders.push({ send, waiter });
    if (length === 1) void this.#drain();
    else if (length > this.#crowded) {
      this.#senders = this.#senders.filter(({ waiter }, at) => waiter.open || at === 0);
      this.#crowded = 2 * this.#senders.length;
    }
    return waiter.outcome;
  }

  async #drain(): Promise<void> {
    while (this.#senders.length > 0) {
      await this.#outbox.drained(this.#patient);
      let sent = 0;
      for (const { send, waiter } of this.#senders) {
        if (this.#outbox.isFull) break;
        if (waiter.open) send();
        waiter.answer();
        sent++;
      }
      this.#senders.splice(0, sent);
    }
  }
}
