import { ErrorCode, RpcError } from "../protocol/errors.js";
import { linkedController } from "../util/abort.js";
import { Backoff } from "../util/backoff.js";
import type { Clock } from "../util/clock.js";
import { runSchedule, type Schedule } from "./schedule/schedule.js";

const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;
const STOPPED = new RpcError(ErrorCode.cancelled, "the polled query was stopped");

export interface Tick {
  /** The clock's `elapsed` when the poll came due. */
  readonly dueAt: number;
  /** Takes the place of the query's own time limit, for this poll. */
  readonly timelimit: number | undefined;
}

/** An unnamed polled query, or a durable trigger. */
export interface Pollable {
  /** Never rejects. With `retry`, it is polled again soon, without waiting for the schedule. */
  poll(tick: Tick, signal: AbortSignal): Promise<"done" | "retry">;
  /** The schedule came due. During a poll, that is `skipped`. */
  onSchedule(skipped: boolean): void;
}

/** Decides when a query is polled: on its schedule, on request and after a failure, one poll at a time. */
export class PollLoop {
  readonly #query: Pollable;
  readonly #clock: Clock;
  #scheduled: { schedule: Schedule; since: number; stop(): void } | undefined;
  #retry: { at: number; cancel(): void } | undefined;
  #backoff: Backoff | undefined;
  #queued: Tick | undefined;
  #running: Promise<void> | undefined;
  /** The signal is kept beside its controller, whose members are slow to read. */
  #life: { controller: AbortController; signal: AbortSignal } | undefined;

  constructor(query: Pollable, clock: Clock) {
    this.#query = query;
    this.#clock = clock;
  }

  get isStarted(): boolean {
    return this.#scheduled !== undefined;
  }

  /** Resolves once no poll is running or queued. */
  get idle(): Promise<void> {
    return this.#running ?? Promise.resolve();
  }

  /** Aborts at the next `stop`. */
  get signal(): AbortSignal {
    if (!this.#life) {
      const controller = linkedController();
      this.#life = { controller, signal: controller.signal };
    }
    return this.#life.signal;
  }

  /** The time of the next poll, in milliseconds since 1970. */
  get next(): number | undefined {
    if (!this.#scheduled) return undefined;
    const { schedule, since } = this.#scheduled;
    const [now, elapsed] = [this.#clock.now(), this.#clock.elapsed()];
    const next = Math.min(
      ...schedule.periodsMs.map((period) => now + period - ((elapsed - since) % period)),
      ...schedule.calendars.map((calendar) => calendar.next(now)),
      this.#retry ? now + this.#retry.at - elapsed : Number.POSITIVE_INFINITY,
    );
    return Number.isFinite(next) ? next : undefined;
  }

  /** Follows `schedule` in the place of any earlier one, with periods counted from now. */
  start(schedule: Schedule): void {
    this.#scheduled?.stop();
    const since = this.#clock.elapsed();
    const stop = runSchedule(schedule, this.#clock, (dueAt) => {
      this.#query.onSchedule(this.#running !== undefined);
      if (!this.#running) this.pollNow(undefined, dueAt);
    });
    this.#scheduled = { schedule, since, stop };
  }

  /** Any number of calls during a poll queue one more. */
  pollNow(timelimit?: number, dueAt = this.#clock.elapsed()): void {
    this.#queued = { timelimit, dueAt: this.#queued?.dueAt ?? dueAt };
    this.#running ??= this.#run();
  }

  /** A live trigger's view has changed. */
  onChange(): void {
    if (this.isStarted) this.pollNow();
  }

  /** Makes a retry that is waiting at once. */
  retryNow(): void {
    if (this.#retry) this.pollNow();
  }

  /** Also aborts the running poll, and resolves when that has ended. The loop can be started again. */
  async stop(): Promise<void> {
    const life = this.#life;
    this.#scheduled?.stop();
    this.#retry?.cancel();
    this.#scheduled = this.#retry = this.#queued = this.#life = undefined;
    life?.controller.abort(STOPPED);
    await this.#running;
  }

  async #run(): Promise<void> {
    while (this.#queued) {
      const [tick, signal] = [this.#queued, this.signal];
      this.#retry?.cancel();
      this.#queued = this.#retry = undefined;
      if ((await this.#query.poll(tick, signal)) === "done" || signal.aborted) {
        this.#backoff = undefined;
      } else {
        this.#backoff ??= new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
        const wait = this.#backoff.nextMs();
        this.#retry = { at: this.#clock.elapsed() + wait, cancel: this.#clock.after(wait, () => this.pollNow()) };
      }
    }
    this.#running = undefined;
  }
}
