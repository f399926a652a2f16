import type { ConsumerPolicy } from "../../feed/consumers/consumer.js";
import type { Views } from "../../live/views/views.js";
import type { RpcError } from "../../protocol/errors.js";
import type { TriggerListing } from "../../protocol/triggers.js";
import type { Warn } from "../../util/warn.js";
import type { PollContext } from "../polls/stored-baseline.js";

/** What the server provides to every durable trigger. */
export interface Dependencies extends PollContext {
  readonly consumerPolicy: ConsumerPolicy;
  /** Only called once the triggers have started. */
  views(): Views;
  readonly maxBacklog: number;
  /** Only a shared store has them. */
  readonly peers: Peers | undefined;
  readonly warn: Warn;
}

/** What only a trigger's owner knows. */
export type Status = Pick<TriggerListing, "lastPoll" | "lastError" | "nextPoll">;

/** What a server adds to another's listing, by the triggers' numbers. It is stored as JSON. */
export interface Report {
  readonly kept: [number: number, status: Status][];
  readonly attached: number[];
}

/** The other servers of a shared store, as the triggers need them. Triggers go by their numbers. */
export interface Peers {
  /** No other server can have taken over from this one. When that changes, `updateDelivery` is called on each trigger. */
  mayDeliver(): boolean;
  /** The trigger has deltas for its client, which is on another server. */
  notifyDeltas(number: number): void;
  notifyFailure(number: number, time: Date, error: RpcError): void;
  /** Asks the trigger's owner. */
  pollNow(number: number, timelimit: number | undefined): Promise<void>;
  /** Also brings the triggers up to date. It waits only briefly, and never rejects. */
  reports(): Promise<readonly Report[]>;
}
