import type { Engine } from "../../engine/engine.js";
import type { Changes, CountedRow, Watch } from "../../engine/statement.js";
import type { RpcError } from "../../protocol/errors.js";
import { parseJson } from "../../protocol/json.js";
import { withTimeLimit } from "../../protocol/time-limit.js";
import { StaleBaseline, Superseded, TriggerGone } from "../../store/errors.js";
import type { PollState, Store } from "../../store/store.js";
import type { Commit } from "../../store/writes.js";
import { abortable, untilAborted } from "../../util/abort.js";
import type { Clock } from "../../util/clock.js";
import { Semaphore } from "../../util/semaphore.js";
import { type Binding, bind, type ResolvedQuery, type TriggerQuery } from "../definition.js";
import type { StoredConnectors } from "../stored-connectors.js";
import type { PollJob, PollOutcome } from "./job.js";
import type { ChangeListener, LiveTrigger, ViewWatch } from "./view-watch.js";

const MANY_ROWS = 2000;
export const MAX_RESTORES = 4;

/** What a process needs to run poll jobs. */
export interface WorkerContext {
  readonly engine: Engine;
  readonly store: Store;
  readonly clock: Clock;
  /** Limits the reads of whole baselines, which all triggers want to do at the start. */
  readonly restores: Semaphore;
  /** Only a worker has them. It activates what the store says before each poll, as a server does by itself. */
  readonly storedConnectors?: StoredConnectors;
  /** The error as a client may see it. */
  forClient(error: unknown): RpcError;
}

/** A query that is known in this process. With `live`, a view maintains its result. */
export interface Producer extends ResolvedQuery {
  readonly live?: Readonly<{ trigger: LiveTrigger; loop: ChangeListener }> | undefined;
}

type Outcome = { -readonly [K in keyof PollOutcome]?: PollOutcome[K] };

/**
 * Polls against a copy, in the engine, of the baseline in the store. Each poll first asks the store for the baseline's
 * version, and makes a new copy if its own is another. That covers a restart, a commit whose reply was lost, and a poll
 * by another process alike.
 */
export class StoredWatch {
  readonly #context: WorkerContext;
  readonly #mutex = new Semaphore(1);
  #resolved: Producer | undefined;
  #watch: Watch | undefined;
  /** The same watch, if it is a live trigger's. */
  #view: ViewWatch | undefined;
  #version: number | undefined = 0;
  #closingChanges: Promise<void> | undefined;

  /** Without `resolved`, it reads the query from the store. */
  constructor(context: WorkerContext, resolved?: Producer) {
    this.#context = context;
    this.#resolved = resolved;
  }

