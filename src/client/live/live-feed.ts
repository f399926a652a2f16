import { NEVER, onAbort } from "../../util/abort.js";
import type { Connection } from "../connection.js";
import { Backlog, type Delta } from "../deltas/backlog.js";
import { ErrorCode, exceptionFrom, type WireError } from "../errors.js";

interface Notification {
  readonly timestamp: string;
  readonly delta?: Delta;
  readonly more?: boolean;
  readonly initial?: boolean;
  readonly error?: string;
  readonly code?: number;
  readonly data?: WireError["data"];
  readonly closed?: boolean;
}

/** A whole delta, in the wire's spelling. */
export interface FedDelta extends Delta {
  readonly timestamp: string;
  readonly initial: boolean;
  readonly merged: boolean;
}

/** Node's timers reach no further. */
const MAX_MS = 2 ** 31 - 1;

/** The notifications of one live query, joined and kept in order until they are taken. */
export class Feed {
  readonly method: string;
  readonly #backlog: Backlog;
  readonly #stopListening: () => void;
  readonly #waiting = new Set<() => void>();
  #partial: Delta | undefined;
  #latest = "";
  #next: FedDelta | Error | undefined;
  #end: { readonly error?: unknown } | undefined;

  constructor(connection: Connection, bufferSize: number) {
    this.#backlog = new Backlog(bufferSize, bufferSize);
    const { method, stop } = connection.listen({
      notify: (params) => this.#receive(params as Notification),
      end: (error, lost) => this.#finish(lost ? { error } : {}),
    });
    this.method = method;
    this.#stopListening = stop;
  }

  /** Set once nothing more will arrive, and all that did has been taken. */
  get end(): { readonly error?: unknown } | undefined {
    return this.#peek() ? undefined : this.#end;
  }

  /** An error that is taken here has not ended the query. */
  take(): FedDelta | Error | undefined {
    const next = this.#peek();
    this.#next = undefined;
    return next;
  }

  /** Resolves when there is something to take, at the end, or after `ms`. */
  async ready(ms = Number.POSITIVE_INFINITY, signal = NEVER): Promise<void> {
    signal.throwIfAborted();
    if (this.#peek() || this.#end) return;
    const stops: (() => void)[] = [];
    try {
      await new Promise<void>((resolve, reject) => {
        const timer = Number.isFinite(ms) ? setTimeout(resolve, Math.min(ms, MAX_MS)) : undefined;
        this.#waiting.add(resolve);
        stops.push(
          () => this.#waiting.delete(resolve),
          () => clearTimeout(timer),
          onAbort(signal, () => reject(signal.reason)),
        );
      });
    } finally {
      for (const stop of stops) stop();
    }
  }

  /** Discards what has not been taken. */
  close(end: { readonly error?: unknown } = {}): void {
    while (this.take());
    this.#finish(end);
  }

  #peek(): FedDelta | Error | undefined {
    if (this.#next) return this.#next;
    const next = this.#backlog.shift();
    const isNet = next && !(next instanceof Error) && !("timestamp" in next);
    this.#next = isNet ? { ...next, timestamp: this.#latest, initial: false, merged: true } : (next as FedDelta);
    return this.#next;
  }

  #receive({ timestamp, delta, more, initial = false, error, code = ErrorCode.internal, data, closed }: Notification) {
    if (error !== undefined) {
      const exception = exceptionFrom({ code, message: error, data });
      if (closed) this.#finish({ error: exception });
      else this.#backlog.push(exception);
    } else if (delta) {
      const whole = this.#partial ?? delta;
      if (whole !== delta) {
        for (const side of ["added", "deleted"] as const) for (const row of delta[side]) whole[side].push(row);
      }
      this.#partial = more ? whole : undefined;
      if (more) return;
      this.#latest = timestamp;
      const fed: FedDelta = { ...whole, timestamp, initial, merged: false };
      this.#backlog.push(fed);
    }
    this.#wake();
  }

  #finish(end: { readonly error?: unknown }): void {
    this.#end ??= end;
    this.#partial = undefined;
    this.#stopListening();
    this.#wake();
  }

  #wake(): void {
    // Taken out of the backlog at once, large initial rows do not count against its size.
    this.#peek();
    for (const wake of this.#waiting) wake();
  }
}
