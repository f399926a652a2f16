import type { Language } from "./types.js";

/** Why the server ended a client's attachment to a durable trigger. */
export type Detachment = "taken-over" | "replaced" | "dropped";

/** One durable trigger in the result of `list-triggers`. Times are ISO 8601, in UTC. */
export interface TriggerListing {
  readonly name: string;
  /** Unique to the trigger. One that replaces it, or takes its name after a drop, has another. */
  readonly id: string;
  readonly query: string;
  readonly language: Language;
  /** As it was given. */
  readonly schedule: unknown;
  /** The names of its key columns. */
  readonly key: readonly string[];
  /** Present if it is maintained from the changes of its tables. */
  readonly live?: true;
  /** Where its deltas are posted, without secrets. */
  readonly webhook: string | null;
  /** The file that its deltas are appended to, if there is one. */
  readonly file?: string;
  readonly paused: boolean;
  /** It is declared in the server's configuration. */
  readonly configured: boolean;
  /** A client is attached. */
  readonly attached: boolean;
  /** When the last finished poll began. Null if there was none since the server started. */
  readonly lastPoll: string | null;
  /** Why the last poll failed, or else why delivery is failing. Null while both work. */
  readonly lastError: string | null;
  /** Null if it is paused, or has no schedule running. */
  readonly nextPoll: string | null;
  /** The number of deltas that are not acknowledged. */
  readonly backlog: number;
  /** The sequence number of the last acknowledged delta, or 0. */
  readonly acknowledged: number;
}
