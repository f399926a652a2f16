import { Waiter } from "./waiter.js";

/** A condition variable. */
export class Signal {
  readonly #waiters = new Set<Waiter<void>>();

  notify(): void {
    for (const waiter of this.#waiters) waiter.answer();
  }

  /** Resolves at the next `notify`. */
  wait(signal: AbortSignal): Promise<void> {
    const waiter = new Waiter<void>(signal);
    this.#waiters.add(waiter);
    return waiter.outcome.finally(() => this.#waiters.delete(waiter));
  }
}
