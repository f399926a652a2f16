import type { Changes, Watch } from "../engine/statement.js";
import type { Recipient } from "../feed/delta.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { withTimeLimit } from "../protocol/time-limit.js";
import type { InitialReport } from "../protocol/types.js";
import { linkedController } from "../util/abort.js";
import type { Clock } from "../util/clock.js";
import { runSchedule, type Schedule } from "./schedule/schedule.js";

export { INITIAL_REPORTS } from "../protocol/types.js";

const CLOSED = new RpcError(ErrorCode.cancelled, "the polled query was closed");

export interface PollSettings {
  readonly schedule: Schedule;
  readonly reportInitial: InitialReport;
  readonly reportUnchanged: boolean;
  /** The seconds that each poll may take, not counting the wait for its recipient. */
  readonly timelimit: number | undefined;
}

/** A `Watch` that is also told the `clock.elapsed()` at which each poll was due. */
export interface DueWatch extends Pick<Watch, "close"> {
  poll(signal: AbortSignal, dueAt: number): Promise<Changes>;
}

/**
 * A polled query. It knows no connection: its baseline is behind `watch` and its reader behind `recipient`, and either
 * may be durable. One poll runs at a time, and lasts until its delta is handed over. Only then does the baseline move,
 * so after a failure or a slow reader the next delta still holds every change.
 */
export class Poller {
  readonly #watch: DueWatch;
  readonly #recipient: Recipient;
  readonly #settings: PollSettings;
  readonly #clock: Clock;
  readonly #life = linkedController();
  /** Kept beside `#life`, since every member of a signal or its controller is slow to read. */
  readonly #signal = this.#life.signal;
  #closed = false;
  #stopSchedule: (() => void) | undefined;
  #running: Promise<void> | undefined;
  #queued: Readonly<{ timelimit: number | undefined; dueAt: number }> | undefined;
  /** False while a finished poll is only being cleared away, so that a tick then is not lost. */
  #polling = false;
  #hasBaseline = false;

  /** It owns `watch`. Nothing runs until the first `pollNow`. */
  constructor(watch: DueWatch, recipient: Recipient, settings: PollSettings, clock: Clock) {
    this.#watch = watch;
    this.#recipient = recipient;
    this.#settings = settings;
    this.#clock = clock;
  }

  /** The first call starts the schedule. Any number of calls during a poll queue one more. */
  pollNow(timelimit = this.#settings.timelimit): void {
    if (this.#closed) return;
    this.#stopSchedule ??= runSchedule(this.#settings.schedule, this.#clock, (dueAt) => {
      if (this.#polling) this.#recipient.skipped(new Date(this.#clock.now()));
      else this.#queue(this.#settings.timelimit, dueAt);
    });
    this.#queue(timelimit, this.#clock.elapsed());
  }

  /** Nothing is reported after the call. Resolves when the work has stopped and the baseline is freed. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#life.abort(CLOSED);
    this.#stopSchedule?.();
    this.#queued = undefined;
    await this.#running;
    await this.#watch.close();
  }

  #queue(timelimit: number | undefined, dueAt: number): void {
    this.#queued = { timelimit, dueAt };
    this.#running ??= this.#run();
  }

  /** It may run for 100,000 polls a second, so one that finds nothing awaits as little as it can. */
  async #run(): Promise<void> {
    const signal = this.#signal;
    while (this.#queued) {
      const { timelimit, dueAt } = this.#queued;
      this.#queued = undefined;
      this.#polling = true;
      const now = this.#clock.now();
      let changes: Changes | undefined;
      try {
        changes = await (timelimit === undefined
          ? this.#watch.poll(signal, dueAt)
          : withTimeLimit(this.#clock, timelimit, signal, (limited) => this.#watch.poll(limited, dueAt)));
        const reporting = this.#report(changes, now);
        if (reporting) await reporting;
        changes.commit();
        this.#hasBaseline = true;
      } catch (error) {
        // It rejects only when this query closes meanwhile.
        if (!this.#closed) await this.#recipient.failed(new Date(now), error, signal).catch(() => {});
      }
      this.#polling = false;
      await changes?.close();
    }
    this.#running = undefined;
  }

  #report(changes: Changes, now: number): Promise<void> | undefined {
    const signal = this.#signal;
    const { reportInitial, reportUnchanged } = this.#settings;
    const initial = !this.#hasBaseline;
    if (this.#closed) throw signal.reason;
    if (initial && reportInitial === "none") return this.#recipient.ready(new Date(now), signal);
    if (!initial && !reportUnchanged && changes.added + changes.deleted === 0) return undefined;
    const parts = initial && reportInitial === "without delta" ? [] : changes.parts(signal);
    return this.#recipient.deliver({ time: new Date(now), initial, parts }, signal);
  }
}
