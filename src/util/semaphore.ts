/** A counting semaphore that serves waiters in order. */
export class Semaphore {
  #free: number;
  readonly #waiting = new Set<() => void>();
  /** Kept between calls: a new iterator would step over every entry that was deleted before it. */
  #cursor: Iterator<() => void, undefined> | undefined;

  constructor(size: number) {
    this.#free = size;
  }

  /** Acquires a slot if one is free. The caller must then `release` it. */
  tryAcquire(): boolean {
    if (this.#free === 0) return false;
    this.#free--;
    return true;
  }

  release(): void {
    if (this.#waiting.size === 0) {
      this.#cursor = undefined;
      this.#free++;
    } else {
      this.#cursor ??= this.#waiting.values();
      this.#cursor.next().value?.();
    }
  }

  /** Runs `work` in a slot. Aborting `signal` gives up the wait for one. */
  async use<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    signal?.throwIfAborted();
    if (!this.tryAcquire()) await this.#wait(signal);
    try {
      return await work();
    } finally {
      this.release();
    }
  }

  #wait(signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const grant = () => {
        this.#waiting.delete(grant);
        signal?.removeEventListener("abort", cancel);
        resolve();
      };
      const cancel = () => {
        this.#waiting.delete(grant);
        reject(signal?.reason);
      };
      this.#waiting.add(grant);
      signal?.addEventListener("abort", cancel, { once: true });
    });
  }
}

/** A mutex for each name. Work on one name runs one at a time, in order of arrival. */
export class KeyedMutex {
  readonly #locks = new Map<string, { slots: Semaphore; users: number }>();

  async use<T>(name: string, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const lock = this.#locks.get(name) ?? { slots: new Semaphore(1), users: 0 };
    this.#locks.set(name, lock);
    lock.users++;
    try {
      return await lock.slots.use(work, signal);
    } finally {
      if (--lock.users === 0) this.#locks.delete(name);
    }
  }
}
