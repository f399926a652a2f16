import { setImmediate as nextTurn } from "node:timers/promises";
import { inspect } from "node:util";
import { type ErrorData, messageOf } from "../protocol/errors.js";
import type { DecodeOptions } from "../protocol/records/decode.js";
import type { RecordType } from "../protocol/records/record.js";
import type { SignatureElement } from "../protocol/types.js";
import type { RowChange } from "../protocol/updates.js";
import type { TriggerwareClient } from "./client.js";
import { type Connection, connectionOf } from "./connection.js";
import { reconnectorOf } from "./connection-manager.js";
import { Backlog, type Delta, type Outcome } from "./deltas/backlog.js";
import { changesOf, keyPositions } from "./deltas/delta.js";
import { asError, ErrorCode, exceptionFrom, PolledQueryException, warn } from "./errors.js";
import { type Delivery, TriggerReader } from "./polling/poll-reader.js";
import { type AttachOptions, type PolledQueryOptions, type PollRequest, pollRequest } from "./polling/poll-request.js";
import type { Abortable } from "./query.js";
import { decodeRows, type Heading, objectMaker, type Row, type RowObject, recordMaker } from "./results/rows.js";

interface Notification {
  readonly delta?: Delta;
  readonly more?: boolean;
  readonly ready?: boolean;
  readonly error?: string;
  readonly code?: number;
  readonly data?: ErrorData;
}

type Created = Heading & { readonly handle: number };

/** `flatMap` takes many times as long over a large delta. */
function joined(parts: readonly Delta[]): Delta {
  const rows = (side: keyof Delta) => ([] as Row[]).concat(...parts.map((part) => part[side]));
  return { added: rows("added"), deleted: rows("deleted") };
}

