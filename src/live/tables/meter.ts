const RATE_SECONDS = 10;

const now = () => performance.now() / 1000;

/** Counts what flows through a table, or through the whole pipeline. */
export class Meter {
  ingested = 0;
  emitted = 0;
  dropped = 0;
  cycles = 0;
  readonly #started = now();
  /** What was ingested in each of the last seconds that had anything, the latest last. */
  readonly #recent: { second: number; count: number }[] = [];

  ingest(count: number): void {
    this.ingested += count;
    const second = Math.floor(now());
    const last = this.#recent.at(-1);
    if (last?.second === second) last.count += count;
    else if (this.#recent.push({ second, count }) > RATE_SECONDS) this.#recent.shift();
  }

  read() {
    const { ingested, emitted, dropped, cycles } = this;
    const time = now();
    const from = Math.floor(time) - RATE_SECONDS + 1;
    const events = this.#recent.reduce((sum, { second, count }) => (second >= from ? sum + count : sum), 0);
    const eventsPerSecond = events / Math.max(1, time - Math.max(from, this.#started));
    return { ingested, emitted, dropped, cycles, uptimeSeconds: time - this.#started, eventsPerSecond };
  }
}