  /** Never rejects. Calls run one at a time. */
  async poll(job: PollJob, signal: AbortSignal): Promise<PollOutcome> {
    const outcome: Outcome = {};
    try {
      await this.#mutex.use(() => this.#poll(job, outcome, signal), signal);
    } catch (error) {
      const { code, message, data } = this.#context.forClient(error);
      outcome.failure = { code, message, data };
      outcome.gone = error instanceof TriggerGone;
      outcome.superseded = error instanceof Superseded;
    }
    return { ...outcome, reached: this.#watch !== undefined };
  }

  /** Frees the copy, after any poll that is running. A later poll makes a new one. */
  close(): Promise<void> {
    return this.#mutex.use(() => this.#closeWatch());
  }

  /** Has a live trigger's view read its polled tables again. */
  refresh(): void {
    this.#view?.refresh();
  }

  async #closeWatch(): Promise<void> {
    await this.#closingChanges;
    await this.#watch?.close();
    [this.#watch, this.#view, this.#version] = [undefined, undefined, 0];
  }

  /** The time limit is for the query alone. */
  async #poll(job: PollJob, outcome: Outcome, signal: AbortSignal): Promise<void> {
    const { engine, store, clock, restores } = this.#context;
    const { number, timelimit } = job;
    await this.#closingChanges;
    if (this.#view?.hasEnded) await this.#closeWatch();
    const state = await untilAborted(store.pollState(number), signal);
    const { version, last, sent, acknowledged } = state;
    if (state.id !== job.id) throw new TriggerGone();
    outcome.progress = { version, last, sent, acknowledged };
    if (state.epoch !== job.epoch) throw new Superseded();
    const watch = await withTimeLimit(clock, timelimit, signal, async (limited) => {
      const known = this.#context.storedConnectors ? undefined : this.#resolved;
      const { query, binding } = known ?? (await untilAborted(this.#resolve(number, state), limited));
      if (this.#watch) return this.#watch;
      const { bound } = await bind(engine, query, binding, limited);
      const live = known?.live;
      this.#view =
        live && (await (await import("./view-watch.js")).ViewWatch.open(live.trigger, live.loop, bound, limited));
      this.#watch = this.#view ?? bound.watch();
      return this.#watch;
    });
    if (version !== this.#version) {
      await restores.use(() => watch.restore(this.#rows(number, version, signal), signal), signal);
      this.#version = version;
    }
    const changes = await withTimeLimit(clock, timelimit, signal, (limited) => watch.poll(limited));
    try {
      await this.#commit(job, version, changes, outcome, signal);
      changes.commit();
    } catch (error) {
      if (error instanceof StaleBaseline) this.#version = undefined;
      throw error;
    } finally {
      // The poll is over, so a tick from now on is not skipped.
      this.#closingChanges = changes.close();
    }
  }

  /** The query, once the engine has the connectors that the store says it should. */
  async #resolve(number: number, { activations }: PollState): Promise<ResolvedQuery> {
    const { store, engine, storedConnectors } = this.#context;
    await storedConnectors?.reloadIfChanged(activations);
    if (!this.#resolved) {
      const { query, binding } = await store.triggerByNumber(number);
      if (binding === null) throw new Superseded();
      this.#resolved = { query: parseJson(query) as TriggerQuery, binding: JSON.parse(binding) as Binding };
    }
    for (const { connector } of this.#resolved.binding.tables) {
      if (!engine.connectors.get(connector)) await engine.connectors.opening().get(connector);
    }
    return this.#resolved;
  }

  async #commit(job: PollJob, version: number, changes: Changes, outcome: Outcome, signal: AbortSignal): Promise<void> {
    const { number, epoch, time, maxBacklog, sent } = job;
    const { added, deleted } = changes;
    const report = reportOf(job, version === 0, changes);
    if (version > 0 && report === "nothing") return;
    const sorted = added + deleted > MANY_ROWS ? changes.parts(signal, "sha256") : undefined;
    const { last = 0, acknowledged = 0 } = outcome.progress ?? {};
    // No more than the backlog holds, which would merge them.
    const following = version > 0 ? this.#view?.takeFollowing(maxBacklog - (last - acknowledged) - 1) : undefined;
    const size = { added: added + (following?.added ?? 0), deleted: deleted + (following?.deleted ?? 0) };
    const found = {
      time: new Date(time),
      changes: changes.parts(signal),
      sorted,
      report,
      following: following?.deltas,
    };
    outcome.unsettled = true;
    const commit = this.#context.store.commit(
      number,
      { ...found, epoch, version, maxBacklog, sent },
      size.added + size.deleted,
    );
    outcome.progress = await untilAborted(commit, signal);
    outcome.unsettled = false;
    if (report === "changes") outcome.delta = size;
    this.#version = version + 1;
  }

  async *#rows(number: number, version: number, signal: AbortSignal): AsyncGenerator<CountedRow[]> {
    for await (const page of abortable(this.#context.store.readBaseline(number, version), signal)) {
      yield page.map(({ json, copies }) => [json, copies]);
    }
  }
}

function reportOf(job: PollJob, initial: boolean, { added, deleted }: Changes): Commit["report"] {
  if (!initial) return added + deleted > 0 || job.reportUnchanged ? "changes" : "nothing";
  return ({ none: "nothing", "with delta": "changes", "without delta": "empty" } as const)[job.reportInitial];
}
