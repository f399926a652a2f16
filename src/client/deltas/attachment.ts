import type { Detachment } from "../../protocol/triggers.js";
import { NEVER, untilAborted } from "../../util/abort.js";
import type { Connection } from "../connection.js";
import { DetachedException, ErrorCode, exceptionFrom, type WireError } from "../errors.js";
import type { Heading } from "../results/rows.js";
import type { Delta } from "./backlog.js";

/** The server sends 100 deltas ahead at most, but any number of errors. */
const MAX_WAITING = 1000;

export interface NumberedDelta extends Delta {
  readonly seq: number;
  readonly timestamp: string;
}

/** The reply to `create-polled-query` with a name. */
export interface Attached extends Heading {
  readonly handle: number;
  readonly name: string;
  readonly id: string;
  readonly key: readonly string[];
  readonly temporary: boolean;
}

interface Notification extends Partial<Omit<WireError, "message">> {
  readonly timestamp: string;
  readonly seq?: number;
  readonly delta?: Delta;
  readonly more?: boolean;
  readonly ready?: boolean;
  readonly error?: string;
  readonly detached?: Detachment;
}

/**
 * What one connection receives from a durable trigger. When it ends, whatever still waits here is forgotten: the server
 * sends it again, to whoever attaches next.
 */
export class Attachment {
  readonly connection: Connection;
  readonly #onReady: () => void;
  readonly #ending = new AbortController();
  readonly #listening: ReturnType<Connection["listen"]>;
  readonly #waiting: (NumberedDelta | Error)[] = [];
  #pieces: Delta[] = [];
  #wake = () => {};
  #reply!: Attached;
  /** The application closed the client. */
  clientClosed = false;

  private constructor(connection: Connection, onReady: () => void) {
    this.connection = connection;
    this.#onReady = onReady;
    this.#listening = connection.listen({
      notify: (notification) => this.#receive(notification as Notification),
      end: (error, lost) => {
        this.clientClosed = !lost;
        this.end(error);
      },
    });
  }

  /** @param onReady Called whenever it shows that the trigger has a baseline. */
  static async open(connection: Connection, request: object, onReady: () => void, signal = NEVER) {
    const attachment = new Attachment(connection, onReady);
    const params = { ...request, method: attachment.#listening.method, "report-ready": true };
    try {
      attachment.#reply = await connection.request("create-polled-query", params, { signal, closeWith: CLOSE });
      return attachment;
    } catch (error) {
      attachment.end(error);
      throw error;
    }
  }

  get reply(): Attached {
    return this.#reply;
  }

  /** Aborts with the reason why it ended. */
  get ended(): AbortSignal {
    return this.#ending.signal;
  }

  /** The next delta or failed poll. Undefined once it has ended. */
  async next(): Promise<NumberedDelta | Error | undefined> {
    while (this.#waiting.length === 0 && !this.ended.aborted) {
      const arrival = new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      await untilAborted(arrival, this.ended).catch(() => {});
    }
    return this.#waiting.shift();
  }

  /** Stops receiving. Until `release`, what was received can still be acknowledged. */
  end(reason: unknown): void {
    this.#listening.stop();
    this.#waiting.length = 0;
    this.#pieces = [];
    this.#ending.abort(reason);
  }

  async request(method: "acknowledge" | "poll-now", params: object = {}): Promise<void> {
    await this.connection.request(method, { handle: this.#reply.handle, ...params });
  }

  release(): Promise<void> {
    return this.connection.release(CLOSE, this.#reply.handle);
  }

  #receive(notification: Notification): void {
    const { timestamp, seq, delta, error, detached, code = ErrorCode.internal, data } = notification;
    if (error !== undefined) {
      // A delta that was cut short is sent again from its start.
      this.#pieces = [];
      if (detached) this.end(new DetachedException(error, detached));
      else if (this.#waiting.length < MAX_WAITING) this.#waiting.push(exceptionFrom({ code, message: error, data }));
    } else if (delta && seq !== undefined) {
      this.#pieces.push(delta);
      if (notification.more) return;
      const pieces = this.#pieces.splice(0);
      const joined = (side: keyof Delta) => pieces.flatMap((piece) => piece[side]);
      this.#waiting.push({ seq, timestamp, added: joined("added"), deleted: joined("deleted") });
    }
    this.#wake();
    if (delta || notification.ready) this.#onReady();
  }
}

const CLOSE = "close-polled-query";
