import { joinRows, type PackedRows } from "../engine/rows.js";
import type { BoundStatement, Cursor, ResultColumn, RowBatch } from "../engine/statement.js";
import type { Outbox } from "../feed/outbox.js";
import { Semaphore } from "../util/semaphore.js";
import type { Context } from "./context.js";
import { PACING } from "./limits.js";

export interface BatchRequest {
  /** Absent: all remaining rows. */
  readonly limit?: number | undefined;
  readonly timelimit?: number | undefined;
  /**
   * What the end of the time limit does. `fail`, the default, is an error. `rows` gives the rows found so far, and is
   * an error if there are none. `any` gives them even then.
   */
  readonly onExpiry?: "fail" | "rows" | "any";
}

export function isOneSmallBatch(
  { length, bytes }: PackedRows,
  { limit = length }: BatchRequest,
  context: Context,
): boolean {
  return length <= limit && bytes.length <= Math.min(context.maxReplyBytes, PACING.smallBatchBytes);
}

/** An open result, read in batches of bounded size. */
export class ResultSet {
  readonly columns: readonly ResultColumn[];
  readonly #cursor: Cursor;
  readonly #outbox: Pick<Outbox, "drained">;
  readonly #largeBatches: Semaphore;
  readonly #queryBytes: number;
  readonly #mutex = new Semaphore(1);
  #idle: NodeJS.Timeout | undefined;
  #reads = 0;

  /** `largeBatches` is shared by the results that go to `outbox`. */
  constructor(
    bound: Pick<BoundStatement, "columns" | "open">,
    outbox: Pick<Outbox, "drained">,
    largeBatches: Semaphore,
    queryBytes: number,
  ) {
    this.#queryBytes = queryBytes;
    this.columns = bound.columns;
    this.#cursor = bound.open();
    this.#outbox = outbox;
    this.#largeBatches = largeBatches;
  }

  /** An estimate of the memory that it holds between batches. */
  get heldBytes(): number {
    return this.#queryBytes + (this.#cursor.heldBytes ?? 0);
  }

  /** Calls `expire` once no batch has been asked for, or under way, for `seconds`. */
  whenIdle(seconds: number, expire: () => void): void {
    if (seconds > 0) this.#idle = setTimeout(() => this.#reads === 0 && expire(), seconds * 1000).unref();
  }

  /** Keeps the result from counting as idle until `reading` settles. */
  async during(reading: Promise<RowBatch>): Promise<RowBatch> {
    this.#reads++;
    try {
      return await reading;
    } finally {
      this.#reads--;
      this.#idle?.refresh();
    }
  }

  /** `timed` aborts with the request, and when its time is up. After a failure rows may be missing, so close the result. */
  async read(request: BatchRequest, context: Context, timed: AbortSignal): Promise<RowBatch> {
    const { limit = Number.POSITIVE_INFINITY, onExpiry = "fail" } = request;
    if (limit === 0) return { rows: [], exhausted: false };
    const maxBytes = Math.min(context.maxReplyBytes, request.limit ? PACING.batchBytes : PACING.wholeResultBytes);
    const [signal, enough] = onExpiry === "fail" ? [timed, undefined] : [context.signal, timed];
    const next = (count: number, bytes: number) => this.#cursor.next(count, signal, { maxBytes: bytes, enough });

    const batch = await this.#mutex.use(async () => {
      const start = await next(limit, Math.min(maxBytes, PACING.smallBatchBytes));
      if (start.exhausted || start.rows.length >= limit || maxBytes <= PACING.smallBatchBytes) return start;
      if (enough?.aborted) return start;
      return this.#largeBatches.use(async () => {
        await this.#outbox.drained(signal);
        const { rows, exhausted } = await next(limit - start.rows.length, maxBytes - PACING.smallBatchBytes);
        return { rows: joinRows([start.rows, rows]), exhausted };
      }, signal);
    }, signal);
    if (onExpiry === "rows" && batch.rows.length === 0 && !batch.exhausted) timed.throwIfAborted();
    return batch;
  }

  close(): Promise<void> {
    clearTimeout(this.#idle);
    this.#idle = undefined;
    return this.#cursor.close();
  }
}
