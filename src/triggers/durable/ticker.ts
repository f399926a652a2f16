import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import type { Clock } from "../../util/clock.js";
import { runSchedule, type Schedule } from "../schedule/schedule.js";

const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;

export interface Due {
  readonly timelimit: number | undefined;
  /** The clock's `elapsed` when it came due. */
  readonly at: number;
}

/** Never rejects. It says whether to try again soon, without waiting for the schedule. */
export type Poll = (due: Due, signal: AbortSignal) => Promise<"done" | "retry">;

/** Decides when a durable trigger polls: one poll at a time. It can be stopped, and started again. */
export class Ticker {
  readonly #clock: Clock;
  readonly #poll: Poll;
  readonly #skipped: () => void;
  #ticking: { schedule: Schedule; since: number; stop(): void } | undefined;
  #retry: { at: number; cancel(): void } | undefined;
  #failures = 0;
  #queued: Due | undefined;
  #running: Promise<void> | undefined;
  #life = linkedController();

  constructor(clock: Clock, poll: Poll, skipped: () => void) {
    this.#skipped = skipped;
    this.#clock = clock;
    this.#poll = poll;
  }

  get isStarted(): boolean {
    return this.#ticking !== undefined;
  }

  /** Milliseconds since 1970. */
  get next(): number | undefined {
    if (!this.#ticking) return undefined;
    const { schedule, since } = this.#ticking;
    const [now, elapsed] = [this.#clock.now(), this.#clock.elapsed()];
    const next = Math.min(
      ...schedule.periodsMs.map((period) => now + period - ((elapsed - since) % period)),
      ...schedule.calendars.map((calendar) => calendar.next(now)),
      this.#retry ? now + this.#retry.at - elapsed : Number.POSITIVE_INFINITY,
    );
    return Number.isFinite(next) ? next : undefined;
  }

  /** Takes the place of the schedule so far, with periods counted from now. A tick during a poll is skipped. */
  follow(schedule: Schedule): void {
    this.#ticking?.stop();
    const since = this.#clock.elapsed();
    const stop = runSchedule(schedule, this.#clock, () => (this.#running ? this.#skipped() : this.pollNow()));
    this.#ticking = { schedule, since, stop };
  }

  /** Any number of calls during a poll queue one more. */
  pollNow(timelimit?: number): void {
    this.#queued = { timelimit, at: this.#queued?.at ?? this.#clock.elapsed() };
    this.#running ??= this.#run();
  }

  /** A retry that is waiting is made now. */
  hurry(): void {
    if (this.#retry) this.pollNow();
  }

  /** Also stops the running poll, and resolves when that has ended. */
  async stop(): Promise<void> {
    this.#ticking?.stop();
    this.#retry?.cancel();
    this.#ticking = this.#retry = this.#queued = undefined;
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the trigger was stopped"));
    this.#life = linkedController();
    await this.#running;
  }

  async #run(): Promise<void> {
    while (this.#queued) {
      const due = this.#queued;
      const { signal } = this.#life;
      this.#retry?.cancel();
      this.#queued = this.#retry = undefined;
      if ((await this.#poll(due, signal)) === "done" || signal.aborted) {
        this.#failures = 0;
      } else {
        const wait = Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, MAX_RETRY_MS);
        this.#retry = { at: this.#clock.elapsed() + wait, cancel: this.#clock.after(wait, () => this.pollNow()) };
      }
    }
    this.#running = undefined;
  }
}
