import { setImmediate as nextTurn } from "node:timers/promises";
import { messageOf } from "../../protocol/errors.js";
import type { SourceColumnListing, SourceListing } from "../../protocol/live.js";
import { connectionOf } from "../connection-manager.js";
import { badArgument, IngestionException, warn } from "../errors.js";
import type { Abortable } from "../query.js";
import { rowText } from "./json-text.js";
import { PART_LENGTH } from "./parts.js";
import { type DataOptions, type InsertData, type Payload, payloadOf } from "./payload.js";
import { describeSource, insert, write } from "./writes.js";

/** The options of a {@link Writer}. The signal covers its opening only. */
export interface WriterOptions extends DataOptions, Abortable {
  /** A batch is full at this many rows, or at about a megabyte; 5,000 by default. */
  readonly batchSize?: number | undefined;
}

interface Batch {
  readonly rows: string[];
  length: number;
  /** Resolves when every earlier step is done. */
  readonly turn: Promise<void>;
}

/**
 * Inserts rows into one source in batches, each a transaction. One batch is on its way while the next fills, so a quiet
 * writer sends at once and a busy one sends much at a time.
 *
 * After a failure nothing more is sent, and every call throws it: the source has the first {@link rowsWritten} rows.
 */
export class Writer implements AsyncDisposable {
  readonly name: string;
  readonly schema: readonly SourceColumnListing[];
  readonly #client: object;
  readonly #options: WriterOptions;
  readonly #batchSize: number;
  readonly #hasEventTime: boolean;
  #watermark: string | null;
  #rowsWritten = 0;
  #openBatch: Batch | undefined;
  /** The last step in the queue. Never rejects. */
  #last: Promise<void> = Promise.resolve();
  #failure: { readonly error: unknown; thrown: boolean } | undefined;
  #waiting = 0;
  #closed = false;

  /** Writers come from `client.writer`. */
  constructor(client: object, source: SourceListing, options: WriterOptions) {
    const { batchSize = 5000 } = options;
    if (!Number.isSafeInteger(batchSize) || batchSize < 1) {
      throw badArgument(`batchSize must be a whole number of rows above 0, not ${batchSize}`);
    }
    this.name = source.name;
    this.schema = source.columns;
    this.#client = client;
    this.#options = options;
    this.#batchSize = batchSize;
    this.#hasEventTime = source.watermarkColumn !== null;
    this.#watermark = source.watermark;
  }

  /** The source's watermark after this writer's last batch or `watermark()`. Null while it has none. */
  get currentWatermark(): string | null {
    return this.#watermark;
  }

  /** The rows that the server has acknowledged. */
  get rowsWritten(): number {
    return this.#rowsWritten;
  }

  /**
   * Takes rows in any form of `insert`, and resolves when there is room for more: await it. That they are stored is
   * known after `flush()` or `close()`. The rows of one call stay in one batch.
   */
  async write(data: InsertData): Promise<void> {
    this.#checkOpen();
    const payload = payloadOf(this.name, data, this.#options);
    if (!Array.isArray(payload)) return this.#wait(this.#enqueue(() => this.#send(payload)).turn);
    const batch = this.#openBatch ?? this.#startBatch();
    for (const row of payload) {
      batch.rows.push(row);
      batch.length += row.length;
    }
    if (batch.rows.length < this.#batchSize && batch.length < PART_LENGTH) return;
    this.#openBatch = undefined;
    await this.#wait(batch.turn);
  }

  /**
   * Says that no row before `time` is to come, after those written so far. Windows that end by then close. A watermark
   * never goes back. A number counts milliseconds since 1970.
   */
  async watermark(time: Date | string | number): Promise<void> {
    this.#checkOpen();
    const params = `{"table":${JSON.stringify(this.name)},"watermark":${rowText(time, this.name, undefined)}}`;
    let refusal: { error: unknown } | undefined;
    const advance = async () => {
      try {
        const reply = await write<{ watermark: string }>(connectionOf(this.#client), "advance-watermark", () => params);
        this.#watermark = reply.watermark;
      } catch (error) {
        // No row is missing, so the writer can go on.
        refusal = { error };
      }
    };
    await this.#wait(this.#enqueue(advance).done);
    if (refusal) throw refusal.error;
  }

  /** Resolves once the server has acknowledged every row written so far. */
  flush(): Promise<void> {
    return this.#wait(this.#last);
  }

  /** Flushes, and takes no more rows. */
  close(): Promise<void> {
    this.#closed = true;
    return this.flush();
  }

  /** As `close()`, except that a failure which a call has thrown already is not thrown over it. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#failure?.thrown) await this.close();
  }

  #startBatch(): Batch {
    const { turn } = this.#enqueue(async () => {
      await nextTurn();
      if (this.#openBatch === batch) this.#openBatch = undefined;
      await this.#send(batch.rows);
    });
    const batch: Batch = { rows: [], length: 0, turn };
    this.#openBatch = batch;
    return batch;
  }

  #enqueue(step: () => Promise<void>): { turn: Promise<void>; done: Promise<void> } {
    const turn = this.#last;
    this.#openBatch = undefined;
    this.#last = turn.then(() => (this.#failure ? undefined : step())).catch((error) => this.#fail(error));
    return { turn, done: this.#last };
  }

  async #send(payload: Payload): Promise<void> {
    const connection = connectionOf(this.#client);
    this.#rowsWritten += await insert(connection, this.name, payload);
    if (!this.#hasEventTime) return;
    const source = await describeSource(connection, this.name).catch(() => undefined);
    if (source) this.#watermark = source.watermark;
  }

  #fail(cause: unknown): void {
    this.#failure = { error: renumbered(cause, this.#rowsWritten), thrown: false };
    if (this.#waiting > 0) return;
    warn(`a writer stopped after ${this.#rowsWritten} rows: ${messageOf(this.#failure.error)}`);
  }

  async #wait(until: Promise<void>): Promise<void> {
    this.#waiting++;
    await until;
    this.#waiting--;
    this.#throwIfFailed();
  }

  #throwIfFailed(): void {
    if (!this.#failure) return;
    this.#failure.thrown = true;
    throw this.#failure.error;
  }

  #checkOpen(): void {
    this.#throwIfFailed();
    if (this.#closed)
      throw new IngestionException(`the writer of ${this.name} is closed`, { data: { table: this.name } });
  }
}

/** The server counts rows within a batch, which the caller never sees. */
function renumbered(error: unknown, before: number): unknown {
  if (!(error instanceof IngestionException) || typeof error.data.row !== "number") return error;
  const row = error.data.row + before;
  const message = error.message.replace(`, row ${error.data.row}`, `, row ${row}`);
  return new IngestionException(message, { data: { ...error.data, row } });
}