/**
 * A query that the server runs on a schedule, reporting the rows that were added and deleted since the last
 * successful poll. Subclass it with a {@link handleNotification}, and `register()` an instance. With a `name` it
 * is a durable trigger, whose deltas wait on the server until a handler has resolved for them.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export abstract class PolledQuery<T extends readonly unknown[] = Row> implements AsyncDisposable {
  readonly #client: TriggerwareClient;
  #connection: Connection;
  readonly #options: PolledQueryOptions | AttachOptions;
  readonly #ready: Promise<void>;
  #resolveReady = () => {};
  #rejectReady = (_error: unknown) => {};
  #registering: Promise<this> | undefined;
  #created: Created | undefined;
  #stopListening = () => {};
  /** The parts so far of a delta that is split over notifications. */
  #parts: Delta[] = [];
  #backlog = new Backlog();
  #delivering = false;
  #closed = false;
  #key: readonly number[] = [];
  /** Only a named query has these. */
  #reader: TriggerReader | undefined;
  #delivery: Delivery | undefined;

  constructor(client: TriggerwareClient, options: PolledQueryOptions | AttachOptions) {
    this.#client = client;
    this.#connection = connectionOf(client);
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
    return this.#warn(error);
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
    return this.#registered().signature;
  }

  /** The column names as the query or the table spells them. */
  get columns(): readonly string[] {
    return this.#registered().columns;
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
    return rows.map(objectMaker(this.#registered().columns)) as O[];
  }

  /**
   * The rows of a delta as checked records.
   *
   * @throws {@link TriggerwareClientException} naming the column, if one is missing or has a value that does not fit.
   */
  toRecords<R>(rows: readonly T[], record: RecordType<R>, options?: DecodeOptions): R[] {
    return rows.map(recordMaker(record, this.#registered(), options));
  }

  /** Starts the polling. No handler runs before it resolves. Calling it again gives the same outcome. */
  async register(options: Abortable = {}): Promise<this> {
    this.#refuseIfClosed();
    this.#registering ??= this.#register(options.signal).catch((error: unknown) => {
      this.#stopListening();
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
    this.#refuseIfClosed();
    if (this.#reader) return this.#reader.pollNow();
    await this.#connection.request("poll-now", { handle: this.#registered().handle });
  }

  /**
   * Ends the polling; a named query only detaches, and its trigger runs on. No handler starts after this call; one that
   * is running is not waited for. Never rejects.
   */
  async close(): Promise<void> {
    if (this.#closed) return;
    this.#stop(new PolledQueryException("the polled query was closed before its first poll"));
    if (this.#reader) await this.#reader.close();
    else if (this.#created) await this.#connection.release("close-polled-query", this.#created.handle);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #register(signal: AbortSignal | undefined): Promise<this> {
    if (typeof this.handleNotification !== "function") {
      throw new PolledQueryException("a subclass of PolledQuery must define handleNotification(added, deleted)");
    }
    const request = await pollRequest(this.#client, this.#options, signal);
    this.#refuseIfClosed();
    this.#connection = connectionOf(this.#client);
    if (request.name !== undefined) return this.#attach(request, signal);
    const { key = [], ...params } = request;
    // The first notification may share a packet with the reply, so the listener has to be there before either.
    const { method, stop } = this.#connection.listen({
      notify: (notification) => this.#receive(notification as Notification),
      end: (error, lost) => (lost ? this.#lose(error) : this.#stop(error)),
    });
    this.#stopListening = stop;
    const closeWith = "close-polled-query";
    const created = await this.#connection.request<Created>(
      "create-polled-query",
      { ...params, "report-ready": true, method },
      { signal, closeWith },
    );
    try {
      this.#refuseIfClosed();
      this.#key = keyPositions(key, created.columns);
    } catch (error) {
      await this.#connection.release(closeWith, created.handle);
      throw error;
    }
    this.#created = created;
    return this;
  }

  async #attach(request: PollRequest, signal: AbortSignal | undefined): Promise<this> {
    const events = {
      handle: async (delta: Delta, delivery: Delivery) => {
        this.#delivery = delivery;
        // Before the handler can close the query, which would reject it.
        this.#resolveReady();
        try {
          await this.#handle(delta, this.signature);
        } finally {
          this.#delivery = undefined;
        }
      },
      report: async (error: Error) => (this.#closed ? undefined : this.#report(error)),
      // The reader starts a turn after the reply, and by the turn after that has called the handler with any first delta.
      ready: () => void setImmediate(setImmediate, this.#resolveReady),
      ended: (reason: unknown) => void setImmediate(this.#rejectReady, reason),
    };
    const reader = new TriggerReader(request, events, reconnectorOf(this.#client));
    const attached = await reader.open(this.#connection, signal);
    try {
      this.#refuseIfClosed();
      this.#key = keyPositions(attached.key, attached.columns);
    } catch (error) {
      await reader.close();
      throw error;
    }
    this.#reader = reader;
    this.#created = attached;
    return this;
  }

  #receive({ delta, more, ready, error, code = ErrorCode.internal, data }: Notification): void {
    if (error !== undefined) {
      // The server has kept its baseline, so the next delta covers whatever these parts held.
      this.#parts = [];
      this.#enqueue(exceptionFrom({ code, message: error, data }));
    } else if (delta) {
      if (more) return void this.#parts.push(delta);
      this.#enqueue(this.#parts.length === 0 ? delta : joined([...this.#parts.splice(0), delta]));
    }
    // A turn later, the handler has been called with the initial report. Waiting for it to finish could deadlock.
    if (ready) setImmediate(this.#resolveReady);
  }

  #lose(error: Error): void {
    this.#parts = [];
    setImmediate(this.#rejectReady, error);
    this.#enqueue(error);
  }

  #stop(reason: Error): void {
    this.#closed = true;
    this.#stopListening();
    this.#parts = [];
    this.#backlog = new Backlog();
    // After any `ready` that has already arrived: the handler of the initial report may be the one that closes.
    setImmediate(this.#rejectReady, reason);
  }

  #enqueue(outcome: Outcome): void {
    this.#backlog.push(outcome);
    if (!this.#delivering) void this.#deliver();
  }

  async #deliver(): Promise<void> {
    this.#delivering = true;
    // Lets the caller of `register()` go first: its handler may use the variable that the call is assigned to.
    await nextTurn();
    const signature = this.#created?.signature;
    for (let outcome = this.#backlog.shift(); signature && outcome; outcome = this.#backlog.shift()) {
      if (outcome instanceof Error) await this.#report(outcome);
      else await this.#notify(outcome, signature);
    }
    this.#delivering = false;
  }

  async #notify(delta: Delta, signature: readonly SignatureElement[]): Promise<void> {
    try {
      await this.#handle(delta, signature);
    } catch (error) {
      await this.#report(asError(error));
    }
  }

  #handle(delta: Delta, signature: readonly SignatureElement[]): unknown {
    const decode = (rows: Row[]) => decodeRows(rows, signature) as unknown[] as T[];
    return this.handleNotification(decode(delta.added), decode(delta.deleted));
  }

  async #report(error: Error): Promise<void> {
    try {
      await this.handleError(error);
    } catch (thrown) {
      this.#warn(thrown);
    }
  }

  #warn(error: unknown): void {
    const message = error instanceof Error ? messageOf(error) : inspect(error);
    warn(`${this.constructor.name || "PolledQuery"}: ${message}`);
  }

  #refuseIfClosed(): void {
    if (this.#closed) throw new PolledQueryException("the polled query is closed");
  }

  #registered(): Created {
    if (!this.#created) throw new PolledQueryException("the polled query is not registered: await register() first");
    return this.#created;
  }
}
