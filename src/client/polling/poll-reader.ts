import { setImmediate as nextTurn } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { linkedController, NEVER } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import type { Connection } from "../connection.js";
import type { Reconnector } from "../connection-manager.js";
import { type Attached, Attachment, type NumberedDelta } from "../deltas/attachment.js";
import type { Delta } from "../deltas/backlog.js";
import {
  asError,
  ConnectionException,
  DetachedException,
  ErrorCode,
  PolledQueryException,
  TriggerwareClientException,
} from "../errors.js";
import type { Row } from "../results/rows.js";
import type { PollRequest } from "./poll-request.js";
import { listTriggers, warnOfTemporary } from "./triggers.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 30_000;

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

/** What the reader tells its polled query. Only `handle` may reject. */
export interface ReaderEvents {
  handle(delta: Delta, delivery: Delivery): Promise<void>;
  report(error: Error): Promise<void>;
  ready(): void;
  /** Nothing more will be handled. */
  ended(reason: unknown): void;
}

const codeOf = (error: unknown) => (error instanceof TriggerwareClientException ? error.code : undefined);

/** A handler may change its rows before it fails, so each attempt gets its own. */
const copyOf = (rows: readonly Row[]) =>
  rows.map((row) => row.map((value) => (typeof value === "object" && value ? structuredClone(value) : value)));

/**
 * Hands a durable trigger's deltas to a handler, over one attachment after another. A delta is acknowledged before the
 * next is handled, so the last handled one is the only one that can come again.
 */
export class TriggerReader {
  readonly #request: PollRequest;
  readonly #events: ReaderEvents;
  readonly #reconnector: Reconnector | undefined;
  readonly #closing = new AbortController();
  #attachment!: Attachment;
  #lastHandled: string | undefined;
  #inHandler = false;
  #acknowledging: Promise<unknown> | undefined;
  #lastProblem: string | undefined;

  constructor(request: PollRequest, events: ReaderEvents, reconnector: Reconnector | undefined) {
    this.#request = request;
    this.#events = events;
    this.#reconnector = reconnector;
  }

  async open(connection: Connection, signal = NEVER): Promise<Attached> {
    this.#attachment = await Attachment.open(connection, this.#request, this.#events.ready, signal);
    const { reply } = this.#attachment;
    if (reply.temporary) warnOfTemporary(reply.name);
    void this.#run();
    return reply;
  }

  async pollNow(): Promise<void> {
    this.#attachment.ended.throwIfAborted();
    await this.#attachment.request("poll-now");
  }

