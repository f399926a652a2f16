import type { RpcError } from "../../protocol/errors.js";
import type { TriggerListing } from "../../protocol/triggers.js";
import type { Trigger } from "./trigger.js";

/** What only a trigger's owner knows. */
export type Status = Pick<TriggerListing, "lastPoll" | "lastError" | "nextPoll">;

/** What a server adds to another's listing, by the triggers' numbers. It is stored as JSON. */
export interface Report {
  readonly kept: [number: number, status: Status][];
  readonly attached: number[];
}

/** The other servers of a shared store, as the triggers need them. */
export interface Peers {
  /** No other server can have taken over from this one. When that changes, each trigger's `reviewPosting` is called. */
  mayPost(): boolean;
  /** It has taken on what the store has. */
  seen(trigger: Trigger): void;
  retired(trigger: Trigger): void;
  /** These two are for its client, which may be on another server. */
  moved(trigger: Trigger): void;
  failed(trigger: Trigger, time: Date, error: RpcError): void;
  /** Asks its owner. */
  pollNow(trigger: Trigger, timelimit: number | undefined): Promise<void>;
  /** Also brings the triggers up to date. It waits only briefly, and never rejects. */
  reports(): Promise<readonly Report[]>;
}
