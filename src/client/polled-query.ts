import { messageOf } from "../protocol/errors.js";
import type { DecodeOptions } from "../protocol/records/decode.js";
import type { RecordType } from "../protocol/records/record.js";
import type { SignatureElement } from "../protocol/types.js";
import type { RowChange } from "../protocol/updates.js";
import type { TriggerwareClient } from "./client.js";
import { managerOf } from "./connection-manager.js";
import { changesOf, type Delta, keyPositions } from "./deltas/delta.js";
import { asError, PolledQueryException, reportError, warn } from "./errors.js";
import { closedError, type Delivery, PollReader } from "./polling/poll-reader.js";
import { type AttachOptions, type PolledQueryOptions, pollRequest } from "./polling/poll-request.js";
import type { Abortable } from "./query.js";
import { decodeRows, objectMaker, type Row, type RowObject, recordMaker } from "./results/rows.js";

/**
 * A query that the server runs on a schedule, reporting the rows that were added and deleted since the last
 * successful poll. Subclass it with a {@link handleNotification}, and `register()` an instance. With a `name` it
 * is a durable trigger, whose deltas wait on the server until a handler has resolved for them.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export abstract class PolledQuery<T extends readonly unknown[] = Row> implements AsyncDisposable {
  readonly #client: TriggerwareClient;
  readonly #options: PolledQueryOptions | AttachOptions;
  readonly #ready: Promise<void>;
  #resolveReady = () => {};
  #rejectReady = (_error: unknown) => {};
  #registering: Promise<this> | undefined;
  /** Set once it is registered. */
  #reader: PollReader | undefined;
  #key: readonly number[] = [];
  #delivery: Delivery | undefined;
  #closed = false;

  constructor(client: TriggerwareClient, options: PolledQueryOptions | AttachOptions) {
    managerOf(client);
    this.#client = client;
    this.#options = options;
    this.#ready = new Promise((resolve, reject) => {
      this.#resolveReady = resolve;
      this.#rejectReady = reject;
    });
    // Awaiting it is optional, so its rejection must not end the process.
    this.#ready.catch(() => {});
  }

  /**
   * Gets each change, in order. A changed row is one deletion and one addition, and duplicates count.
   *
   * It may be async, and is never run twice at once. It may await queries, `pollNow()` and `close()`. What it throws
   * goes to {@link handleError}, and polling goes on. Once 1,000 deltas or 100,000 rows are waiting for it, further
   * deltas are merged into their net effect.
   *
   * With a `name`, a delta is acknowledged once this resolves. If it throws, it gets the same delta again after a
   * growing wait, and no later one before it succeeds.
   */
  abstract handleNotification(added: T[], deleted: T[]): unknown;

  /**
   * Gets the error of a failed poll, what {@link handleNotification} throws, and the `ConnectionException` of a lost
   * connection. Only that last one ends the polling. It may be async. By default it emits a process warning.
   *
   * A named query also ends with a `DetachedException`, but outlasts a lost connection if the client has `reconnect`.
   */
  handleError(error: Error): unknown {
    return warn(`${this.constructor.name || "PolledQuery"}: ${messageOf(asError(error))}`);
  }

  /**
   * Resolves once the first successful poll has set the baseline, so that every later change is reported. Rejects if
   * registration fails, or the query or its connection closes first.
   */
  get ready(): Promise<void> {
    return this.#ready;
  }

  /** Each column's name, in upper case, and its type. */
  get signature(): readonly SignatureElement[] {
    return this.#registered().reply.signature;
  }

  /** The column names as the query or the table spells them. */
  get columns(): readonly string[] {
    return this.#registered().reply.columns;
  }

  /** While the handler of a named query runs, which delta it has. Otherwise undefined. */
  get currentDelivery(): Delivery | undefined {
    return this.#delivery;
  }

  /**
   * A delta as inserts, updates and deletes, with the deletes first. A `key` that has exactly one deletion and one
   * addition gives an update. Without key columns there are no updates.
   */
  toChanges(added: readonly T[], deleted: readonly T[]): RowChange<T>[] {
    this.#registered();
    return changesOf({ added, deleted }, this.#key);
  }

  /** The rows of a delta as plain objects, keyed by {@link columns}. A repeated name gets `_1`, `_2` and so on. */
  toObjects<O = RowObject>(rows: readonly T[]): O[] {
    return rows.map(objectMaker(this.#registered().reply.columns)) as O[];
  }

  /**
   * The rows of a delta as checked records.
   *
   * @throws {@link TriggerwareClientException} naming the column, if one is missing or has a value that does not fit.
   */
  toRecords<R>(rows: readonly T[], record: RecordType<R>, options?: DecodeOptions): R[] {
    return rows.map(recordMaker(record, this.#registered().reply, options));
  }

  /** Starts the polling. No handler runs before it resolves. Calling it again gives the same outcome. */
  async register(options: Abortable = {}): Promise<this> {
    this.#throwIfClosed();
    this.#registering ??= this.#register(options.signal).catch((error: unknown) => {
      this.#rejectReady(error);
      throw error;
    });
    return this.#registering;
  }

  /**
   * Asks for a poll, whose result arrives through the handlers. During a running poll it queues one more. With
   * `delay`, the first call starts the schedule.
   */
  async pollNow(): Promise<void> {
    this.#throwIfClosed();
    await this.#registered().pollNow();
  }

  /**
   * Ends the polling; a named query only detaches, and its trigger runs on. No handler starts after this call; one that
   * is running is not waited for. Never rejects.
   */
  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#onEnd(new PolledQueryException("the polled query was closed before its first poll"));
    await this.#reader?.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #register(signal: AbortSignal | undefined): Promise<this> {
    if (typeof this.handleNotification !== "function") {
      throw new PolledQueryException("a subclass of PolledQuery must define handleNotification(added, deleted)");
    }
    const request = await pollRequest(this.#client, this.#options, signal);
    this.#throwIfClosed();
    const reader = new PollReader(managerOf(this.#client), request, {
      onDelta: (delta, delivery) => this.#handle(delta, delivery),
      onError: async (error) => (this.#closed ? undefined : reportError(this, PolledQuery.prototype, error)),
      // The reader starts a turn after the reply, and by the turn after that has called the handler with any first
      // delta. Waiting for the handler to finish could deadlock.
      onReady: () => void setImmediate(setImmediate, this.#resolveReady),
      onEnd: (reason) => this.#onEnd(reason),
    });
    const reply = await reader.open(signal);
    try {
      this.#throwIfClosed();
      this.#key = keyPositions(reply.key ?? request.key ?? [], reply.columns);
    } catch (error) {
      this.#rejectReady(error);
      await reader.close();
      throw error;
    }
    this.#reader = reader;
    return this;
  }

  async #handle({ added, deleted }: Delta, delivery: Delivery | undefined): Promise<void> {
    const decode = (rows: Row[]) => decodeRows(rows, this.#registered().reply.signature) as unknown[] as T[];
    this.#delivery = delivery;
    try {
      await this.handleNotification(decode(added), decode(deleted));
    } finally {
      this.#delivery = undefined;
    }
  }

  /** Rejects `ready` behind any `onReady` that came first: the handler of the initial report may close the query. */
  #onEnd(reason: unknown): void {
    setImmediate(setImmediate, () => this.#rejectReady(reason));
  }

  #throwIfClosed(): void {
    if (this.#closed) throw closedError();
  }

  #registered(): PollReader {
    if (!this.#reader) throw new PolledQueryException("the polled query is not registered: await register() first");
    return this.#reader;
  }
}
