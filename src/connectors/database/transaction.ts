import { linkedController, NEVER, untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import type { Batch } from "../contract.js";
import { type Connection, endsWithin, stop } from "./driver.js";
import { take } from "./pool.js";
import { unwrapMisfit } from "./sql/dialect.js";
import type { Statement } from "./sql/statement.js";

const END_WAIT_MS = 5000;
const LEFT = new Error("the read was given up");

/**
 * One query's reads, which take turns on one connection and so see one snapshot. A lost connection is not replaced,
 * as the reads after it would see another.
 */
export class Transaction {
  readonly #connection: Connection;
  readonly #release: () => void;
  readonly #turn = new Semaphore(1);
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
      const endTurn = await take(this.#turn, signal);
      const batches = this.#connection.read(statement);
      let running = true;
      // On the signal and not in `finally`, which never runs if the caller stops asking without leaving its loop.
      const abandon = () => {
        if (running) void stop(this.#connection, drain(batches), () => !this.#closing.signal.aborted).then(endTurn);
      };
      if (signal.aborted) endTurn();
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
        endTurn();
        if ("error" in next) throw unwrapMisfit(next.error);
        return;
      }
    } finally {
      linked.abort(LEFT);
      linked.detach();
    }
  }

  /** Reads that are still running fail with `reason`. Resolves when the connection is free again, and never throws. */
  close(reason = LEFT): Promise<void> {
    this.#closing.abort(reason);
    this.#closed ??= this.#turn.use(async () => {
      const connection = this.#connection;
      const ending = connection.reusable ? connection.end().catch(() => connection.close()) : connection.close();
      if (!(await endsWithin(ending, END_WAIT_MS))) await connection.close();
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
