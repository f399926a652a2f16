import { setImmediate as nextTurn } from "node:timers/promises";
import { messageOf } from "../../protocol/errors.js";
import { warn } from "../errors.js";
import type { ClientDefaults, Query } from "../query.js";
import type { Row } from "../results/rows.js";
import type { LiveChange } from "./live-change.js";
import { type LiveQuery, openLiveQuery, type SubscribeOptions } from "./live-query.js";

/** Takes each change in turn. It may be async, and is never run twice at once. */
export type ChangeCallback<T = Row> = (change: LiveChange<T>) => unknown;

/** The two forms of `subscribe`. */
export async function subscribe<T>(
  client: ClientDefaults,
  query: Query,
  second: ChangeCallback<T> | SubscribeOptions = {},
  options: SubscribeOptions = {},
): Promise<LiveQuery<T> | LiveHandle> {
  if (typeof second !== "function") return openLiveQuery(client, query, second);
  const { onError = (error) => warn(`a live query failed: ${error.message}`), signal } = options;
  const live = await openLiveQuery<Row>(client, query, { ...options, onError });
  return new LiveHandle(live, second as ChangeCallback, signal);
}

/** A live query whose changes go to a callback. A callback that throws ends it, since a change would be missed. */
export class LiveHandle implements AsyncDisposable {
  readonly #query: LiveQuery;
  readonly #ended: Promise<void>;
  #isAwaited = false;
  #isCancelled = false;

  /** Handles come from `subscribe` with a callback. */
  constructor(query: LiveQuery, callback: ChangeCallback, signal: AbortSignal | undefined) {
    this.#query = query;
    this.#ended = this.#run(callback);
    this.#ended.catch((error: unknown) => {
      if (!this.#isAwaited && !signal?.aborted) warn(`a live query has ended: ${messageOf(error)}`);
    });
  }

  /** Its id in `listQueries()`. */
  get id(): number {
    return this.#query.id;
  }

  /** Whether the callback may be called again. */
  get active(): boolean {
    return this.#query.active;
  }

  /**
   * Resolves once it has been cancelled, or its client closed, and the callback has returned. Rejects with what else
   * ended it: the callback's error, a cancellation on the server, or a lost connection that it cannot outlast.
   */
  wait(): Promise<void> {
    this.#isAwaited = true;
    return this.#ended;
  }

  /** The callback is not called again. It may call this itself. Never rejects. */
  cancel(): Promise<void> {
    this.#isCancelled = true;
    return this.#query.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.cancel();
  }

  async #run(callback: ChangeCallback): Promise<void> {
    // The callback may use the handle, which its caller does not have yet.
    await nextTurn();
    for await (const change of this.#query) if (!this.#isCancelled) await callback(change);
  }
}
