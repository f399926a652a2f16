import { untilAborted } from "../util/abort.js";
import { Backoff } from "../util/backoff.js";
import type { Connection } from "./connection.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 10_000;

export type Dial = (signal: AbortSignal) => Promise<Connection>;

/** Replaces a client's connection whenever it is lost, until the application closes the client. */
export class Reconnector {
  readonly #dial: Dial;
  readonly #adopt: (connection: Connection) => void;
  readonly #closing = new AbortController();
  #latest: Promise<Connection>;

  /** @param adopt Gets each new connection, before anyone who waits for it. */
  constructor(client: object, first: Connection, dial: Dial, adopt: (connection: Connection) => void) {
    this.#dial = dial;
    this.#adopt = adopt;
    this.#latest = Promise.resolve(first);
    this.#watch(first);
    reconnectors.set(client, this);
  }

  /** Aborts when the client is closed. */
  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  /** The connection, or while there is none, the outcome of the next attempt. */
  connection(signal: AbortSignal): Promise<Connection> {
    return untilAborted(this.#latest, signal);
  }

  close(reason: Error): void {
    this.#closing.abort(reason);
  }

  #watch(connection: Connection): void {
    const retry = () => this.#retry(new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS));
    if (connection.isClosed) retry();
    else connection.listen({ notify() {}, end: retry });
  }

  #retry(backoff: Backoff): void {
    if (this.closed.aborted) return;
    this.#latest = this.#attempt(backoff);
    this.#latest.then(
      (connection) => this.#watch(connection),
      () => this.#retry(backoff),
    );
  }

  async #attempt(backoff: Backoff): Promise<Connection> {
    await backoff.wait(this.closed);
    const connection = await this.#dial(this.closed);
    if (this.closed.aborted) await connection.close();
    this.closed.throwIfAborted();
    this.#adopt(connection);
    return connection;
  }
}

const reconnectors = new WeakMap<object, Reconnector>();

/** Undefined for a client without `reconnect`. */
export function reconnectorOf(client: object): Reconnector | undefined {
  return reconnectors.get(client);
}
