import { NEVER, onAbort } from "../../util/abort.js";
import type { Connection } from "../connection.js";
import { ErrorCode, TriggerwareClientException } from "../errors.js";
import { DEFAULT_BATCH_ROWS, type WireLimits } from "../query.js";
import { decodeRows, type Heading, type Row } from "./rows.js";

/** After this many fetches a reader is likely to want every row. One that chose small batches gets no prefetch. */
const FETCHES_BEFORE_PREFETCH = 2;

const ignore = () => {};

interface Batch {
  readonly exhausted: boolean;
  readonly tuples: Row[];
}

export interface FirstBatch extends Heading {
  readonly handle: number | null;
  readonly batch: Batch;
}

/** The unread rows of one result. Readers take turns, so each row goes to exactly one of them, in order. */
export class RowStream {
  readonly heading: Heading;
  readonly #connection: Connection;
  readonly #batchRows: number;
  readonly #timelimit: number | null;
  /** Made for the first request, which most results never need. */
  #stopped: AbortController | undefined;
  #stopListening = () => {};
  /** Null once the server holds nothing more for this result. */
  #handle: number | null;
  #rows: Row[];
  #next = 0;
  /** The batch after `#rows`, which the server makes while those are read. */
  #prefetched: Promise<{ batch: Batch }> | undefined;
  #fetches = 0;
  /** The rows that were read, and are no longer among `#rows`. */
  #discarded = 0;
  /** The last row has arrived. Only the server's `exhausted` sets it, so that no failure can pass for the end. */
  #complete: boolean;
  #failure: { readonly error: unknown } | undefined;
  #readers = 0;
  #lastRead: Promise<unknown> = Promise.resolve();

  constructor(connection: Connection, first: FirstBatch, limits: WireLimits, signal = NEVER) {
    this.heading = { signature: first.signature, columns: first.columns, sqlTypes: first.sqlTypes };
    this.#connection = connection;
    this.#batchRows = limits.limit || DEFAULT_BATCH_ROWS;
    this.#timelimit = limits.timelimit ?? null;
    this.#handle = first.handle;
    this.#rows = decodeRows(first.batch.tuples, first.signature);
    this.#complete = first.batch.exhausted;
    // A result that has arrived whole has no work to stop, and must not stay tied to a long-lived signal.
    if (!this.#complete) this.#stopListening = onAbort(signal, () => void this.stop(signal.reason));
  }

  get exhausted(): boolean {
    return this.#complete && this.#next === this.#rows.length;
  }

  /** The next row, if it is here and no other reader is ahead. */
  takeReady(): Row | undefined {
    return this.#readers === 0 && this.#next < this.#rows.length ? this.#rows[this.#next++] : undefined;
  }

  /** The next `count` rows; fewer only at the end. */
  take(count: number): Promise<Row[]> {
    return this.#enqueueRead(count, () => {
      const rows = this.#rows.slice(this.#next, this.#next + count);
      this.#next += rows.length;
      return rows;
    });
  }

  /** As `take`, but the rows stay unread. */
  peek(count: number): Promise<Row[]> {
    return this.#enqueueRead(count, () => this.#rows.slice(this.#next, this.#next + count));
  }

  /** The number of all rows, read or not. */
  count(): Promise<number> {
    return this.#enqueueRead(Number.POSITIVE_INFINITY, () => this.#discarded + this.#rows.length);
  }

  #enqueueRead<T>(count: number, read: () => T): Promise<T> {
    this.#readers++;
    const turn = this.#lastRead.then(async () => {
      try {
        while (!this.#complete && this.#rows.length - this.#next < count) await this.#fetch();
        return read();
      } finally {
        this.#readers--;
      }
    });
    this.#lastRead = turn.then(ignore, ignore);
    return turn;
  }

  async close(): Promise<void> {
    if (this.exhausted) return;
    const message = "the result set was closed before its last row was read";
    await this.stop(new TriggerwareClientException(message, { code: ErrorCode.unknownHandle }));
  }

  /** Frees the result, and has every later read throw `error`. */
  stop(error: unknown): Promise<void> {
    this.#failure ??= { error };
    this.#complete = false;
    this.#rows = [];
    this.#prefetched = undefined;
    this.#next = 0;
    this.#stopped?.abort(error);
    return this.#release();
  }

  async #fetch(): Promise<void> {
    if (this.#failure) throw this.#failure.error;
    try {
      const pending = this.#prefetched ?? this.#requestBatch();
      this.#prefetched = undefined;
      const { batch } = await pending;
      this.#stopped?.signal.throwIfAborted();
      if (!batch.exhausted && this.#batchRows >= DEFAULT_BATCH_ROWS && ++this.#fetches >= FETCHES_BEFORE_PREFETCH) {
        // A failed prefetch is thrown by the read that needs its batch.
        this.#prefetched = this.#requestBatch();
        this.#prefetched.catch(ignore);
      }
      if (this.#next > 0) this.#rows = this.#rows.slice(this.#next);
      this.#discarded += this.#next;
      this.#next = 0;
      for (const row of decodeRows(batch.tuples, this.heading.signature)) this.#rows.push(row);
      if (batch.exhausted) {
        this.#complete = true;
        this.#handle = null;
        this.#stopListening();
      }
    } catch (error) {
      this.#failure ??= { error };
      void this.#release();
      throw error;
    }
  }

  #requestBatch(): Promise<{ batch: Batch }> {
    const params = [this.#handle, this.#batchRows, this.#timelimit];
    this.#stopped ??= new AbortController();
    return this.#connection.request("next-resultset-batch", params, { signal: this.#stopped.signal });
  }

  async #release(): Promise<void> {
    const handle = this.#handle;
    this.#handle = null;
    this.#stopListening();
    if (handle !== null) await this.#connection.release("close-resultset", handle);
  }
}
