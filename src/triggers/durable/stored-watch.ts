import type { Changes, CountedRow, Watch } from "../../engine/statement.js";
import { withTimeLimit } from "../../protocol/time-limit.js";
import { StaleBaseline, Superseded, TriggerGone } from "../../store/errors.js";
import type { Commit } from "../../store/steps.js";
import type { PollState } from "../../store/store.js";
import { untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import { type Binding, bind, type Dependencies, type TriggerQuery } from "./definition.js";
import type { PollJob, PollOutcome } from "./orders.js";
import { abortable } from "./queue.js";

const MANY_ROWS = 2000;
export const RESTORES_AT_ONCE = 4;

/** What a process needs to carry out orders. */
export type WorkerContext = Pick<Dependencies, "engine" | "store" | "clock" | "restores" | "forClient">;

export interface Subject {
  readonly query: TriggerQuery;
  readonly binding: Binding;
}

/** Gives what is polled, once the engine has what the store says that it should. */
export type Prepare = (standing: PollState, signal: AbortSignal) => Subject | Promise<Subject>;

type Seen = { -readonly [K in keyof PollOutcome]?: PollOutcome[K] };

/**
 * Polls against a copy, in the engine, of the baseline in the store. Each poll first asks the store for the baseline's
 * version, and makes a new copy if its own is another. That covers a restart, a commit whose reply was lost, and a poll
 * by another process alike.
 */
export class StoredWatch {
  readonly #deps: WorkerContext;
  readonly #turn = new Semaphore(1);
  #watch: Watch | undefined;
  #version: number | undefined = 0;
  #clearing: Promise<void> | undefined;

  constructor(deps: WorkerContext) {
    this.#deps = deps;
  }

  /** Never rejects. Calls take turns. */
  async poll(order: PollJob, prepare: Prepare, signal: AbortSignal): Promise<PollOutcome> {
    const seen: Seen = {};
    try {
      await this.#turn.use(() => this.#poll(order, prepare, seen, signal), signal);
    } catch (error) {
      const { code, message, data } = this.#deps.forClient(error);
      seen.failure = { code, message, data };
      seen.gone = error instanceof TriggerGone;
      seen.superseded = error instanceof Superseded;
    }
    return { ...seen, reached: this.#watch !== undefined };
  }

  /** Frees the copy, after any poll that is running. A later poll makes a new one. */
  close(): Promise<void> {
    return this.#turn.use(async () => {
      await this.#clearing;
      await this.#watch?.close();
      [this.#watch, this.#version] = [undefined, 0];
    });
  }

  /** The time limit is for the query alone. */
  async #poll(order: PollJob, prepare: Prepare, seen: Seen, signal: AbortSignal): Promise<void> {
    const { engine, store, clock, restores } = this.#deps;
    const { number, timelimit } = order;
    await this.#clearing;
    const standing = await untilAborted(store.pollState(number), signal);
    const { version, last, sent, acknowledged } = standing;
    if (standing.id !== order.id) throw new TriggerGone();
    seen.progress = { version, last, sent, acknowledged };
    if (standing.epoch !== order.epoch) throw new Superseded();
    const watch = await withTimeLimit(clock, timelimit, signal, async (limited) => {
      const { query, binding } = await prepare(standing, limited);
      this.#watch ??= (await bind(engine, query, binding, limited)).bound.watch();
      return this.#watch;
    });
    if (version !== this.#version) {
      await restores.use(() => watch.restore(this.#rows(number, version, signal), signal), signal);
      this.#version = version;
    }
    const changes = await withTimeLimit(clock, timelimit, signal, (limited) => watch.poll(limited));
    try {
      await this.#commit(order, version, changes, seen, signal);
      changes.commit();
    } catch (error) {
      if (error instanceof StaleBaseline) this.#version = undefined;
      throw error;
    } finally {
      // The poll is over, so a tick from now on is not skipped.
      this.#clearing = changes.close();
    }
  }

  async #commit(order: PollJob, version: number, changes: Changes, seen: Seen, signal: AbortSignal): Promise<void> {
    const { number, epoch, time, maxBacklog, sent } = order;
    const { added, deleted } = changes;
    const report = reportOf(order, version === 0, changes);
    if (version > 0 && report === "nothing") return;
    const sorted = added + deleted > MANY_ROWS ? changes.parts(signal, "sha256") : undefined;
    const found = { time: new Date(time), changes: changes.parts(signal), sorted, report };
    seen.unsettled = true;
    const commit = this.#deps.store.commit(number, { ...found, epoch, version, maxBacklog, sent }, added + deleted);
    seen.progress = await untilAborted(commit, signal);
    seen.unsettled = false;
    if (report === "changes") seen.delta = { added, deleted };
    this.#version = version + 1;
  }

  async *#rows(number: number, version: number, signal: AbortSignal): AsyncGenerator<CountedRow[]> {
    for await (const page of abortable(this.#deps.store.baseline(number, version), signal)) {
      yield page.map(({ json, copies }) => [json, copies]);
    }
  }
}

function reportOf(order: PollJob, initial: boolean, { added, deleted }: Changes): Commit["report"] {
  if (!initial) return added + deleted > 0 || order.reportUnchanged ? "changes" : "nothing";
  return ({ none: "nothing", "with delta": "changes", "without delta": "empty" } as const)[order.reportInitial];
}
