import { Semaphore } from "../../util/semaphore.js";
import { type Connection, cancelStatement } from "./driver.js";

export const CLOSED = "the connector was closed";
const IDLE_MS = 30_000;

/** Acquires a slot, and returns the function that releases it. */
export function acquire(slots: Semaphore, signal: AbortSignal): Promise<() => void> {
  return new Promise((taken, refused) => slots.use(() => new Promise<void>(taken), signal).catch(refused));
}

type Lease<C, T> = Readonly<{ connection: C; result: T; release(): void }>;

/** A bounded set of connections, opened on demand and closed when idle. Waiters are served in order. */
export class Pool<C extends Connection> {
  readonly #connect: () => Promise<C>;
  readonly #timeoutMs: number;
  readonly #slots: Semaphore;
  readonly #open = new Set<C>();
  readonly #idle: { connection: C; since: number }[] = [];
  #sweep: NodeJS.Timeout | undefined;
  /** For each lease that is being set up, the function that fails it. */
  readonly #working = new Set<(reason: unknown) => void>();
  #closed: Error | undefined;

  /** An idle connection that takes longer than `timeoutMs` to answer counts as lost. */
  constructor(connect: () => Promise<C>, size: number, timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
    this.#connect = connect;
    this.#slots = new Semaphore(size);
  }

  /**
   * Acquires a connection and runs `first` on it. A connection may have been lost while it was idle, so `first` must
   * be safe to repeat on another.
   */
  async lease<T>(first: (connection: C) => Promise<T>, signal: AbortSignal): Promise<Lease<C, T>> {
    for (;;) {
      const lease = await this.#try(first, signal);
      if (lease) return lease;
    }
  }

  async use<T>(work: (connection: C) => Promise<T>, signal: AbortSignal): Promise<T> {
    const { result, release } = await this.lease(work, signal);
    release();
    return result;
  }

  async close(): Promise<void> {
    this.#closed ??= new Error(CLOSED);
    clearTimeout(this.#sweep);
    for (const stop of [...this.#working]) stop(this.#closed);
    await Promise.all([...this.#open].map((connection) => this.#discard(connection)));
  }

  async #try<T>(first: (connection: C) => Promise<T>, signal: AbortSignal): Promise<Lease<C, T> | undefined> {
    signal.throwIfAborted();
    if (this.#closed) throw this.#closed;
    const freeSlot = this.#slots.tryAcquire() ? () => this.#slots.release() : await acquire(this.#slots, signal);
    if (this.#closed) {
      freeSlot();
      throw this.#closed;
    }
    const idle = this.#idle.pop();
    let connection = idle?.connection;
    const release = () => {
      if (connection) this.#recycle(connection);
      freeSlot();
    };
    const work = (async () => {
      connection ??= await this.#connect();
      this.#open.add(connection);
      signal.throwIfAborted();
      if (this.#closed) throw this.#closed;
      return { connection, result: await first(connection), release };
    })();

    const abandon = () => {
      // The work may have left a transaction open, so the connection is not kept.
      const ended = connection ? cancelStatement(connection, work) : work.catch(() => {});
      void ended.then(() => connection?.close()).then(release);
    };

    try {
      const lease = await this.#withTimeout(work, idle && this.#timeoutMs, signal);
      if (lease) return lease;
      // A firewall that has silently dropped one connection has dropped those that were idle for longer.
      for (const other of [...this.#idle]) void this.#discard(other.connection);
      abandon();
      return undefined;
    } catch (error) {
      if (signal.aborted || this.#closed) {
        abandon();
        throw error;
      }
      const wasLost = idle && !idle.connection.reusable;
      release();
      if (wasLost) return undefined;
      throw error;
    }
  }

  /** Undefined once `ms` have passed. It throws as soon as `signal` aborts or the pool closes. */
  #withTimeout<T>(work: Promise<T>, ms: number | undefined, signal: AbortSignal): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const ending =
        <Outcome>(settle: (outcome: Outcome) => void) =>
        (outcome: Outcome) => {
          clearTimeout(timer);
          signal.removeEventListener("abort", abort);
          this.#working.delete(fail);
          settle(outcome);
        };
      const fail = ending(reject);
      const abort = () => fail(signal.reason);
      const timer = ms === undefined ? undefined : setTimeout(ending(resolve), ms, undefined);
      this.#working.add(fail);
      signal.addEventListener("abort", abort);
      work.then(ending(resolve), fail);
      if (signal.aborted) abort();
    });
  }

  #recycle(connection: C): void {
    if (!connection.reusable || this.#closed) void this.#discard(connection);
    else this.#idle.push({ connection, since: performance.now() });
    this.#sweepLater();
  }

  /** One timer for all, as setting one for each lease would be a large share of a short lease's cost. */
  #sweepLater(): void {
    const [oldest] = this.#idle;
    if (this.#sweep || !oldest) return;
    const sweep = () => {
      const expired = this.#idle.filter(({ since }) => performance.now() - since >= IDLE_MS);
      for (const { connection } of expired) void this.#discard(connection);
      this.#sweep = undefined;
      this.#sweepLater();
    };
    this.#sweep = setTimeout(sweep, oldest.since + IDLE_MS - performance.now()).unref();
  }

  #discard(connection: C): Promise<void> {
    const at = this.#idle.findIndex((idle) => idle.connection === connection);
    if (at >= 0) this.#idle.splice(at, 1);
    this.#open.delete(connection);
    return connection.close();
  }
}
