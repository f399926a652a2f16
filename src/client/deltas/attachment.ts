import type { Detachment } from "../../protocol/triggers.js";
import type { Connection } from "../connection.js";
import { DetachedException, type Failure, notifiedException } from "../errors.js";
import type { Delta } from "./delta.js";
import type { End, Outcome } from "./delta-queue.js";

interface Notification extends Omit<Delta, "added" | "deleted">, Failure {
  readonly delta?: Pick<Delta, "added" | "deleted">;
  /** Further pieces of this delta follow. */
  readonly more?: boolean;
  readonly ready?: boolean;
  readonly detached?: Detachment;
}

/** What an attachment reports. Nothing follows `onEnd`. */
export interface AttachmentEvents {
  onOutcome(outcome: Outcome): void;
  /** A polled query has its baseline. */
  onReady?(): void;
  /** The server has ended the query, or the connection has ended. */
  onEnd(end: End): void;
}

/**
 * One polled query, durable trigger or live query on one connection. It joins the pieces of each delta, and passes on
 * whole deltas only.
 */
export class Attachment<Reply extends { readonly handle: number }> {
  /** Set once `open` has resolved. */
  reply!: Reply;
  readonly #connection: Connection;
  readonly #kind: "polled" | "live";
  readonly #events: AttachmentEvents;
  readonly #listener: ReturnType<Connection["listen"]>;
  #partial: Notification["delta"];
  #released: Promise<void> | undefined;

  /** It listens from here on, since the first notification may share a packet with the reply. */
  constructor(connection: Connection, kind: "polled" | "live", events: AttachmentEvents) {
    this.#connection = connection;
    this.#kind = kind;
    this.#events = events;
    this.#listener = connection.listen({
      onNotification: (notification) => this.#receive(notification as Notification),
      onEnd: (error, lost) => this.#end(lost ? { error } : {}),
    });
  }

  async open(request: object, signal: AbortSignal | undefined): Promise<this> {
    const params = { ...request, method: this.#listener.method };
    const options = { signal, closeWith: `close-${this.#kind}-query` };
    try {
      this.reply = await this.#connection.request(`create-${this.#kind}-query`, params, options);
      return this;
    } catch (error) {
      this.stop();
      throw error;
    }
  }

  async request(method: "acknowledge" | "poll-now", params: object = {}): Promise<void> {
    await this.#connection.request(method, { handle: this.reply.handle, ...params });
  }

  /** Stops listening. Until `release`, what was received can still be acknowledged. */
  stop(): void {
    this.#listener.stop();
    this.#partial = undefined;
  }

  /** Stops listening, and frees the handle. Never rejects. */
  release(): Promise<void> {
    this.stop();
    this.#released ??= this.#connection.release(`close-${this.#kind}-query`, this.reply.handle);
    return this.#released;
  }

  #receive(notification: Notification): void {
    const { timestamp, seq, initial, delta, more, ready, error, detached, closed } = notification;
    if (error !== undefined) {
      // The server keeps its baseline, so a later delta covers whatever the pieces so far held.
      this.#partial = undefined;
      if (detached) this.#end({ error: new DetachedException(error, detached) });
      else if (closed) this.#end({ error: notifiedException(notification) });
      else this.#events.onOutcome(notifiedException(notification));
    } else if (delta) {
      const whole = this.#partial ?? delta;
      if (whole !== delta) {
        for (const side of ["added", "deleted"] as const) for (const row of delta[side]) whole[side].push(row);
      }
      this.#partial = more ? whole : undefined;
      if (more) return;
      this.#events.onOutcome({ added: whole.added, deleted: whole.deleted, timestamp, seq, initial });
    }
    if (ready || (delta && seq !== undefined)) this.#events.onReady?.();
  }

  #end(end: End): void {
    this.stop();
    this.#events.onEnd(end);
  }
}
