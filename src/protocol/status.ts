import type { PipelineMetrics } from "./live.js";

/** What keeps a server from being ready. */
export type NotReady = "store" | "workers" | "live";

/** A histogram. */
export interface Distribution {
  readonly count: number;
  readonly sum: number;
  readonly max: number;
  /** Each bound, with the number of measurements that were no larger. */
  readonly buckets: readonly (readonly [bound: number, count: number])[];
}

/** Where polls run. */
export interface SchedulerStatus {
  readonly name: string;
  /** The workers, or 1 for the server itself if it is `embedded`. */
  readonly nodes: number;
  readonly slots: number;
  readonly freeSlots: number;
  /** The polls that are due and have no slot yet. */
  readonly waiting: number;
  /** How often a task was lost with its worker, and had to run again. */
  readonly lostTasks: number;
}

/** The polls of one kind that have ended, whether or not they failed. */
export interface PollFigures {
  readonly seconds: Distribution;
  /** The wait of each poll for a slot, from when it came due. */
  readonly lateSeconds: Distribution;
  /** The rows of each delta that had any. A first result counts as one. */
  readonly deltaRows: Distribution;
  readonly added: number;
  readonly deleted: number;
  /** The failed polls, by the name of their error's code. */
  readonly errors: Readonly<Record<string, number>>;
}

/** Durable triggers. From `kept` on, the figures cover the triggers that this server owns, so several servers' add up. */
export interface TriggerFigures {
  /** The servers that share the store. */
  readonly servers: number;
  /** All the triggers in the store. */
  readonly triggers: number;
  readonly kept: number;
  readonly paused: number;
  /** The triggers whose last poll failed, or whose delivery is failing. */
  readonly failing: number;
  /** The deltas that are not acknowledged. */
  readonly backlog: number;
  /** The largest backlog of any one trigger. */
  readonly largestBacklog: number;
}

/** What has been asked of a connector. */
export interface Traffic {
  /** Reads: of a table, of a query's answer, of a version or of checksums. The pages of one read count once. */
  requests: number;
  rows: number;
  errors: number;
}

/** One connector, since it was activated. The figures include those of the server's workers. */
export interface ConnectorStatus extends Readonly<Traffic> {
  readonly name: string;
  readonly kind: string;
  /** False while its source has not answered. */
  readonly active: boolean;
}

/** The result of `server-status`. Counts are of this server, since it started. */
export interface ServerStatus {
  readonly version: string;
  readonly uptimeSeconds: number;
  /** The server's resident memory, without its workers'. */
  readonly memoryBytes: number;
  /** Empty if it is ready. */
  readonly notReady: readonly NotReady[];
  readonly connections: number;
  /** What all clients are running, by kind. */
  readonly queries: Readonly<Record<"query" | "polled" | "live" | "subscription", number>>;
  readonly scheduler: SchedulerStatus;
  readonly polls: Readonly<{
    /** The polls of durable triggers. */
    named: PollFigures;
    unnamed: PollFigures;
    /** The polls that came due while the one before was still running or being sent. */
    skipped: number;
  }>;
  readonly triggers: TriggerFigures;
  readonly connectors: readonly ConnectorStatus[];
  readonly live: PipelineMetrics;
  readonly sinks: Readonly<{ sinks: number; failing: number; backlog: number }>;
  readonly cache: Readonly<{ tables: number; rows: number; memoryBytes: number }>;
}
