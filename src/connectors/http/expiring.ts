import { untilAborted } from "../../util/abort.js";

/** Loads each value once for all who wait for it, and keeps it for a while. A failure is not kept. */
export class Expiring<T> {
  readonly #entries = new Map<string, { value: Promise<T>; until: number }>();
  readonly #ttl: number;

  constructor(ttl: number) {
    this.#ttl = ttl;
  }

  get(key: string, load: () => Promise<T>, signal: AbortSignal): Promise<T> {
    const known = this.#entries.get(key);
    if (known && performance.now() < known.until) return untilAborted(known.value, signal);
    const entry = { value: load(), until: Number.POSITIVE_INFINITY };
    this.#entries.set(key, entry);
    entry.value.then(
      () => Object.assign(entry, { until: performance.now() + this.#ttl }),
      () => Object.assign(entry, { until: 0 }),
    );
    return untilAborted(entry.value, signal);
  }

  forget(key: string): void {
    this.#entries.delete(key);
  }
}
