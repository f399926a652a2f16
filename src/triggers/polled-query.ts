import type { Changes, Watch } from "../engine/statement.js";
import type { Consumer, Delivery } from "../feed/consumers/consumer.js";
import type { Delta, Subscriber } from "../feed/delta.js";
import { MemoryLog } from "../feed/logs/memory.js";
import { Pump } from "../feed/pump.js";
import type { RpcError } from "../protocol/errors.js";
import { withTimeLimit } from "../protocol/time-limit.js";
import type { Clock } from "../util/clock.js";
import type { Warn } from "../util/warn.js";
import type { PollSettings, ResolvedQuery } from "./definition.js";
import { type Pollable, PollLoop, type Tick } from "./poll-loop.js";
import type { PollExecutor } from "./polls/executor.js";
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
  readonly #options: PolledQueryOptions;
  readonly #loop: PollLoop;
  readonly #log = new MemoryLog();
  readonly #pump: Pump;
  /** Frees the last poll's changes. It is no part of that poll, so a tick meanwhile is not skipped. */
  #closingChanges: Promise<void> | undefined;
  #hasBaseline = false;
  #closed = false;
  #lastFailure: string | undefined;
  #skipped = 0;

  /** Nothing runs until the first `pollNow`. */
  constructor(options: PolledQueryOptions) {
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
  async poll({ dueAt, timelimit = this.#options.timelimit }: Tick, signal: AbortSignal): Promise<"done"> {
    const { clock } = this.#options;
    const now = clock.now();
    let changes: Changes | undefined;
    if (this.#closingChanges) await this.#closingChanges;
    try {
      changes = await (timelimit === undefined
        ? this.#compare(dueAt, signal)
        : withTimeLimit(clock, timelimit, signal, (limited) => this.#compare(dueAt, limited)));
      const reporting = this.#report(changes, now, signal);
      if (reporting) await reporting;
      changes.commit();
      this.#hasBaseline = true;
    } catch (error) {
      if (!this.#closed) await this.#fail(error, new Date(now), signal);
    }
    this.#closingChanges = changes?.close();
    return "done";
  }

  /** The log gets a line at the 1st, 10th, 100th skip and so on, since skipping can go on for days. */
  onSchedule(isSkipped: boolean): void {
    if (!isSkipped) return;
    const { executor, subscriber, clock, warn } = this.#options;
    const skipped = ++this.#skipped;
    if (/^10*$/.test(String(skipped))) {
      warn("a poll was skipped: the one before it is still running or being sent", { skipped });
    }
    executor.countSkipped();
    subscriber.skipped?.(new Date(clock.now()));
  }

  async send(deltas: readonly Delta[], { signal }: Delivery): Promise<void> {
    for (const delta of deltas) await this.#options.subscriber.deliver(delta, signal);
    this.#lastFailure = undefined;
  }

  /** Nothing is reported after the call. Resolves when the work has stopped and the baseline is freed. */
  async close(): Promise<void> {
    const { baseline } = this.#options;
    this.#closed = true;
    await this.#loop.stop();
    await this.#closingChanges;
    await ("watch" in baseline ? baseline.watch : baseline.stored).close();
  }

  #compare(dueAt: number, signal: AbortSignal): Promise<Changes> {
    const { query, binding, baseline, executor } = this.#options;
    const poll = { query, binding, named: false, dueAt };
    return "watch" in baseline
      ? executor.pollInMemory(poll, baseline.watch, signal)
      : baseline.stored.poll(poll, signal);
  }

  #report(changes: Changes, now: number, signal: AbortSignal): Promise<void> | undefined {
    const { reportInitial, reportUnchanged, subscriber } = this.#options;
    const initial = !this.#hasBaseline;
    if (this.#closed) throw signal.reason;
    if (initial && reportInitial === "none") return subscriber.ready(new Date(now), signal);
    if (!initial && !reportUnchanged && changes.added + changes.deleted === 0) return undefined;
    const parts = initial && reportInitial === "without delta" ? NO_PARTS : (stop: AbortSignal) => changes.parts(stop);
    this.#log.append({ seq: this.#log.last + 1, time: new Date(now), initial, parts });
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
