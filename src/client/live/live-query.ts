import type { SignatureElement } from "../../protocol/types.js";
import { onAbort } from "../../util/abort.js";
import { managerOf } from "../connection-manager.js";
import { keyPositions } from "../deltas/delta.js";
import { badArgument } from "../errors.js";
import { checkOptions } from "../ingest/table-schema.js";
import { type ParameterValues, wireInputs } from "../parameters/bindings.js";
import { type PolledQuerySchedule, wireSchedule } from "../polling/schedule.js";
import { type Abortable, type ClientDefaults, type Query, wireQuery } from "../query.js";
import { decodeRows, type Row } from "../results/rows.js";
import { LiveChange } from "./live-change.js";
import { LiveReader } from "./live-reader.js";

/** How a query is followed. Aborting the signal ends it, with the signal's reason. */
export interface SubscribeOptions extends Abortable {
  /** The first change has the rows that are there already, even if none are. True by default. */
  readonly initial?: boolean | undefined;
  readonly parameters?: ParameterValues | undefined;
  /** When to poll the tables that are neither pushed nor cached. A query that reads one needs it. */
  readonly schedule?: PolledQuerySchedule | undefined;
  /** The columns that identify a row, so that its deletion and addition are one update in a change's `rows`. */
  readonly key?: string | readonly string[] | undefined;
  /** The unread rows that are kept change by change; 100,000 by default. Further changes are merged. */
  readonly bufferSize?: number | undefined;
  /**
   * Takes the failures that the query outlives: it failed on some row, a polled table is down, or it cannot resume
   * yet. The next change covers all since the last one. Without this, a read throws them, and a callback's handle warns.
   */
  readonly onError?: ((error: Error) => void) | undefined;
}

/** The options of {@link LiveQuery.next}. */
export interface NextOptions extends Abortable {
  /** The seconds to wait. Unset: no limit. */
  readonly timeout?: number | undefined;
}

const OPTIONS = ["initial", "parameters", "schedule", "key", "bufferSize", "onError", "signal"];

export async function openLiveQuery<T>(
  client: ClientDefaults,
  query: Query,
  options: SubscribeOptions,
): Promise<LiveQuery<T>> {
  checkOptions(options, OPTIONS);
  const { initial = true, bufferSize = 100_000, parameters, schedule, signal } = options;
  if (typeof initial !== "boolean") throw badArgument("initial is true or false");
  if (!(bufferSize >= 1)) throw badArgument(`bufferSize must be a number of rows above 0, not ${bufferSize}`);
  const manager = managerOf(client);
  const text = wireQuery(client, query);
  const request = {
    ...text,
    schedule: schedule == null ? undefined : wireSchedule(schedule),
    ...(parameters === undefined ? {} : await wireInputs(manager.connection, text, parameters, signal)),
  };
  const reader = new LiveReader(manager, request, { initial, bufferSize });
  try {
    await reader.open(signal);
    return new LiveQuery(reader, options);
  } catch (error) {
    await reader.close();
    throw error;
  }
}

/**
 * The changes of a query's answer, in order, with no gap and no overlap. Each is handed out once. If it is cancelled on
 * the server or the connection is lost, reads throw that after the changes that came before: it never looks like the end.
 *
 * If the client has `reconnect`, it outlasts a lost connection: one `merged` change has all that it missed. A query whose
 * windows close cannot resume, and nor can one whose columns have changed.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export class LiveQuery<T = Row> implements AsyncIterable<LiveChange<T>>, AsyncDisposable {
  readonly columns: readonly string[];
  readonly signature: readonly SignatureElement[];
  readonly #reader: LiveReader;
  readonly #key: readonly number[];
  readonly #onError: SubscribeOptions["onError"];
  #stopListening = () => {};

  /** Live queries come from `subscribe`. */
  constructor(reader: LiveReader, options: SubscribeOptions) {
    const { key = [], onError, signal } = options;
    this.columns = reader.reply.columns;
    this.signature = reader.reply.signature;
    this.#reader = reader;
    this.#key = keyPositions([key].flat().map(String), this.columns);
    this.#onError = onError;
    if (signal) this.#stopListening = onAbort(signal, () => void reader.close({ error: signal.reason }));
  }

  /** Its id in `listQueries()`. It gets a new one when it resumes. */
  get id(): number {
    return this.#reader.reply.id;
  }

  /** Whether it is maintained from changes rather than run again. */
  get incremental(): boolean {
    return this.#reader.reply.incremental;
  }

  /** False once it has ended and its last change has been read. */
  get active(): boolean {
    return this.#reader.queue.end === undefined;
  }

  /** The next change if it has arrived, and else undefined. */
  tryNext(): LiveChange<T> | undefined {
    const { queue } = this.#reader;
    for (let next = queue.shift(); next; next = queue.shift()) {
      if (!(next instanceof Error)) {
        for (const rows of [next.added, next.deleted]) decodeRows(rows, this.signature);
        return new LiveChange({ ...next, heading: this, key: this.#key });
      }
      if (!this.#onError) throw next;
      this.#onError(next);
    }
    const { end } = queue;
    if (end) this.#stopListening();
    if (end && "error" in end) throw end.error;
    return undefined;
  }

  /**
   * Waits for the next change. Undefined means that the time ran out, or that it is closed: {@link active} tells which.
   * Neither a time-out nor an abort loses a change.
   *
   * @param options A number is the `timeout`, in seconds.
   */
  async next(options: number | NextOptions = {}): Promise<LiveChange<T> | undefined> {
    const { timeout = Number.POSITIVE_INFINITY, signal } = typeof options === "number" ? { timeout: options } : options;
    if (typeof timeout !== "number" || !(timeout >= 0)) throw badArgument(`timeout must be seconds, not ${timeout}`);
    signal?.throwIfAborted();
    const deadline = performance.now() + timeout * 1000;
    for (;;) {
      const change = this.tryNext();
      const left = deadline - performance.now();
      if (change || !this.active || left <= 0) return change;
      await this.#reader.queue.wait(signal, left);
    }
  }

  /** Stops it, and discards the changes that were not read. A loop over it ends. Never rejects. */
  close(): Promise<void> {
    this.#stopListening();
    return this.#reader.close();
  }

  /** Yields each change. Leaving the loop, by an error too, closes the query. */
  async *[Symbol.asyncIterator](): AsyncGenerator<LiveChange<T>, void, undefined> {
    try {
      for (let change = await this.next(); change; change = await this.next()) yield change;
    } finally {
      await this.close();
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
