import { type Changes, UNCHANGED, type Watch } from "../engine/statement.js";
import type { Consumer, Delivery } from "../feed/consumers/consumer.js";
import type { Delta, Subscriber } from "../feed/delta.js";
import { MemoryLog } from "../feed/logs/memory.js";
import { Pump } from "../feed/pump.js";
import type { RpcError } from "../protocol/errors.js";
import { withTimeLimit } from "../protocol/time-limit.js";
import type { Clock } from "../util/clock.js";
import type { Warn } from "../util/warn.js";
import { type PollSettings, type ResolvedQuery, templateOf } from "./definition.js";
import { type Pollable, PollLoop, type Tick } from "./poll-loop.js";
import type { DuePoll, PollExecutor } from "./polls/executor.js";
import type { TransientBaseline } from "./polls/transient-baseline.js";
import type { Schedule } from "./schedule/schedule.js";

const NO_PARTS = () => [];

export interface PolledQueryOptions extends ResolvedQuery, PollSettings {
  readonly schedule: Schedule;
  /** In this engine, or in the store if workers poll it. The query owns it. */
  readonly baseline: Readonly<{ watch: Watch } | { stored: TransientBaseline }>;
  readonly subscriber: Subscriber;
  readonly executor: PollExecutor;
  readonly clock: Clock;
  readonly warn: Warn;
  forClient(error: unknown): RpcError;
}

/**
 * An unnamed polled query. A poll lasts until its delta is sent, and only then does the baseline move. So after a
 * failure, or behind a slow client, the next delta still holds every change.
 */
export class PolledQuery implements Pollable, Consumer {
  // A poll that finds nothing reads only these first members. With 100,000 queries, each further object is a cache miss.
  readonly #executor: PollExecutor;
  readonly #clock: Clock;
  readonly #watch: Watch | undefined;
  readonly #due: DuePoll & { dueAt: number };
  readonly #timelimit: number | undefined;
  readonly #reportUnchanged: boolean;
  #hasBaseline = false;
  #isClosingChanges = false;
  #closed = false;
  readonly #options: PolledQueryOptions;
  readonly #loop: PollLoop;
  readonly #log = new MemoryLog();
  readonly #pump: Pump;
  #lastFailure: string | undefined;
  #skipped = 0;

  /** Nothing runs until the first `pollNow`. */
  constructor(options: PolledQueryOptions) {
    const { query, binding, baseline } = options;
    this.#executor = options.executor;
    this.#clock = options.clock;
    this.#watch = "watch" in baseline ? baseline.watch : undefined;
    this.#due = { query, binding, template: templateOf(query), named: false, dueAt: 0 };
    this.#timelimit = options.timelimit;
    this.#reportUnchanged = options.reportUnchanged;
    this.#options = options;
    this.#loop = new PollLoop(this, options.clock);
    this.#pump = new Pump(this.#log, this, { signal: this.#loop.signal });
  }

  /** The first call starts the schedule. */
  pollNow(timelimit?: number): void {
    if (this.#closed) return;
    if (!this.#loop.isStarted) this.#loop.start(this.#options.schedule);
    this.#loop.pollNow(timelimit);
  }

  /** It may run 100,000 times a second, so a poll that finds nothing awaits as little as it can. */
  async poll({ dueAt, timelimit = this.#timelimit }: Tick, signal: AbortSignal): Promise<"done"> {
    const now = this.#clock.now();
    let changes: Changes | undefined;
    this.#due.dueAt = dueAt;
    try {
      changes = await (timelimit === undefined ? this.#compare(signal) : this.#compareWithin(timelimit, signal));
      if (this.#closed) throw signal.reason;
      const isNews = !this.#hasBaseline || this.#reportUnchanged || changes.added + changes.deleted > 0;
      const reporting = isNews ? this.#report(changes, new Date(now), signal) : undefined;
      if (reporting) await reporting;
      if (isNews) this.#lastFailure = undefined;
      changes.commit();
      this.#hasBaseline = true;
    } catch (error) {
      if (!this.#closed) await this.#fail(error, new Date(now), signal);
    }
    this.#isClosingChanges = true;
    if (changes !== UNCHANGED) await changes?.close();
    this.#isClosingChanges = false;
    return "done";
  }

  /** The log gets a line at the 1st, 10th, 100th skip and so on, since skipping can go on for days. */
  onSchedule(isSkipped: boolean): void {
    // Once the poll itself is over, the tick only has to wait.
    if (isSkipped && this.#isClosingChanges) this.#loop.pollNow();
    if (!isSkipped || this.#isClosingChanges) return;
    const { executor, subscriber, clock, warn } = this.#options;
    const skipped = ++this.#skipped;
    if (/^10*$/.test(String(skipped))) {
      warn("a poll was skipped: the one before it is still running or being sent", { skipped });
    }
    executor.countSkipped();
    subscriber.skipped?.(new Date(clock.now()));
  }

  send([delta]: readonly Delta[], { signal }: Delivery): Promise<void> | undefined {
    return delta && this.#options.subscriber.deliver(delta, signal);
  }

  /** Nothing is reported after the call. Resolves when the work has stopped and the baseline is freed. */
  async close(): Promise<void> {
    const { baseline } = this.#options;
    this.#closed = true;
    await this.#loop.stop();
    await ("watch" in baseline ? baseline.watch : baseline.stored).close();
  }

  #compare(signal: AbortSignal): Promise<Changes> {
    if (this.#watch) return this.#executor.pollInMemory(this.#due, this.#watch, signal);
    return (this.#options.baseline as { stored: TransientBaseline }).stored.poll(this.#due, signal);
  }

  #compareWithin(seconds: number, signal: AbortSignal): Promise<Changes> {
    return withTimeLimit(this.#clock, seconds, signal, (limited) => this.#compare(limited));
  }

  #report(changes: Changes, time: Date, signal: AbortSignal): Promise<void> | undefined {
    const initial = !this.#hasBaseline;
    const reportInitial = initial && this.#options.reportInitial;
    if (reportInitial === "none") return this.#options.subscriber.ready(time, signal);
    const parts = reportInitial === "without delta" ? NO_PARTS : (stop: AbortSignal) => changes.parts(stop);
    this.#log.append({ seq: this.#log.last + 1, time, initial, parts });
    return this.#pump.flush();
  }

  async #fail(cause: unknown, time: Date, signal: AbortSignal): Promise<void> {
    const { forClient, warn, subscriber } = this.#options;
    const error = forClient(cause);
    // A delta that was not sent is dropped, since the baseline has not moved.
    this.#log.acknowledge(this.#log.last);
    if (error.message !== this.#lastFailure) warn(`a poll failed: ${error.message}`, { code: error.code });
    this.#lastFailure = error.message;
    // It rejects only when this query closes meanwhile.
    await subscriber.failed(time, error, signal).catch(() => {});
  }
}
