import type { TrafficReport } from "../engine/connectors/traffic.js";
import type { Engine } from "../engine/engine.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { PollJob, PollOutcome } from "../triggers/polls/job.js";
import type { StoredPolls } from "../triggers/polls/stored-polls.js";
import { linkedController } from "../util/abort.js";
import type { Answer, Notice, Task, TaskRunner } from "./transport.js";

/** One outcome of a batch also carries what the worker's connectors have done since the last batch. */
export interface Outcome extends PollOutcome {
  readonly traffic?: TrafficReport | undefined;
}

/** Runs tasks in a worker. */
export class Runner implements TaskRunner {
  readonly #engine: Engine;
  readonly #polls: StoredPolls;
  readonly #tasks = new Map<string, readonly AbortController[]>();
  readonly #totals = { polls: 0, errors: 0 };
  #stopped = false;

  constructor(engine: Engine, polls: StoredPolls) {
    this.#engine = engine;
    this.#polls = polls;
  }

  stats() {
    return { ...this.#totals, tasks: this.#tasks.size };
  }

  /** The polls start in one turn, so that they can share work. Those that end in one turn are answered together. */
  async run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void> {
    if (this.#stopped) return;
    const jobs = (task.jobs as readonly PollJob[]).map((job) => ({ job, stop: linkedController() }));
    const stops = jobs.map(({ stop }) => stop);
    let ended: [number, Outcome][] = [];
    const flush = () => {
      const batch = ended;
      ended = [];
      const [first] = batch;
      if (!first || this.#stopped) return;
      first[1] = { ...first[1], traffic: this.#engine.connectors.takeTraffic() };
      answer(batch);
    };
    this.#tasks.set(task.id, stops);
    const polls = jobs.map(async ({ job, stop }, place) => {
      const outcome = await this.#polls.run(job, stop.signal);
      this.#totals.polls++;
      if (outcome.failure && !stop.signal.aborted) this.#totals.errors++;
      if (ended.push([place, outcome]) === 1) setImmediate(flush);
    });
    await Promise.allSettled(polls);
    this.#tasks.delete(task.id);
    flush();
  }

  onNotice(notice: Notice): void {
    if ("forget" in notice) for (const number of notice.forget) this.#polls.forget(number);
    else for (const place of notice.cancel.places) this.#tasks.get(notice.cancel.task)?.[place]?.abort(cancelled());
  }

  /** Stops the running polls, and answers none from now on: their server has to run them elsewhere. */
  stop(): void {
    this.#stopped = true;
    for (const stops of this.#tasks.values()) for (const stop of stops) stop.abort(cancelled());
  }
}

const cancelled = () => new RpcError(ErrorCode.cancelled, "the poll was stopped");
