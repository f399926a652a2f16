import { endsWithin } from "./abort.js";

/** How long a batch waits for the one before it, whose connection may have been lost with no error. */
const TIMEOUT_MS = 500;

type Results<K, T> = ReadonlyMap<K, T> | undefined;
type RunBatch<K, T> = (items: readonly K[]) => Results<K, T> | Promise<Results<K, T>>;

/**
 * Serves the calls of one turn of the event loop as one batch, and likewise all that come while a batch is running. The
 * work for a call begins after that call.
 */
export class Batcher<K, T = never> {
  readonly #run: RunBatch<K, T>;
  readonly #maxItems: number;
  readonly #timeoutMs: number;
  #open: { items: K[]; results: Promise<Results<K, T>> } | undefined;
  #last: Promise<unknown> = Promise.resolve();

  constructor(maxItems: number, run: RunBatch<K, T>, timeoutMs = TIMEOUT_MS) {
    this.#timeoutMs = timeoutMs;
    this.#maxItems = maxItems;
    this.#run = run;
  }

  /** Resolves with the batch's result for this item, if it has one. Rejects if the batch does. */
  async add(item: K): Promise<T | undefined> {
    if (!this.#open || this.#open.items.length >= this.#maxItems) this.#open = this.#newBatch();
    this.#open.items.push(item);
    return (await this.#open.results)?.get(item);
  }

  /** Resolves once the batch of every call so far has ended, or has run for the timeout. */
  settled(): Promise<unknown> {
    return this.#last;
  }

  #newBatch() {
    const items: K[] = [];
    const turn = this.#last.then(() => new Promise(setImmediate));
    const results = turn.then(() => {
      if (this.#open?.items === items) this.#open = undefined;
      return this.#run(items);
    });
    this.#last = turn.then(() => endsWithin(results, this.#timeoutMs));
    return { items, results };
  }
}

/** A batcher with no items and no timeout: `work` never runs twice at once, and calls during a run share the next one. */
export function coalesced(work: () => Promise<unknown>): () => Promise<void> {
  const batcher = new Batcher<undefined>(Infinity, () => work().then(() => undefined), Infinity);
  return () => batcher.add(undefined);
}
