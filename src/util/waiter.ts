/** A node in the circular list of one signal's pending waiters. */
interface Link {
  previous: Link;
  next: Link;
  fail(error: unknown): void;
}

/** A poll uses one signal at every tick, and listening anew each time would cost more than the rest of its work. */
const rings = new WeakMap<AbortSignal, Link>();

function ringOf(signal: AbortSignal): Link | undefined {
  const known = rings.get(signal);
  if (known || signal.aborted) return known;
  const ring = { previous: undefined, next: undefined, fail() {} } as unknown as Link;
  ring.previous = ring.next = ring;
  rings.set(signal, ring);
  signal.addEventListener("abort", failAll, { once: true });
  return ring;
}

function failAll(this: AbortSignal): void {
  const ring = rings.get(this);
  rings.delete(this);
  while (ring && ring.next !== ring) ring.next.fail(this.reason);
}

/** A promise that is settled from outside, or fails when `signal` aborts. Cheap enough for tens of thousands. */
export class Waiter<T> implements Link {
  readonly outcome: Promise<T>;
  open = true;
  previous: Link = this;
  next: Link = this;
  #resolve!: (value: T | Promise<T>) => void;

  constructor(signal: AbortSignal) {
    this.outcome = new Promise((resolve) => {
      this.#resolve = resolve;
    });
    const ring = ringOf(signal);
    if (ring) {
      this.previous = ring;
      this.next = ring.next;
      ring.next.previous = this;
      ring.next = this;
    } else this.fail(signal.reason);
  }

  answer(value: T | Promise<T>): void {
    if (!this.open) return;
    this.open = false;
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.#resolve(value);
    this.ended();
  }

  fail(error: unknown): void {
    if (this.open) this.answer(Promise.reject(error));
  }

  protected ended(): void {}
}
