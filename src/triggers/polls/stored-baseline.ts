import type { StoreLog } from "../../feed/logs/store.js";
import type { StoredTrigger } from "../../store/store.js";
import { untilAborted } from "../../util/abort.js";
import type { DuePoll, PollExecutor } from "./executor.js";
import { errorOf, type PollJob, type PollOutcome } from "./job.js";
import { StoredWatch, type WorkerContext } from "./stored-watch.js";

export interface PollContext extends WorkerContext {
  readonly executor: PollExecutor;
}

type JobSettings = Omit<PollJob, "number" | "id" | "epoch" | "time">;

/**
 * A baseline in the store, as its owner sees it: each poll becomes a job for the executor, one at a time. The version
 * alone cannot stop a job that was given up, since a later one that finds no change leaves the version as it is. So
 * after any job whose end is not known, a new epoch begins.
 */
export class StoredBaseline {
  /** Its query has been bound to its sources. */
  isBound = false;
  readonly #context: PollContext;
  readonly #number: number;
  readonly #id: string;
  readonly #log: Pick<StoreLog, "update">;
  #watch: StoredWatch | undefined;
  /** Undefined while an earlier job may still commit. */
  #epoch: number | undefined;
  #fencing: Promise<number> | undefined;
  #closed = false;

  /** `log` is given every state that is seen in the store. */
  constructor(
    context: PollContext,
    { number, id, epoch }: Pick<StoredTrigger, "number" | "id" | "epoch">,
    log: Pick<StoreLog, "update">,
  ) {
    this.#context = context;
    this.#number = number;
    this.#id = id;
    this.#epoch = epoch;
    this.#log = log;
  }

  /** Resolves with the time of the poll. A job that is lost with its worker runs again. */
  async poll(poll: DuePoll, settings: JobSettings, signal: AbortSignal): Promise<number> {
    const { executor, clock } = this.#context;
    for (;;) {
      signal.throwIfAborted();
      const watch = this.#watch ?? new StoredWatch(this.#context, poll);
      this.#watch = watch;
      const epoch = this.#epoch ?? (await this.#awaitEpoch(poll, signal));
      const job = { ...settings, number: this.#number, id: this.#id, epoch, time: clock.now() };
      let outcome: PollOutcome | undefined;
      this.#epoch = undefined;
      try {
        outcome = await executor.pollStored(poll, job, watch, signal);
      } finally {
        // The fence comes at once, since it also tells whether the job has committed. If it fails, the next poll repeats it.
        if (outcome && !outcome.unsettled && !outcome.superseded && !outcome.lost) this.#epoch ??= epoch;
        else if (!this.#closed && !outcome?.gone) this.#fence().catch(() => {});
      }
      this.isBound ||= outcome.reached;
      if (outcome.progress) this.#log.update(outcome.progress);
      const error = errorOf(outcome);
      if (error) throw error;
      if (!outcome.lost) return outcome.time ?? job.time;
    }
  }

  refresh(): void {
    this.#watch?.refresh();
  }

  /** Frees the copies of the baseline, here and in workers. The next poll makes one anew. Abort the running poll first. */
  async reset(): Promise<void> {
    const watch = this.#watch;
    this.#watch = undefined;
    this.#context.executor.release(this.#number);
    await watch?.close();
  }

  /** Abort the running poll first. */
  close(): Promise<void> {
    this.#closed = true;
    return this.reset();
  }

  #awaitEpoch(poll: DuePoll, signal: AbortSignal): Promise<number> {
    return untilAborted(this.#fence(), signal).catch((error: unknown) => {
      this.#context.executor.countFailed(poll, error);
      throw error;
    });
  }

  #fence(): Promise<number> {
    this.#fencing ??= this.#context.store
      .fence(this.#number)
      .then(({ epoch, ...progress }) => {
        this.#epoch = epoch;
        this.#log.update(progress);
        return epoch;
      })
      .finally(() => {
        this.#fencing = undefined;
      });
    return this.#fencing;
  }
}
