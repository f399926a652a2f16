import { linkedController, untilAborted } from "../util/abort.js";
import { Backoff } from "../util/backoff.js";
import type { Connection } from "./connection.js";
import { asError, badArgument, ConnectionException, warn } from "./errors.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 10_000;

/** The listeners that a client's `on` takes. They may be async, and are not waited for. */
export interface ClientEvents {
  /** The connection was lost. Failed attempts to connect again do not repeat it. */
  disconnect(error: ConnectionException): unknown;
  /** There is a connection again, and calls work. Live and named queries may still be resuming. */
  reconnect(): unknown;
  /** The client has ended for good. There is an `error` if a lost connection ended it, and none after `close()`. */
  close(error: ConnectionException | undefined): unknown;
}

type Listener = (error: ConnectionException) => unknown;

export type Dial = (signal: AbortSignal) => Promise<Connection>;

const managers = new WeakMap<object, ConnectionManager>();

/** Holds a client's connection and reports its events. Given a way to dial, it replaces each one that is lost. */
export class ConnectionManager {
  readonly reconnects: boolean;
  readonly #dial: Dial | undefined;
  readonly #closing = linkedController();
  readonly #listeners = new Map(["disconnect", "reconnect", "close"].map((event) => [event, new Set<Listener>()]));
  /** The last connection that was made. It may have ended. */
  connection: Connection;
  /** The connection, or while there is none, the next attempt. */
  #latest: Promise<Connection>;

  constructor(client: object, first: Connection, dial: Dial | undefined) {
    this.reconnects = dial !== undefined;
    this.#dial = dial;
    this.connection = first;
    this.#latest = Promise.resolve(first);
    this.#watch(first);
    managers.set(client, this);
  }

  /** Aborts when the client has ended for good. */
  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  /** Checks the arguments of `on` and `off`. */
  listenersOf(event: keyof ClientEvents, listener: Listener): Set<Listener> {
    const listeners = this.#listeners.get(event);
    if (!listeners) throw badArgument(`unknown event "${event}": use ${[...this.#listeners.keys()].join(", ")}`);
    if (typeof listener !== "function") throw badArgument("a listener is a function");
    return listeners;
  }

  /**
   * Runs `attempt` on the next connection, and again until it succeeds. Rejects once `signal` aborts or the client is
   * closed.
   *
   * @param onError Gets each failure, to connect too, unless it repeats the one before. It throws to give up.
   */
  async retry<T>(
    attempt: (connection: Connection, signal: AbortSignal) => Promise<T>,
    onError: (error: Error) => unknown,
    signal: AbortSignal,
  ): Promise<T> {
    const stop = linkedController(signal, this.closed);
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    try {
      for (let previous: string | undefined; ; ) {
        try {
          return await attempt(await untilAborted(this.#latest, stop.signal), stop.signal);
        } catch (thrown) {
          stop.signal.throwIfAborted();
          const error = asError(thrown);
          if (error.message !== previous) await onError(error);
          previous = error.message;
          // Connecting has its own backoff.
          if (!(error instanceof ConnectionException)) await backoff.wait(stop.signal);
        }
      }
    } finally {
      stop.detach();
    }
  }

  close(error?: ConnectionException): Promise<void> {
    if (!this.closed.aborted) this.#emit("close", error);
    this.#closing.abort(error ?? new ConnectionException("the client is closed"));
    return this.connection.close();
  }

  #watch(connection: Connection): void {
    const onEnd = (error: ConnectionException) => {
      if (this.closed.aborted) return;
      this.#emit("disconnect", error);
      if (this.#dial) this.#reconnect(this.#dial, new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS));
      else void this.close(error);
    };
    if (connection.endedBy) onEnd(connection.endedBy);
    else connection.listen({ onNotification() {}, onEnd });
  }

  #reconnect(dial: Dial, backoff: Backoff): void {
    const attempt = async () => {
      await backoff.wait(this.closed);
      const connection = await dial(this.closed);
      if (this.closed.aborted) await connection.close();
      this.closed.throwIfAborted();
      this.connection = connection;
      this.#emit("reconnect");
      this.#watch(connection);
      return connection;
    };
    this.#latest = attempt();
    this.#latest.catch(() => this.closed.aborted || this.#reconnect(dial, backoff));
  }

  /** Listeners run once the caller has finished, so they see the client's new state and cannot disturb the change. */
  #emit(event: keyof ClientEvents, error?: ConnectionException): void {
    for (const listener of this.#listeners.get(event) ?? []) {
      Promise.resolve(error as ConnectionException)
        .then(listener)
        .catch((thrown: unknown) => warn(`a listener of "${event}" failed: ${asError(thrown).message}`));
    }
  }
}

/** Lets the SDK's other classes reach a client's connection, which is not public. */
export function managerOf(client: object): ConnectionManager {
  const manager = managers.get(client);
  if (!manager) throw badArgument("expected a client from `await TriggerwareClient.connectTcp(host, port)`");
  return manager;
}

export function connectionOf(client: object): Connection {
  return managerOf(client).connection;
}
