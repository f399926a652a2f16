/** A counting semaphore that serves waiters in order. */
export class Semaphore {
  #free: number;
  readonly #waiting = new Set<() => void>();
  /** Kept between calls: a new iterator would step over every entry that was deleted before it. */
  #line: Iterator<() => void, undefined> | undefined;

  constructor(size: number) {
    this.#free = size;
  }

  /** Takes a slot if one is free. The caller then owes a `release`. */
  tryAcquire(): boolean {
    if (this.#free === 0) return false;
    this.#free--;
    return true;
  }

  release(): void {
    if (this.#waiting.size === 0) {
      this.#line = undefined;
      this.#free++;
    } else {
      this.#line ??= this.#waiting.values();
      this.#line.next().value?.();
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
      const give = () => {
        this.#waiting.delete(give);
        signal?.removeEventListener("abort", leave);
        resolve();
      };
      const leave = () => {
        this.#waiting.delete(give);
        reject(signal?.reason);
      };
      this.#waiting.add(give);
      signal?.addEventListener("abort", leave, { once: true });
    });
  }
}

/** Work on one name takes turns, in the order in which it was asked for. */
export class KeyedMutex {
  readonly #lines = new Map<string, { slots: Semaphore; users: number }>();

  async use<T>(name: string, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const line = this.#lines.get(name) ?? { slots: new Semaphore(1), users: 0 };
    this.#lines.set(name, line);
    line.users++;
    try {
      return await line.slots.use(work, signal);
    } finally {
      if (--line.users === 0) this.#lines.delete(name);
    }
  }
}
