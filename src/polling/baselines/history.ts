import type { Bag, Term } from "./multiset.js";

/** A baseline: the sum of a history's first `length` bags. It holds the history until it is released. */
export type Mark = Readonly<{ history: History; length: number }>;

/** A result and the deltas since, which polls with different baselines point into. */
export class History {
  readonly bags: Bag[];
  /** The history that starts with the result that this one ends in. It is not held. */
  next: WeakRef<History> | undefined;
  #holders = 0;

  /** It takes over the bags. */
  constructor(...bags: Bag[]) {
    this.bags = bags;
  }

  /** The present end, which the caller has to release. */
  mark(): Mark {
    this.#holders++;
    return { history: this, length: this.bags.length };
  }

  /** Never throws. */
  async release(): Promise<void> {
    if (--this.#holders === 0) await Promise.all(this.bags.map((bag) => bag.release()));
  }
}

/** What has to be added to the result at `from`, or to no rows, to give the one at `to`. */
export function termsBetween(from: Mark | undefined, to: Mark): Term[] {
  const terms = ({ history, length }: Mark, start: number, sign: 1 | -1) =>
    history.bags.slice(start, length).map((bag) => ({ bag, sign }));
  if (!from) return terms(to, 0, 1);
  if (from.history === to.history) return terms(to, from.length, 1);
  if (from.history.next?.deref() !== to.history) return [...terms(to, 0, 1), ...terms(from, 0, -1)];
  return [...terms({ history: from.history, length: from.history.bags.length }, from.length, 1), ...terms(to, 1, 1)];
}
