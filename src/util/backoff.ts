import { onAbort } from "./abort.js";

/** Waits that double up to a limit. Each is up to a fifth shorter at random, so that many who failed together spread. */
export class Backoff {
  readonly #longestMs: number;
  #nextMs: number;

  constructor(firstMs: number, longestMs: number) {
    this.#nextMs = firstMs;
    this.#longestMs = longestMs;
  }

  /** Resolves after the next wait, or as soon as `signal` aborts. */
  async wait(signal: AbortSignal, atLeastMs = 0): Promise<void> {
    const ms = Math.max(this.#nextMs * (1 - Math.random() / 5), atLeastMs);
    this.#nextMs = Math.min(this.#nextMs * 2, this.#longestMs);
    let timer: NodeJS.Timeout | undefined;
    let stop = () => {};
    await new Promise<void>((resolve) => {
      timer = setTimeout(resolve, ms);
      stop = onAbort(signal, resolve);
    });
    clearTimeout(timer);
    stop();
  }
}