  /** A running handler is not waited for. The trigger stays attached until it ends, so that it can be acknowledged. */
  async close(): Promise<void> {
    this.#closing.abort(new PolledQueryException("the polled query is closed"));
    this.#attachment.end(this.#closing.signal.reason);
    // One that is just ending is acknowledged first, in case the client is closed next.
    if (this.#inHandler) await nextTurn();
    if (this.#inHandler) return;
    await this.#acknowledging;
    await this.#attachment.release();
  }

  async #run(): Promise<void> {
    // Lets the caller of `register()` go first: its handler may use the variable that the call is assigned to.
    await nextTurn();
    try {
      for (;;) {
        const attachment = this.#attachment;
        for (let next = await attachment.next(); next && !attachment.ended.aborted; next = await attachment.next()) {
          if (next instanceof Error) await this.#events.report(next);
          else await this.#deliver(next, attachment);
        }
        const { reason } = attachment.ended;
        if (this.#isClosed() || !this.#reconnector || !(reason instanceof ConnectionException)) throw reason;
        await this.#events.report(reason);
        await this.#reattach(this.#reconnector);
      }
    } catch (reason) {
      this.#events.ended(reason);
      if (this.#isClosed()) await this.#attachment.release();
      else await this.#events.report(asError(reason));
    }
  }

  #isClosed(): boolean {
    return this.#closing.signal.aborted || this.#attachment.clientClosed || this.#reconnector?.closed.aborted === true;
  }

  async #deliver({ added, deleted, seq, timestamp }: NumberedDelta, attachment: Attachment): Promise<void> {
    // A store that was restored from a backup numbers new deltas as old ones were. Their times tell them apart.
    const id = `${attachment.reply.id}_${seq}_${Date.parse(timestamp)}`;
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    for (let attempt = 1; this.#lastHandled !== id; attempt++) {
      if (attachment.ended.aborted) return;
      try {
        this.#inHandler = true;
        await this.#events.handle({ added: copyOf(added), deleted: copyOf(deleted) }, { id, seq, timestamp, attempt });
        this.#lastHandled = id;
      } catch (error) {
        this.#inHandler = false;
        await this.#events.report(asError(error));
        await backoff.wait(attachment.ended);
      }
      this.#inHandler = false;
    }
    await this.#acknowledge(seq, attachment);
  }

  async #acknowledge(seq: number, attachment: Attachment): Promise<void> {
    for (const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS); ; ) {
      const failure = attachment.request("acknowledge", { seq }).then(() => undefined, asError);
      this.#acknowledging = failure;
      const error = await failure;
      if (!error) this.#lastProblem = undefined;
      // An unknown handle means that word of a detachment is on its way.
      else if (!attachment.ended.aborted && codeOf(error) !== ErrorCode.unknownHandle) await this.#reportOnce(error);
      if (error) await backoff.wait(attachment.ended);
      if (!error || attachment.ended.aborted) return;
    }
  }

  async #reportOnce(error: Error): Promise<void> {
    if (error.message === this.#lastProblem) return;
    this.#lastProblem = error.message;
    await this.#events.report(error);
  }

  /** Tries until it is attached. Throws if it is closed, or the trigger is no more. */
  async #reattach(reconnector: Reconnector): Promise<void> {
    const stop = linkedController(this.#closing.signal, reconnector.closed);
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    this.#lastProblem = undefined;
    try {
      for (;;) {
        try {
          this.#attachment = await this.#attachAgain(await reconnector.connection(stop.signal), stop.signal);
          break;
        } catch (error) {
          stop.signal.throwIfAborted();
          if (error instanceof DetachedException) throw error;
          await this.#reportOnce(asError(error));
          // The reconnector does its own waiting.
          if (!(error instanceof ConnectionException)) await backoff.wait(stop.signal);
        }
      }
      if (stop.signal.aborted) this.#attachment.end(stop.signal.reason);
    } finally {
      stop.detach();
    }
  }

  async #attachAgain(connection: Connection, signal: AbortSignal): Promise<Attachment> {
    const { name, id, temporary, signature } = this.#attachment.reply;
    const open = (request: object) =>
      Attachment.open(connection, request, this.#events.ready, signal).catch((error: unknown) => {
        if (codeOf(error) !== ErrorCode.trigger) throw error;
      });
    // Without its query, this neither revives a dropped trigger nor undoes what a newer client has set.
    const same = await open({ name, id });
    if (same?.reply.id === id) return same;
    // A server with no store loses its triggers when it restarts.
    const fresh = same ?? (temporary ? await open({ ...this.#request, replace: undefined }) : undefined);
    if (temporary && fresh && isDeepStrictEqual(fresh.reply.signature, signature)) {
      const message = `the server has lost the trigger "${name}", and started it afresh: changes may have been missed`;
      await this.#events.report(new PolledQueryException(message, { code: ErrorCode.trigger }));
      return fresh;
    }
    fresh?.end(undefined);
    await fresh?.release();
    const other = (await listTriggers(connection, signal)).find((trigger) => trigger.name === name);
    if (other?.id === id) throw new PolledQueryException(`cannot attach to "${name}" yet`, { code: ErrorCode.trigger });
    const reason = other ? "replaced" : "dropped";
    throw new DetachedException(`the trigger "${name}" was ${reason} while the connection was lost`, reason);
  }
}
