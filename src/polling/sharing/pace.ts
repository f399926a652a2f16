const MIN_TIMEOUT_MS = 2000;
const TIMEOUT_MS_PER_MEMBER = 0.1;
/** A source may fail once by chance, but this often in a row it is the statement. */
const MAX_FAULTS = 3;
const REST_MS = 60_000;

/** What a cohort has learnt of its statement: how long it takes, and when it is worth running. */
export class Pace {
  #least = 1;
  #usualMs = 0;
  #faults = 0;
  #restingUntil: number | undefined;

  isWorthwhile(members: number): boolean {
    if (this.#restingUntil !== undefined && performance.now() >= this.#restingUntil) this.#restingUntil = undefined;
    return members >= this.#least && this.#restingUntil === undefined;
  }

  /** How long a statement for this many may take before it is suspected of waiting for a few of them. */
  patienceMs(members: number): number {
    return Math.max(MIN_TIMEOUT_MS + members * TIMEOUT_MS_PER_MEMBER, 4 * this.#usualMs);
  }

  took(ms: number): void {
    this.#usualMs = Math.max(ms, 0.9 * this.#usualMs);
    this.#faults = 0;
  }

  /** Fewer members than this are cheaper to run each by itself. */
  needs(least: number): void {
    this.#least = Math.max(this.#least, least);
  }

  /** After it failed for polls that succeed alone: whether it is now left off for a while. */
  giveUp(): boolean {
    if (++this.#faults < MAX_FAULTS) return false;
    this.#restingUntil = performance.now() + REST_MS;
    return true;
  }
}
