import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../../engine/statement.js";
import { Bag } from "./bag.js";
import { BatchedWatch } from "./batched-watch.js";
import type { Family } from "./family.js";
import { History, type Mark, termsBetween } from "./history.js";
import { Leader } from "./leader.js";
import type { Question } from "./question.js";

/** The watches of one question. */
export interface Twins {
  readonly key: string;
  readonly family: Family;
  readonly question: Question;
  count: number;
  /** There is one from the first poll that has a twin. */
  leader: Leader | undefined;
}

/** One poll's baseline. While it has no twin it is a watch of its own, and after that a mark in their leader's history. */
export class SharedWatch implements Watch {
  readonly #twins: Twins;
  #own: BatchedWatch | undefined;
  #mark: Mark | undefined;
  #closed = false;

  constructor(twins: Twins) {
    this.#twins = twins;
    twins.count++;
    if (twins.count === 1 && !twins.leader) this.#own = new BatchedWatch(twins.question, twins.family);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    if (this.#own) return this.#own.restore(rows, signal);
    const bag = await Bag.of(rows, this.#twins.family.storage, signal);
    await this.#mark?.history.release();
    this.#mark = new History(bag).mark();
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const { count, leader } = this.#twins;
    return this.#own && count === 1 && !leader ? this.#own.poll(signal) : this.#follow(signal);
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    const twins = this.#twins;
    const last = --twins.count === 0;
    if (last) twins.family.forget(twins);
    await Promise.all([this.#own?.close(), this.#mark?.history.release(), last && twins.leader?.close()]);
  }

  async #follow(signal: AbortSignal): Promise<Changes> {
    const twins = this.#twins;
    const { storage } = twins.family;
    twins.leader ??= new Leader(new BatchedWatch(twins.question, twins.family), storage, () => twins.count);
    let other: Mark | undefined = await twins.leader.poll(signal);
    const reached = other;
    // Each baseline is held by just one of `#mark` and `other`.
    const commit = () => {
      if (other === reached) [this.#mark, other] = [reached, this.#mark];
    };
    try {
      if (this.#own) await this.#giveUp(this.#own, signal);
      const terms = termsBetween(this.#mark, reached);
      if (terms.length === 0) {
        commit();
        void other?.history.release();
        return UNCHANGED;
      }
      const delta = await Bag.sum(terms, storage, signal);
      let closing: Promise<unknown> | undefined;
      return {
        added: delta.added,
        deleted: delta.deleted,
        parts: (signal, order) => delta.parts(signal, order),
        commit,
        async close() {
          closing ??= Promise.all([delta.release(), other?.history.release()]);
          await closing;
        },
      };
    } catch (error) {
      await reached.history.release();
      throw error;
    }
  }

  async #giveUp(own: BatchedWatch, signal: AbortSignal): Promise<void> {
    this.#mark = new History(await Bag.of(own.baseline(signal), this.#twins.family.storage, signal)).mark();
    this.#own = undefined;
    await own.close();
  }
}
