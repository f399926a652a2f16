import type { Outbox } from "../../feed/outbox.js";
import type { Message } from "../../protocol/messages.js";
import type { Gate } from "../access.js";
import type { Limits } from "../limits.js";
import type { Log } from "../log.js";

/** One request, while it is being answered. */
export interface Call {
  /** Aborts when the client cancels the request or goes away. */
  readonly signal: AbortSignal;
  /** The size of the request's text. */
  readonly bytes: number;
  /** The most that its rows may weigh. The requests of a JSON-RPC batch share one allowance. */
  readonly maxReplyBytes: number;
  /** Aborts `signal`. */
  cancel(reason: unknown): void;
  /** Runs `action` right after the reply has been sent. */
  afterReply(action: () => void): void;
}

export type Method = (params: unknown, call: Call) => unknown;

/** What a connection lends to its dialect. */
export interface Link {
  readonly outbox: Outbox;
  readonly log: Log;
  readonly gate: Gate;
  readonly limits: Limits;
  /** Aborts the running requests that have this id. */
  cancel(id: unknown): void;
  /** Ends the connection, when there is no other way to tell the client of a failure. */
  hangUp(reason: unknown): void;
}

/** How one connection spells its messages. */
export interface Dialect {
  readonly methods: Readonly<Record<string, Method>>;
  /** Whether the replies to a JSON-RPC batch go out as one array. Otherwise each goes out alone. */
  readonly repliesInBatches: boolean;
  /** Sees each message before it is dispatched, with its text, and may change it. */
  receive(message: unknown, text: string): void;
  send(message: Message | readonly Message[]): void;
  /** The connection is about to end. */
  end(): void;
}
