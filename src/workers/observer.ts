import type { SchedulerStatus } from "../protocol/status.js";

export interface PollReport {
  /** It is a durable trigger's. */
  readonly named: boolean;
  /** From when it came due until it had a slot. */
  readonly lateSeconds: number;
  /** From then until it ended. Delivery does not count. */
  readonly seconds: number;
  readonly added: number;
  readonly deleted: number;
  /** Why it failed, if it did. */
  readonly error: unknown;
}

/** Is told of every poll, wherever it ran, but for those stopped with their query. No method may throw. */
export interface PollObserver {
  polled(report: PollReport): void;
  /** A poll came due while the one before it was still running or being sent. */
  skipped(): void;
}

export type SchedulerStats = Omit<SchedulerStatus, "name">;
