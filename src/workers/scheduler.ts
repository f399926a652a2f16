import type { Engine } from "../engine/engine.js";
import type { Watch } from "../engine/statement.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { Superseded } from "../store/errors.js";
import type { Binding, TriggerQuery } from "../triggers/durable/definition.js";
import { type DuePoll, type PollJob, type PollOutcome, runsOnlyHere } from "../triggers/durable/orders.js";
import type { DueWatch } from "../triggers/poller.js";
import { linkedController } from "../util/abort.js";
import type { Clock } from "../util/clock.js";
import { LocalSlots } from "./local-slots.js";
import type { PollObserver, SchedulerStats } from "./observer.js";
import type { RemoteSlots } from "./remote-slots.js";
import { shapeOf } from "./shape.js";
import { WorkerLost } from "./transport.js";

type Counts = PollOutcome["delta"];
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

/** Finds each due poll a slot. When a poll is due is not its business. */
export class Scheduler {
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

  readonly skipped = (): void => this.#observer?.skipped();

  /** A durable trigger's poll has failed before it could be dispatched. */
  readonly unbound = (dueAt: number, error: unknown): void =>
    this.#report({ named: true, dueAt }, undefined, undefined, error);

  /** Whether polls of these tables go to workers. */
  sendsAway(binding: Binding): boolean {
    const workers = this.#workers;
    if (!workers || runsOnlyHere(this.#engine, binding)) return false;
    return binding.tables.every(({ connector }) => {
      const active = this.#engine.connectors.get(connector);
      return active && workers.canMake(active.name, active.kind);
    });
  }

  /** `watch`, with its polls in the slots of this process. */
  watchHere(query: TriggerQuery, watch: Watch): DueWatch {
    const shape = shapeOf(query);
    return {
      poll: (signal, dueAt) => this.#here(shape, { named: false, dueAt }, () => watch.poll(signal), signal),
      close: () => watch.close(),
    };
  }

  /** Runs a poll of a baseline in the store. If it is lost with its worker, it runs again. */
  readonly dispatch = async (poll: DuePoll, signal: AbortSignal): Promise<Counts> => {
    const shape = shapeOf(poll.query);
    for (;;) {
      const wait = this.#limitWait(poll.timelimit, signal);
      try {
        const slots = this.sendsAway(poll.binding) && this.#workers?.slots;
        if (slots) return await this.#away(slots, shape, poll, wait);
        const run = () => {
          wait.over();
          return poll.here(signal);
        };
        return await this.#here(shape, poll, run, wait.signal);
      } catch (error) {
        if (!(error instanceof WorkerLost)) throw error;
      } finally {
        wait.end();
      }
    }
  };

  /** The baseline with this number is not polled from here any more. */
  readonly release = (number: number): void => this.#workers?.slots.release(number);

  /** A poll's own time limit starts with its slot, so the wait for one gets the same limit again. */
  #limitWait(seconds: number | undefined, parent: AbortSignal): Wait {
    if (seconds === undefined) return { signal: parent, over() {}, end() {} };
    const controller = linkedController(parent);
    const over = this.#clock.after(seconds * 1000, () => {
      const problem = `the time limit of ${seconds} s ran out while the poll waited for a slot`;
      controller.abort(new RpcError(ErrorCode.timeLimit, problem));
    });
    const end = () => {
      over();
      controller.detach();
    };
    return { signal: controller.signal, over, end };
  }

  #here<T extends Counts>(shape: string, due: Due, poll: () => Promise<T>, signal: AbortSignal): Promise<T> {
    const work = (done: () => void) => {
      const startedAt = this.#clock.elapsed();
      return poll().then(
        (counts) => {
          done();
          this.#report(due, startedAt, counts, undefined);
          return counts;
        },
        (error: unknown) => {
          done();
          this.#report(due, startedAt, undefined, error);
          throw error;
        },
      );
    };
    return this.#local.run(shape, work, signal, (error) => this.#report(due, undefined, undefined, error));
  }

  async #away(slots: RemoteSlots, shape: string, poll: DuePoll, wait: Wait): Promise<Counts> {
    let startedAt: number | undefined;
    const started = () => {
      startedAt = this.#clock.elapsed();
      wait.over();
    };
    const send = async (order: PollJob) => {
      const { traffic, ...outcome } = await slots.send(shape, order, started, wait.signal);
      if (traffic) this.#engine.connectors.addTraffic(traffic);
      return outcome;
    };
    try {
      slots.admit(poll.number);
      const counts = await poll.elsewhere(send);
      this.#report(poll, startedAt, counts, undefined);
      return counts;
    } catch (error) {
      if (!(error instanceof WorkerLost)) this.#report(poll, startedAt, undefined, error);
      throw error;
    }
  }

  /** There is no `startedAt` if it never had a slot. */
  #report({ named, dueAt }: Due, startedAt: number | undefined, counts: Counts, error: unknown): void {
    if (
      !this.#observer ||
      error instanceof Superseded ||
      (error instanceof RpcError && error.code === ErrorCode.cancelled)
    )
      return;
    const now = this.#clock.elapsed();
    const lateSeconds = Math.max(0, (startedAt ?? now) - dueAt) / 1000;
    const seconds = (now - (startedAt ?? now)) / 1000;
    const [added, deleted] = [counts?.added ?? 0, counts?.deleted ?? 0];
    this.#observer.polled({ named, lateSeconds, seconds, added, deleted, error });
  }
}

/** A poll's wait for a slot. `signal` goes on following its parent once the wait is `over`, until its `end`. */
interface Wait {
  readonly signal: AbortSignal;
  over(): void;
  end(): void;
}
