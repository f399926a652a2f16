/** How long a group waits for the one before it, whose connection may have been lost with no word. */
const TIMEOUT_MS = 500;

type Work<K, T> = (keys: readonly K[]) => Promise<ReadonlyMap<K, T>>;

/**
 * Serves the calls of one turn of the event loop together, and likewise all that come while it is busy. The work for a
 * call begins after that call.
 */
export class Batcher<K, T> {
  readonly #work: Work<K, T>;
  readonly #most: number;
  #open: { keys: K[]; found: Promise<ReadonlyMap<K, T>> } | undefined;
  #last: Promise<void> = Promise.resolve();

  constructor(most: number, work: Work<K, T>) {
    this.#most = most;
    this.#work = work;
  }

  async get(key: K): Promise<T | undefined> {
    if (!this.#open || this.#open.keys.length >= this.#most) this.#open = this.#newGroup();
    this.#open.keys.push(key);
    return (await this.#open.found).get(key);
  }

  /** Resolves once the work for every call so far has begun. */
  settled(): Promise<void> {
    return this.#last;
  }

  #newGroup() {
    const keys: K[] = [];
    const turn = this.#last.then(() => new Promise(setImmediate));
    const found = turn.then(() => {
      if (this.#open?.keys === keys) this.#open = undefined;
      return this.#work(keys);
    });
    this.#last = turn.then(
      () =>
        new Promise((resolve) => {
          const timer = setTimeout(resolve, TIMEOUT_MS);
          const done = () => resolve(void clearTimeout(timer));
          found.then(done, done);
        }),
    );
    return { keys, found };
  }
}
