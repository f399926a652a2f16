import { RpcError } from "../../protocol/errors.js";
import type { Progress } from "../../store/backlog.js";
import { Superseded, TriggerGone } from "../../store/errors.js";
import type { StoredTrigger } from "../../store/store.js";
import { untilAborted } from "../../util/abort.js";
import type { Dependencies } from "./definition.js";
import { type DeltaSize, type DuePoll, type PollJob, type PollOutcome, runsOnlyHere } from "./orders.js";
import { StoredWatch, type Subject } from "./stored-watch.js";

type Terms = Omit<PollJob, "number" | "id" | "epoch" | "time">;

/**
 * Orders the polls of one stored baseline, one at a time. The version alone cannot stop a poll that was given up: a later
 * one that finds no change leaves it as it is. So after any attempt whose end is not known, a new epoch begins.
 */
export class Polling {
  /** Its query has been bound to its sources. */
  reached = false;
  /** Of the latest attempt, and so of the delta that it found. */
  time = 0;
  readonly #deps: Dependencies;
  readonly #number: number;
  readonly #id: string;
  readonly #learn: (progress: Progress) => void;
  #watch: StoredWatch | undefined;
  /** Undefined while an earlier attempt may still commit. */
  #epoch: number | undefined;
  #fencing: Promise<number> | undefined;
  #closed = false;

  /** `learn` gets whatever is seen of the store. */
  constructor(
    deps: Dependencies,
    { number, id, epoch }: Pick<StoredTrigger, "number" | "id" | "epoch">,
    learn: (progress: Progress) => void,
  ) {
    this.#deps = deps;
    this.#number = number;
    this.#id = id;
    this.#epoch = epoch;
    this.#learn = learn;
  }

  /** Hands the poll to the scheduler. */
  poll(due: Subject & Pick<DuePoll, "named" | "dueAt">, terms: Terms, signal: AbortSignal): Promise<DeltaSize> {
    const { engine, dispatch } = this.#deps;
    const elsewhere: DuePoll["elsewhere"] = (send) => this.#attempt(terms, send, signal);
    const here: DuePoll["here"] = (stop) =>
      elsewhere((order) => {
        this.#watch ??= new StoredWatch(this.#deps);
        return this.#watch.poll(order, () => due, stop);
      });
    const local = runsOnlyHere(engine, due.binding);
    return dispatch({ ...due, number: this.#number, timelimit: terms.timelimit, local, here, elsewhere }, signal);
  }

  /** Abort the running poll first. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#deps.release(this.#number);
    await this.#watch?.close();
  }

  async #attempt(terms: Terms, send: (order: PollJob) => Promise<PollOutcome>, signal: AbortSignal) {
    signal.throwIfAborted();
    const epoch = this.#epoch ?? (await untilAborted(this.#fence(), signal));
    this.#epoch = undefined;
    this.time = this.#deps.clock.now();
    let outcome: PollOutcome | undefined;
    try {
      outcome = await send({ ...terms, number: this.#number, id: this.#id, epoch, time: this.time });
    } finally {
      // At once, since it also tells whether the attempt has committed. If it fails, the next attempt repeats it.
      if (outcome && !outcome.unsettled && !outcome.superseded) this.#epoch ??= epoch;
      else if (!this.#closed && !outcome?.gone) this.#fence().catch(() => {});
    }
    const { progress, failure, reached, gone, superseded, delta } = outcome;
    this.reached ||= reached;
    if (progress) this.#learn(progress);
    if (gone) throw new TriggerGone();
    if (superseded) throw new Superseded();
    if (failure) throw new RpcError(failure.code, failure.message, failure.data);
    return delta;
  }

  #fence(): Promise<number> {
    this.#fencing ??= this.#deps.store
      .fence(this.#number)
      .then(({ epoch, ...progress }) => {
        this.#epoch = epoch;
        this.#learn(progress);
        return epoch;
      })
      .finally(() => {
        this.#fencing = undefined;
      });
    return this.#fencing;
  }
}
