import type { Changes, Watch } from "../../engine/statement.js";
import type { Binding } from "../definition.js";
import type { PollJob, PollOutcome } from "./job.js";
import type { Producer, StoredWatch } from "./stored-watch.js";

/** A poll that has come due. A live one runs in this process. */
export interface DuePoll extends Producer {
  /** See `templateOf`. */
  readonly template: string;
  /** It is a durable trigger's. */
  readonly named: boolean;
  /** The clock's `elapsed` when it came due. */
  readonly dueAt: number;
}

/** Runs due polls, each in a slot of this process or of a worker, and counts them. It does not know schedules. */
export interface PollExecutor {
  /** Whether polls of these tables go to workers, and so need their baselines in the store. */
  isRemote(binding: Binding): boolean;
  /** Polls a baseline that lies in this process's engine. */
  pollInMemory(poll: DuePoll, watch: Watch, signal: AbortSignal): Promise<Changes>;
  /** Runs `job` in a worker, or else on `watch`. After a rejection it is not known whether the job will commit. */
  pollStored(poll: DuePoll, job: PollJob, watch: StoredWatch, signal: AbortSignal): Promise<PollOutcome>;
  /** The stored baseline with this number is not polled from this server any more. */
  release(number: number): void;
  /** Counts a tick that came during a poll. */
  countSkipped(): void;
  /** Counts a poll that failed before it became a job. */
  countFailed(poll: Pick<DuePoll, "named" | "dueAt">, error: unknown): void;
}
