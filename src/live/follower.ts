import { ErrorCode, RpcError } from "../protocol/errors.js";
import { linkedController } from "../util/abort.js";
import type { MemoryTable } from "./tables/table.js";
import type { Backpressure, Pipeline } from "./transactions/pipeline.js";
import { bytesOfRow, CHANGE_BYTES, type Change } from "./values/index.js";

const BUFFER_BYTES = 16 << 20;
/** All readers together get this share of the live memory, but each at least the minimum. */
const BUFFERS_SHARE = 0.25;
const MIN_BUFFER_BYTES = 256 << 10;
/** How long writers wait for a reader to catch up. A very large delta earns it more. */
const TIMEOUT_MS = 3000;
const TIMEOUT_BYTES_PER_MS = 32_000;
const MESSAGE_BYTES = 200;

interface Message {
  readonly rows: number;
  readonly bytes: number;
  /** The part of `bytes` that no table holds. */
  readonly ownBytes: number;
  send(signal: AbortSignal): Promise<void>;
}

/**
 * What waits for one reader, in order. While too much does, writers wait. A reader that does not catch up then is cut
 * off, so it never sees a gap and never holds the others back for long.
 */
export class Follower implements Backpressure {
  readonly tables: readonly MemoryTable[];
  /** Not counting the message that is being sent. */
  rows = 0;
  bytes = 0;
  readonly #pipeline: Pipeline;
  readonly #cutOff: (reason: unknown) => void;
  readonly #life = linkedController();
  #waiting: Message[] = [];
  #bytes = 0;
  #bytesInFlight = 0;
  #sending: Promise<void> | undefined;
  #started = false;

  /** `tables` are those that it follows. It is closed when `cutOff` is called, which should tell the reader why. */
  constructor(pipeline: Pipeline, tables: readonly MemoryTable[], cutOff: (reason: unknown) => void) {
    this.#pipeline = pipeline;
    this.tables = tables;
    this.#cutOff = cutOff;
    pipeline.valves.add(this);
  }

  /** Nothing is sent before this. */
  start(): void {
    this.#started = true;
    if (this.#waiting.length > 0) this.#sending ??= this.#send();
  }

  /** `send` resolves once its message is on its way, and sends nothing after its signal aborts. */
  push(changes: readonly Change[], send: Message["send"]): void {
    if (this.#life.signal.aborted) return;
    let [bytes, ownBytes] = [MESSAGE_BYTES, MESSAGE_BYTES + CHANGE_BYTES * changes.length];
    for (const { row, weight } of changes) {
      const rowBytes = bytesOfRow(row);
      bytes += rowBytes;
      if (weight < 0) ownBytes += rowBytes;
    }
    this.#waiting.push({ rows: changes.length, bytes, ownBytes, send });
    this.bytes += ownBytes;
    this.rows += changes.length;
    this.#bytes += bytes;
    if (this.#started) this.start();
  }

  get isFull(): boolean {
    const { settings, valves } = this.#pipeline;
    const share = Math.max(MIN_BUFFER_BYTES, (BUFFERS_SHARE * settings.memoryBytes) / valves.size);
    return this.#started && (this.rows >= settings.bufferSize || this.#bytes >= Math.min(BUFFER_BYTES, share));
  }

  async drain(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const patience = TIMEOUT_MS + (this.#bytes + this.#bytesInFlight) / TIMEOUT_BYTES_PER_MS;
    const expired = new Promise((resolve) => (timer = setTimeout(resolve, patience, true)));
    const isTooSlow = await Promise.race([this.#sending, expired]);
    clearTimeout(timer);
    if (!isTooSlow) return;
    const problem = `the client reads too slowly, and is ${this.rows} rows behind; it has missed nothing before this`;
    this.#fail(new RpcError(ErrorCode.limit, problem));
  }

  close(): void {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the live query was closed"));
    this.#pipeline.valves.delete(this);
    this.#waiting = [];
  }

  async #send(): Promise<void> {
    const { signal } = this.#life;
    try {
      while (this.#waiting.length > 0) {
        const messages = this.#waiting.splice(0).reverse();
        for (let message = messages.pop(); message; message = messages.pop()) {
          this.rows -= message.rows;
          this.#bytes -= message.bytes;
          this.#bytesInFlight = message.bytes;
          await message.send(signal);
          this.bytes -= message.ownBytes;
          signal.throwIfAborted();
        }
      }
    } catch (error) {
      this.#fail(error);
    }
    this.#sending = undefined;
  }

  #fail(reason: unknown): void {
    if (this.#life.signal.aborted) return;
    this.close();
    this.#cutOff(reason);
  }
}
