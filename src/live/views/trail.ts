import type { Commit } from "../transactions/transaction.js";

const MAX_LAG_MS = 10_000;

/** Visits commits one at a time, in order. Once it is far behind, it skips to the latest, so that few are kept. */
export class Trail {
  readonly #visit: (commit: Commit) => Promise<void>;
  #waiting: Readonly<{ commit: Commit; since: number }>[] = [];
  #busy = true;
  #closed = false;

  /** `visit` never rejects. */
  constructor(visit: (commit: Commit) => Promise<void>) {
    this.#visit = visit;
  }

  get isBehind(): boolean {
    return this.#busy;
  }

  /** Nothing is visited before this. */
  start(): void {
    void this.#run();
  }

  push(commit: Commit): void {
    if (this.#closed) return;
    this.#waiting.push({ commit, since: performance.now() });
    if (!this.#busy) void this.#run();
  }

  close(): void {
    this.#closed = true;
    this.#waiting = [];
  }

  async #run(): Promise<void> {
    this.#busy = true;
    for (let next = this.#waiting.shift(); next; next = this.#waiting.shift()) {
      const latest = performance.now() - next.since > MAX_LAG_MS ? this.#waiting.splice(0).at(-1) : undefined;
      await this.#visit((latest ?? next).commit);
    }
    this.#busy = false;
  }
}
