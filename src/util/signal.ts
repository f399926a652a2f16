import { untilAborted } from "./abort.js";

/** A condition variable. A caller that reads `version` before it checks, and waits with that, misses no change. */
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
      await untilAborted(woken, signal).finally(() => this.#waiting.delete(wake));
    }
    signal.throwIfAborted();
  }
}
