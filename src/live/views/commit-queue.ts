import type { Commit } from "../transactions/transaction.js";

const MAX_LAG_MS = 10_000;

/** Processes commits one at a time, in order. Once it lags far behind, it skips to the latest, to bound its memory. */
export class CommitQueue {
  readonly #process: (commit: Commit) => Promise<void>;
  #waiting: Readonly<{ commit: Commit; since: number }>[] = [];
  #busy = true;
  #closed = false;

  /** `process` never rejects. */
  constructor(process: (commit: Commit) => Promise<void>) {
    this.#process = process;
  }

  get isBehind(): boolean {
    return this.#busy;
  }

  /** No commit is processed before this call. */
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
      await this.#process((latest ?? next).commit);
    }
    this.#busy = false;
  }
}
