import type { ActiveConnectors } from "../engine/connectors/active-connectors.js";
import type { Engine } from "../engine/engine.js";
import type { Live } from "../live/live.js";
import type { ServerStatus } from "../protocol/status.js";
import type { InitialReport } from "../protocol/types.js";
import type { Triggers } from "../triggers/durable/triggers.js";
import type { PollExecutor } from "../triggers/polls/executor.js";
import type { TransientBaseline } from "../triggers/polls/transient-baseline.js";
import type { Clock } from "../util/clock.js";
import type { Limits } from "./limits.js";
import type { Log } from "./log.js";
import type { User } from "./rights.js";
import type { RunningQueries } from "./running.js";

/** One request of a client, in any protocol. */
export interface Context {
  readonly user: User;
  /** Aborts when the client cancels the request or goes away. */
  readonly signal: AbortSignal;
  /** The size of the request's text. */
  readonly bytes: number;
  /** The most that the rows of its reply may weigh. */
  readonly maxReplyBytes: number;
  /** Aborts `signal`. */
  cancel(reason: unknown): void;
  /** Runs `action` right after the reply has been sent. */
  afterReply(action: () => void): void;
}

/** The store, and what comes back from it after a restart. */
export interface DurableState {
  /** The store is in a temporary data directory. */
  readonly temporary: boolean;
  /** For the activations by clients. */
  readonly connectors: Pick<ActiveConnectors, "activate" | "deactivate">;
  /** Undefined while a temporary store has not been needed. */
  readonly opened: Triggers | undefined;
  triggers(): Promise<Triggers>;
  /** Present while live triggers take their first results, after the start or `onTablesAdded`. Writes wait for it. */
  readonly starting: Promise<void> | undefined;
  /** A live trigger that has been waiting for one of them starts now, and so misses none of its rows. */
  onTablesAdded(connector: string): void;
  /** For an unnamed polled query whose polls go to workers. It is in the store until it is closed. */
  transientBaseline(reportInitial: InitialReport): Promise<TransientBaseline>;
}

/** What all clients share. */
export interface Dependencies {
  readonly engine: Engine;
  readonly live: Live;
  readonly durable: DurableState;
  readonly executor: PollExecutor;
  readonly running: RunningQueries;
  readonly monitor: Readonly<{ status(): Promise<ServerStatus> }>;
  readonly limits: Limits;
  readonly clock: Clock;
  readonly log: Log;
}
