import { setImmediate } from "node:timers/promises";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController, onAbort, untilAborted } from "../../util/abort.js";
import { HEAP_SHARE } from "../../util/heap.js";
import { Semaphore } from "../../util/semaphore.js";
import { type JsonRows, joinRows, PackedRows, sizeOfRow } from "../rows.js";
import type { Cursor, RowBatch } from "../statement.js";
import { retryUntilFirst } from "./failures.js";

const ROW_OVERHEAD_BYTES = 32;
/** What DuckDB has computed, or a source has sent, ahead of a result that fills its chunks. */
const AHEAD_BYTES = 1 << 19;
const FULL_CHUNK_ROWS = 1024;
/** The most that is made ready for the next batch while the client reads this one. */
const READY_BYTES = (2 << 20) * HEAP_SHARE;

const CLOSED = new RpcError(ErrorCode.cancelled, "the result set was closed");

export function cursorOver(rows: JsonRows): Cursor {
  return new ChunkCursor(async function* () {
    yield rows;
  });
}

/** A cursor that starts `rows` again after a retryable failure, for as long as it has given none. */
export function retryingCursor(rows: (signal: AbortSignal) => AsyncGenerator<JsonRows, void>): Cursor {
  return new ChunkCursor((signal) => retryUntilFirst(() => rows(signal), signal));
}

/** Cuts a stream of chunks into the batches that a client asks for. */
class ChunkCursor implements Cursor {
  readonly #controller = linkedController();
  readonly #mutex = new Semaphore(1);
  readonly #source: AsyncGenerator<JsonRows, void>;
  readonly #chunks: { readonly rows: JsonRows; readonly bytes: number }[] = [];
  /** How many rows of the first chunk have been returned. */
  #taken = 0;
  #readyBytes = 0;
  #wantedBytes = 0;
  #isFull = false;
  #isReadingAhead = false;
  #ended = false;
  #pulling: Promise<void> | undefined;

  /** The signal given to `produce` aborts when the cursor is closed or a `next` is aborted. */
  constructor(produce: (signal: AbortSignal) => AsyncGenerator<JsonRows, void>) {
    this.#source = produce(this.#controller.signal);
  }

  get heldBytes(): number {
    return Math.max(this.#readyBytes, this.#wantedBytes) + (this.#isFull ? AHEAD_BYTES : 0);
  }

  async next(
    limit: number,
    signal: AbortSignal,
    options: { maxBytes?: number; enough?: AbortSignal } = {},
  ): Promise<RowBatch> {
    const stop = onAbort(signal, () => this.#controller.abort(signal.reason));
    try {
      const batch = await this.#mutex.use(() =>
        this.#fill(limit, options.maxBytes ?? Number.POSITIVE_INFINITY, options.enough),
      );
      if (batch.rows instanceof PackedRows && !batch.exhausted) {
        this.#wantedBytes = Math.min(READY_BYTES, this.#wantedBytes + batch.rows.bytes.length);
        void this.#readAhead();
      }
      return batch;
    } catch (error) {
      this.#controller.abort(error);
      // Not awaited: a source that ignores its signal must not hold up the error.
      void this.close();
      throw this.#controller.signal.reason;
    } finally {
      stop();
    }
  }

  async close(): Promise<void> {
    if (this.#ended && this.#chunks.length === 0) return;
    this.#controller.abort(CLOSED);
    this.#chunks.length = 0;
    await this.#source.return().catch(() => {});
  }

  async #fill(limit: number, maxBytes: number, enough: AbortSignal | undefined): Promise<RowBatch> {
    const parts: JsonRows[] = [];
    const batch = (exhausted: boolean) => ({ rows: joinRows(parts), exhausted });
    let [count, bytes] = [0, 0];
    for (;;) {
      this.#controller.signal.throwIfAborted();
      for (let [chunk] = this.#chunks; chunk; [chunk] = this.#chunks) {
        const { rows } = chunk;
        let end = this.#taken;
        for (; end < rows.length && count < limit && bytes < maxBytes; count++) bytes += sizeOfRow(rows, end++);
        parts.push(end - this.#taken === rows.length ? rows : rows.slice(this.#taken, end));
        this.#taken = end;
        if (end < rows.length) return batch(false);
        this.#chunks.shift();
        this.#taken = 0;
        this.#readyBytes -= chunk.bytes;
      }
      if (this.#ended) return batch(true);
      this.#pulling ??= this.#pull();
      try {
        const pulled = untilAborted(this.#pulling, this.#controller.signal);
        await (enough ? untilAborted(pulled, enough) : pulled);
      } catch (error) {
        if (enough?.aborted && error === enough.reason) return batch(false);
        throw error;
      }
    }
  }

  /** Only packed rows are read ahead. Those of DuckDB may take any time to find, and no time limit runs meanwhile. */
  async #readAhead(): Promise<void> {
    if (this.#isReadingAhead) return;
    this.#isReadingAhead = true;
    try {
      // The reply leaves first.
      await setImmediate();
      while (
        !this.#ended &&
        !this.#controller.signal.aborted &&
        this.#readyBytes - (this.#chunks[0]?.bytes ?? 0) < this.#wantedBytes
      ) {
        this.#pulling ??= this.#pull();
        await this.#pulling;
      }
    } catch {
      // The `next` call that reaches the failure reports it.
    } finally {
      this.#isReadingAhead = false;
    }
  }

  /** If it fails, `#pulling` keeps the failure for whichever `next` comes to wait for it. */
  async #pull(): Promise<void> {
    const next = await this.#source.next();
    this.#pulling = undefined;
    if (next.done) {
      // A generator that was closed also says that it is done.
      this.#ended = !this.#controller.signal.aborted;
      return;
    }
    const rows = next.value;
    const bytes =
      rows instanceof PackedRows
        ? rows.bytes.length + rows.ends.byteLength
        : rows.reduce((sum, row) => sum + row.length + ROW_OVERHEAD_BYTES, 0);
    this.#chunks.push({ rows, bytes });
    this.#readyBytes += bytes;
    this.#isFull = rows.length >= FULL_CHUNK_ROWS;
  }
}
