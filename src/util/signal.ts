import { onAbort } from "./abort.js";

/** Wakes those who wait for a change. A caller that reads `version` before it checks, and waits with that, misses none. */
export class Signal {
  version = 0;
  readonly #waiting = new Set<() => void>();

  notify(): void {
    this.version++;
    for (const wake of this.#waiting) wake();
  }

  /** Resolves once `notify` has been called since `version` was read. */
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
