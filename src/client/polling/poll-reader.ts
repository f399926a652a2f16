import { setImmediate as nextTurn } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { Backoff } from "../../util/backoff.js";
import type { Connection } from "../connection.js";
import type { ConnectionManager } from "../connection-manager.js";
import { Attachment } from "../deltas/attachment.js";
import type { Delta } from "../deltas/delta.js";
import { DeltaQueue, type End } from "../deltas/delta-queue.js";
import {
  asError,
  ConnectionException,
  DetachedException,
  ErrorCode,
  PolledQueryException,
  TriggerwareClientException,
} from "../errors.js";
import type { Heading, Row } from "../results/rows.js";
import type { PollRequest } from "./poll-request.js";
import { listTriggers, warnOfTemporary } from "./triggers.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 30_000;
const MAX_QUEUED_OUTCOMES = 1000;
const MAX_QUEUED_ROWS = 100_000;

/** Which delta of a durable trigger a handler has been given. */
export interface Delivery {
  /** The same whenever this delta is delivered, and never that of another: a key for work that must happen once. */
  readonly id: string;
  /** Counts the trigger's deltas, with no gap. */
  readonly seq: number;
  /** When the data was looked at, in ISO 8601. */
  readonly timestamp: string;
  /** 1, and one more for each retry of a handler that failed. */
  readonly attempt: number;
}

/** What the reader tells its polled query. Only `onDelta` may reject. */
export interface ReaderEvents {
  onDelta(delta: Delta, delivery?: Delivery): Promise<void>;
  onError(error: Error): Promise<void>;
  onReady(): void;
  /** Nothing more will be handled. */
  onEnd(reason: unknown): void;
}

/** The reply to `create-polled-query`. The optional members are a durable trigger's. */
interface Created extends Heading {
  readonly handle: number;
  readonly id?: string;
  readonly key?: readonly string[];
  readonly temporary?: boolean;
}

/** An attachment with the outcomes that it has received. */
interface Input {
  readonly attachment: Attachment<Created>;
  readonly queue: DeltaQueue;
  /** Aborts with the reason why it ended. */
  readonly ending: AbortController;
  end(end: End): void;
}

export const closedError = () => new PolledQueryException("the polled query is closed");

const codeOf = (error: unknown) => (error instanceof TriggerwareClientException ? error.code : undefined);

/** A handler may change its rows before it fails, so each attempt gets its own. */
const copyOf = (rows: readonly Row[]) =>
  rows.map((row) => row.map((value) => (typeof value === "object" && value ? structuredClone(value) : value)));

/**
 * Hands a polled query's outcomes to its handlers, one at a time. A durable trigger is read over one attachment after
 * another. Its deltas are acknowledged before the next is handled, so only the last handled one can come again.
 */
export class PollReader {
  readonly #manager: ConnectionManager;
  readonly #request: PollRequest;
  readonly #events: ReaderEvents;
  readonly #closing = new AbortController();
  #input!: Input;
  #lastHandled: string | undefined;
  /** Whether `#run` is waiting to be called again. An idle query holds no promise: there may be tens of thousands. */
  #idle = false;
  #inHandler = false;
  #acknowledging: Promise<unknown> | undefined;

  constructor(manager: ConnectionManager, request: PollRequest, events: ReaderEvents) {
    this.#manager = manager;
    this.#request = request;
    this.#events = events;
  }

  get reply(): Created {
    return this.#input.attachment.reply;
  }

