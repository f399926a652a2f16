import type { Engine } from "../engine/engine.js";
import type { Changes, Watch } from "../engine/statement.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { Superseded } from "../store/errors.js";
import { type Binding, runsOnlyHere } from "../triggers/definition.js";
import type { DuePoll, PollExecutor } from "../triggers/polls/executor.js";
import { errorOf, type PollJob, type PollOutcome } from "../triggers/polls/job.js";
import type { StoredWatch } from "../triggers/polls/stored-watch.js";
import { linkedController } from "../util/abort.js";
import type { Clock } from "../util/clock.js";
import { LocalSlots } from "./local-slots.js";
import type { PollObserver, SchedulerStats } from "./observer.js";
import type { RemoteSlots } from "./remote-slots.js";
import { WorkerLost } from "./transport.js";

type Due = Pick<DuePoll, "named" | "dueAt">;

/** The workers of a scheduler that has any. */
export interface Workers {
  readonly slots: RemoteSlots;
  /** Whether they can make a connector that is active here. */
  canMake(name: string, kind: string): boolean;
}

export interface SchedulerOptions {
  readonly engine: Engine;
  readonly clock: Clock;
  readonly parallelism: number | undefined;
  readonly workers: Workers | undefined;
}

/** The executor of polls under every scheduler: it finds each poll a slot, here or in a worker. */
export class Scheduler implements PollExecutor {
  readonly #engine: Engine;
  readonly #clock: Clock;
  readonly #local: LocalSlots;
  readonly #workers: Workers | undefined;
  #observer: PollObserver | undefined;

  /** With `workers`, the polls that have to stay here do not count towards `parallelism`. */
  constructor({ engine, clock, parallelism, workers }: SchedulerOptions) {
    this.#engine = engine;
    this.#clock = clock;
    this.#local = new LocalSlots(workers ? undefined : parallelism);
    this.#workers = workers;
  }

  observe(observer: PollObserver): void {
    this.#observer = observer;
  }

  stats(): SchedulerStats {
    return (this.#workers?.slots ?? this.#local).stats();
  }

  isRemote(binding: Binding): boolean {
    const workers = this.#workers;
    if (!workers || runsOnlyHere(this.#engine, binding)) return false;
    return binding.tables.every(({ connector }) => {
      const active = this.#engine.connectors.get(connector);
      return active && workers.canMake(active.name, active.kind);
    });
  }

  async pollInMemory(poll: DuePoll, watch: Watch, signal: AbortSignal): Promise<Changes> {
    const slot = this.#local.acquire(poll.template, signal);
    let startedAt: number | undefined;
    try {
      if (slot.granted) await slot.granted;
      startedAt = this.#clock.elapsed();
      const changes = await watch.poll(signal);
      this.#report(poll, startedAt, changes, undefined);
      return changes;
    } catch (error) {
      this.#report(poll, startedAt, undefined, error);
      throw error;
    } finally {
      if (startedAt !== undefined) this.#local.release(slot.task);
    }
  }

  async pollStored(poll: DuePoll, job: PollJob, watch: StoredWatch, signal: AbortSignal): Promise<PollOutcome> {
    const { template } = poll;
    const slots = !poll.live && this.isRemote(poll.binding) ? this.#workers?.slots : undefined;
    // A poll's own time limit starts with its slot, so the wait for one gets the same limit again.
    const { timelimit } = job;
    const waiting = timelimit === undefined ? undefined : linkedController(signal);
    const problem = () => `the time limit of ${timelimit} s ran out while the poll waited for a slot`;
    const cancelTimeout =
      timelimit &&
      this.#clock.after(timelimit * 1000, () => waiting?.abort(new RpcError(ErrorCode.timeLimit, problem())));
    let startedAt: number | undefined;
    const onStart = () => {
      startedAt = this.#clock.elapsed();
      if (cancelTimeout) cancelTimeout();
    };
    let isSent = false;
    try {
      slots?.admit(job.number);
      isSent = slots !== undefined;
      const outcome = await (slots
        ? this.#runRemote(slots, template, job, onStart, waiting?.signal ?? signal)
        : this.#runLocal(watch, template, job, onStart, waiting?.signal ?? signal));
      this.#report(poll, startedAt, outcome.delta, errorOf(outcome));
      return outcome;
    } catch (error) {
      if (error instanceof WorkerLost) return { reached: false, lost: true };
      this.#report(poll, startedAt, undefined, error);
      // A job that was quarantined, or never had a slot here, cannot commit.
      if (!isSent && error instanceof RpcError) return { reached: false, failure: error };
      throw error;
    } finally {
      if (cancelTimeout) cancelTimeout();
      waiting?.detach();
    }
  }

  release(number: number): void {
    this.#workers?.slots.release(number);
  }

  countSkipped(): void {
    this.#observer?.skipped();
  }

  countFailed(poll: Due, error: unknown): void {
    this.#report(poll, undefined, undefined, error);
  }

  async #runLocal(watch: StoredWatch, template: string, job: PollJob, onStart: () => void, signal: AbortSignal) {
    const slot = this.#local.acquire(template, signal);
    if (slot.granted) await slot.granted;
    onStart();
    const time = this.#clock.now();
    const outcome = await watch.poll({ ...job, time }, signal);
    this.#local.release(slot.task);
    return { ...outcome, time };
  }

  async #runRemote(slots: RemoteSlots, template: string, job: PollJob, onStart: () => void, signal: AbortSignal) {
    const { traffic, ...outcome } = await slots.send(template, job, onStart, signal);
    if (traffic) this.#engine.connectors.addTraffic(traffic);
    return outcome;
  }

  /** There is no `startedAt` if the poll never had a slot. */
  #report({ named, dueAt }: Due, startedAt: number | undefined, size: PollOutcome["delta"], error: unknown): void {
    const wasStopped = error instanceof Superseded || (error instanceof RpcError && error.code === ErrorCode.cancelled);
    if (!this.#observer || wasStopped) return;
    const now = this.#clock.elapsed();
    const lateSeconds = Math.max(0, (startedAt ?? now) - dueAt) / 1000;
    const seconds = (now - (startedAt ?? now)) / 1000;
    this.#observer.polled({ named, lateSeconds, seconds, added: size?.added ?? 0, deleted: size?.deleted ?? 0, error });
  }
}
