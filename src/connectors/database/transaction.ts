import { endsWithin, linkedController, NEVER, untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import type { Batch } from "../contract.js";
import { type Connection, cancelStatement } from "./driver.js";
import { acquire } from "./pool.js";
import { unwrapConversionError } from "./sql/dialect.js";
import type { Statement } from "./sql/statement.js";

const END_TIMEOUT_MS = 5000;
const ABANDONED = new Error("the read was given up");

/**
 * One query's reads, which run one at a time on one connection and so see one snapshot. A lost connection is not
 * replaced, as the reads after it would see another.
 */
export class Transaction {
  readonly #connection: Connection;
  readonly #release: () => void;
  readonly #mutex = new Semaphore(1);
  readonly #closing = linkedController();
  #closed: Promise<void> | undefined;

  /** `connection` has begun its transaction. */
  constructor(connection: Connection, release: () => void) {
    this.#connection = connection;
    this.#release = release;
  }

  async *read(write: () => Statement, given: AbortSignal): AsyncGenerator<Batch> {
    const statement = write();
    const linked = linkedController(given, this.#closing.signal);
    const { signal } = linked;
    try {
      const unlock = await acquire(this.#mutex, signal);
      const batches = this.#connection.read(statement);
      let running = true;
      // On the signal and not in `finally`, which never runs if the caller stops asking without leaving its loop.
      const abandon = () => {
        if (running)
          void cancelStatement(this.#connection, drain(batches), () => !this.#closing.signal.aborted).then(unlock);
      };
      if (signal.aborted) unlock();
      else signal.addEventListener("abort", abandon, { once: true });
      for (;;) {
        signal.throwIfAborted();
        const next = await untilAborted(batches.next(), signal).catch((error) => ({ done: true as const, error }));
        if (!next.done) {
          yield next.value;
          continue;
        }
        signal.throwIfAborted();
        running = false;
        unlock();
        if ("error" in next) throw unwrapConversionError(next.error);
        return;
      }
    } finally {
      linked.abort(ABANDONED);
      linked.detach();
    }
  }

  /** Reads that are still running fail with `reason`. Resolves when the connection is free again, and never throws. */
  close(reason = ABANDONED): Promise<void> {
    this.#closing.abort(reason);
    this.#closed ??= this.#mutex.use(async () => {
      const connection = this.#connection;
      const ending = connection.reusable ? connection.end().catch(() => connection.close()) : connection.close();
      if (!(await endsWithin(ending, END_TIMEOUT_MS))) await connection.close();
      this.#release();
    }, NEVER);
    return this.#closed;
  }
}

async function drain(batches: AsyncIterator<Batch>): Promise<void> {
  try {
    while (!(await batches.next()).done);
  } catch {
    // A cancelled statement fails.
  }
}
