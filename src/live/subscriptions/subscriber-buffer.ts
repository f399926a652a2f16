import { MemoryLog } from "../../feed/logs/memory.js";
import { Pump } from "../../feed/pump.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { endsWithin, linkedController } from "../../util/abort.js";
import type { MemoryTable } from "../tables/table.js";
import type { Backpressure, Pipeline } from "../transactions/pipeline.js";
import { bytesOfRow, CHANGE_BYTES, type Change } from "../values/index.js";

const BUFFER_BYTES = 16 << 20;
/** All readers together get this share of the live memory, but each at least the minimum. */
const BUFFERS_SHARE = 0.25;
const MIN_BUFFER_BYTES = 256 << 10;
/** How long writers wait for a reader to catch up. A very large delta earns it more. */
const TIMEOUT_MS = 3000;
const TIMEOUT_BYTES_PER_MS = 32_000;
const MESSAGE_BYTES = 200;

interface Entry<Message> {
  readonly seq: number;
  readonly message: Message;
  readonly rows: number;
  readonly bytes: number;
  /** The part of `bytes` that no table holds. */
  readonly ownBytes: number;
}

export interface BufferReader<Message> {
  /** Resolves once the message is on its way, and sends nothing after `signal` aborts. */
  send(message: Message, signal: AbortSignal): Promise<void> | undefined;
  /** The buffer has closed, since the reader is too slow or `send` failed. The reader should be told why. */
  onDisconnect(reason: unknown): void;
}

/**
 * The memory log of one client of live data, with its overflow policy. While it is full, writers wait. A reader that
 * does not catch up then is disconnected, so it never sees a gap and never holds the others back for long.
 */
export class SubscriberBuffer<Message> implements Backpressure {
  readonly tables: readonly MemoryTable[];
  /** The buffered rows, without those of the message that is being sent. */
  rows = 0;
  bytes = 0;
  readonly #pipeline: Pipeline;
  readonly #reader: BufferReader<Message>;
  readonly #log = new MemoryLog<Entry<Message>>();
  readonly #life = linkedController();
  #pump: Pump<Entry<Message>> | undefined;
  #waitingBytes = 0;
  #sendingBytes = 0;

  /** `tables` are the tables that the subscriber follows. */
  constructor(pipeline: Pipeline, tables: readonly MemoryTable[], reader: BufferReader<Message>) {
    this.#pipeline = pipeline;
    this.tables = tables;
    this.#reader = reader;
    pipeline.buffers.add(this);
  }

  /** Nothing is sent before this. */
  start(): void {
    const options = { signal: this.#life.signal, onError: (error: unknown) => this.#disconnect(error) };
    this.#pump ??= new Pump(this.#log, { send: (entries) => this.#send(entries) }, options);
  }

  /** `changes` are the rows that the message holds. */
  push(message: Message, changes: readonly Change[]): void {
    if (this.#life.signal.aborted) return;
    let [bytes, ownBytes] = [MESSAGE_BYTES, MESSAGE_BYTES + CHANGE_BYTES * changes.length];
    for (const { row, weight } of changes) {
      const rowBytes = bytesOfRow(row);
      bytes += rowBytes;
      if (weight < 0) ownBytes += rowBytes;
    }
    this.bytes += ownBytes;
    this.rows += changes.length;
    this.#waitingBytes += bytes;
    this.#log.append({ seq: this.#log.last + 1, message, rows: changes.length, bytes, ownBytes });
  }

  get isFull(): boolean {
    const { settings, buffers } = this.#pipeline;
    const share = Math.max(MIN_BUFFER_BYTES, (BUFFERS_SHARE * settings.memoryBytes) / buffers.size);
    if (!this.#pump) return false;
    return this.rows >= settings.bufferSize || this.#waitingBytes >= Math.min(BUFFER_BYTES, share);
  }

  async drain(): Promise<void> {
    const timeoutMs = TIMEOUT_MS + (this.#waitingBytes + this.#sendingBytes) / TIMEOUT_BYTES_PER_MS;
    const sending = this.#pump?.flush();
    if (!sending || (await endsWithin(sending, timeoutMs))) return;
    const problem = `the client reads too slowly, and is ${this.rows} rows behind; it has missed nothing before this`;
    this.#disconnect(new RpcError(ErrorCode.limit, problem));
  }

  close(): void {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the live query was closed"));
    this.#pipeline.buffers.delete(this);
    this.#log.acknowledge(this.#log.last);
  }

  async #send(entries: readonly Entry<Message>[]): Promise<void> {
    for (const { message, rows, bytes, ownBytes } of entries) {
      this.rows -= rows;
      this.#waitingBytes -= bytes;
      this.#sendingBytes = bytes;
      await this.#reader.send(message, this.#life.signal);
      this.bytes -= ownBytes;
    }
  }

  #disconnect(reason: unknown): void {
    if (this.#life.signal.aborted) return;
    this.close();
    this.#reader.onDisconnect(reason);
  }
}
