import { onAbort } from "./abort.js";

/** Wakes whoever waits for news. Reading `rings` before looking, and waiting with it after, misses none. */
export class Signal {
  version = 0;
  readonly #waiting = new Set<() => void>();

  notify(): void {
    this.version++;
    for (const wake of this.#waiting) wake();
  }

  /** Resolves once it has rung more than `rings` times. */
  async wait(version: number, signal: AbortSignal): Promise<void> {
    if (version === this.version && !signal.aborted) {
      let wake = () => {};
      const woken = new Promise<void>((resolve) => {
        wake = resolve;
      });
      this.#waiting.add(wake);
      const stop = onAbort(signal, wake);
      await woken;
      stop();
      this.#waiting.delete(wake);
    }
    signal.throwIfAborted();
  }
}