  async open(signal: AbortSignal | undefined): Promise<Created> {
    const { name, key } = this.#request;
    // The server takes a key for a durable trigger only.
    const request = { ...this.#request, key: name === undefined ? undefined : key };
    this.#input = await this.#attach(this.#manager.connection, request, signal);
    if (name !== undefined && this.reply.temporary) warnOfTemporary(name);
    void this.#run();
    return this.reply;
  }

  async pollNow(): Promise<void> {
    const { attachment, queue, ending } = this.#input;
    if (this.#request.name === undefined && queue.end && this.#isClosed()) throw closedError();
    ending.signal.throwIfAborted();
    await attachment.request("poll-now");
  }

  /** A running handler is not waited for. A trigger stays attached until that ends, so that it can be acknowledged. */
  async close(): Promise<void> {
    this.#closing.abort();
    this.#input.end({});
    // A handler that is just ending is acknowledged first, in case the client is closed next.
    if (this.#inHandler) await nextTurn();
    if (this.#inHandler) return;
    await this.#acknowledging;
    await this.#input.attachment.release();
  }

  async #attach(connection: Connection, request: PollRequest, signal: AbortSignal | undefined): Promise<Input> {
    const isDurable = request.name !== undefined;
    const queue = new DeltaQueue(MAX_QUEUED_OUTCOMES, isDurable ? Number.POSITIVE_INFINITY : MAX_QUEUED_ROWS);
    const ending = new AbortController();
    const end = (end: End) => {
      attachment.stop();
      // The server sends a trigger's unacknowledged deltas again, to whoever attaches next.
      queue.close(end, isDurable || !end.error);
      ending.abort(end.error ?? connection.endedBy ?? closedError());
      if (this.#idle) void this.#run();
    };
    const attachment = new Attachment<Created>(connection, "polled", {
      onOutcome: (outcome) => {
        queue.push(outcome);
        if (this.#idle) void this.#run();
      },
      onReady: this.#events.onReady,
      onEnd: end,
    });
    await attachment.open({ ...request, "report-ready": true }, signal);
    return { attachment, queue, ending, end };
  }

  /** Handles what is queued, and then the end of the attachment if that has come. */
  async #run(): Promise<void> {
    this.#idle = false;
    // Lets the caller of `register()` go first: its handler may use the variable that the call is assigned to.
    await nextTurn();
    const { onDelta, onError, onEnd } = this.#events;
    const resumes = this.#manager.reconnects && this.#request.name !== undefined;
    try {
      for (;;) {
        const { queue, ending } = this.#input;
        for (let next = queue.shift(); next; next = queue.shift()) {
          if (next instanceof Error) await onError(next);
          else if (next.seq !== undefined) await this.#deliver(next, next.seq);
          else await onDelta(next).catch((error: unknown) => onError(asError(error)));
        }
        this.#idle = !queue.end;
        if (this.#idle) return;
        const { reason } = ending.signal;
        if (this.#isClosed() || !resumes || !(reason instanceof ConnectionException)) throw reason;
        await onError(reason);
        await this.#reattach();
      }
    } catch (reason) {
      onEnd(reason);
      if (this.#isClosed()) await this.#input.attachment.release();
      else await onError(asError(reason));
    }
  }

  /** Whether the application has closed the query or its client. */
  #isClosed(): boolean {
    const { reconnects, closed } = this.#manager;
    return this.#closing.signal.aborted || !this.#input.queue.end?.error || (reconnects && closed.aborted);
  }

  async #deliver(delta: Delta, seq: number): Promise<void> {
    const ended = this.#input.ending.signal;
    const { added, deleted, timestamp } = delta;
    // A store that was restored from a backup numbers new deltas as old ones were. Their times tell them apart.
    const id = `${this.reply.id}_${seq}_${Date.parse(timestamp)}`;
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    for (let attempt = 1; this.#lastHandled !== id; attempt++) {
      if (ended.aborted) return;
      try {
        this.#inHandler = true;
        const copy = { ...delta, added: copyOf(added), deleted: copyOf(deleted) };
        await this.#events.onDelta(copy, { id, seq, timestamp, attempt });
        this.#lastHandled = id;
      } catch (error) {
        this.#inHandler = false;
        await this.#events.onError(asError(error));
        await backoff.wait(ended);
      }
      this.#inHandler = false;
    }
    await this.#acknowledge(seq);
  }

  async #acknowledge(seq: number): Promise<void> {
    const [attachment, ended] = [this.#input.attachment, this.#input.ending.signal];
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    let reported: string | undefined;
    do {
      const failure = attachment.request("acknowledge", { seq }).then(() => undefined, asError);
      this.#acknowledging = failure;
      const error = await failure;
      if (!error || ended.aborted) return;
      // An unknown handle means that the notice of a detachment is on its way.
      if (error.message !== reported && codeOf(error) !== ErrorCode.unknownHandle) await this.#events.onError(error);
      reported = error.message;
      await backoff.wait(ended);
    } while (!ended.aborted);
  }

  /** Tries until it is attached. Throws if it is closed, or the trigger is gone. */
  async #reattach(): Promise<void> {
    const onError = (error: Error) => {
      if (error instanceof DetachedException) throw error;
      return this.#events.onError(error);
    };
    const attempt = (connection: Connection, signal: AbortSignal) => this.#attachAgain(connection, signal);
    this.#input = await this.#manager.retry(attempt, onError, this.#closing.signal);
    if (this.#closing.signal.aborted) this.#input.end({});
  }

  async #attachAgain(connection: Connection, signal: AbortSignal): Promise<Input> {
    const { name } = this.#request;
    const { id, temporary, signature } = this.reply;
    const open = (request: object) =>
      this.#attach(connection, request, signal).catch((error: unknown) => {
        if (codeOf(error) !== ErrorCode.trigger) throw error;
      });
    // Without its query, this neither revives a dropped trigger nor undoes what a newer client has set.
    const same = await open({ name, id });
    if (same && same.attachment.reply.id === id) return same;
    // A server with no store loses its triggers when it restarts.
    const fresh = same ?? (temporary ? await open({ ...this.#request, replace: undefined }) : undefined);
    if (temporary && fresh && isDeepStrictEqual(fresh.attachment.reply.signature, signature)) {
      const message = `the server has lost the trigger "${name}", and started it afresh: changes may have been missed`;
      await this.#events.onError(new PolledQueryException(message, { code: ErrorCode.trigger }));
      return fresh;
    }
    await fresh?.attachment.release();
    const other = (await listTriggers(connection, signal)).find((trigger) => trigger.name === name);
    if (other?.id === id) throw new PolledQueryException(`cannot attach to "${name}" yet`, { code: ErrorCode.trigger });
    const reason = other ? "replaced" : "dropped";
    throw new DetachedException(`the trigger "${name}" was ${reason} while the connection was lost`, reason);
  }
}
