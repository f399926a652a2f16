import { setTimeout as sleep } from "node:timers/promises";

/** Spaces the starts of one connector's requests, and holds them all back while the service has asked for a pause. */
export class Pacer {
  readonly #gapMs: number;
  #nextStart = 0;
  #pausedUntil = 0;

  constructor(perSecond: number | undefined) {
    this.#gapMs = perSecond === undefined ? 0 : 1000 / perSecond;
  }

  pause(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, performance.now() + ms);
  }

  /** A turn is taken only when it comes, so a waiter that gives up delays nobody. */
  async turn(signal: AbortSignal): Promise<void> {
    for (;;) {
      const now = performance.now();
      const wait = Math.max(this.#nextStart, this.#pausedUntil) - now;
      if (wait <= 0) {
        this.#nextStart = now + this.#gapMs;
        return;
      }
      // Rejects with the signal's own reason.
      await sleep(Math.ceil(wait), undefined, { signal }).catch(() => signal.throwIfAborted());
    }
  }
}
