import { untilAborted } from "./abort.js";

/** Exponential backoff. Each delay is up to a fifth shorter at random, so that callers who failed together spread out. */
export class Backoff {
  readonly #firstMs: number;
  readonly #maxMs: number;
  #failures = 0;

  constructor(firstMs: number, maxMs: number) {
    this.#firstMs = firstMs;
    this.#maxMs = maxMs;
  }

  /** The next delay with no jitter, for a caller that sets its own timer. */
  nextMs(): number {
    return Math.min(this.#firstMs * 2 ** this.#failures++, this.#maxMs);
  }

  /** Resolves after the next delay, or as soon as `signal` aborts. */
  async wait(signal: AbortSignal, atLeastMs = 0): Promise<void> {
    const ms = Math.max(this.nextMs() * (1 - Math.random() / 5), atLeastMs);
    let timer: NodeJS.Timeout | undefined;
    const elapsed = new Promise((resolve) => {
      timer = setTimeout(resolve, ms);
    });
    await untilAborted(elapsed, signal).catch(() => clearTimeout(timer));
  }

  /** Starts again from the first delay, after a success. */
  reset(): void {
    this.#failures = 0;
  }
}
