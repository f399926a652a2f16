import { createRequire } from "node:module";
import type * as library from "sorted-btree";
import { reserve } from "../../memory.js";

const EMPTY_BYTES = 520;
const ITEM_BYTES = 32;

/** Items in order, each with how many times it is there. */
export class SortedBag<Item> {
  /** The number of items, with duplicates. */
  size = 0;
  bytes = EMPTY_BYTES;
  readonly #counts: SortedMap<Item, number>;
  readonly #bytesOf: (item: Item) => number;

  /** `compare` gives 0 only for items that are the same. */
  constructor(compare: (a: Item, b: Item) => number, bytesOf: (item: Item) => number) {
    this.#counts = sortedMap(compare);
    this.#bytesOf = bytesOf;
  }

  get first(): Item | undefined {
    return this.#counts.minKey();
  }

  get last(): Item | undefined {
    return this.#counts.maxKey();
  }

  count(item: Item): number {
    return this.#counts.get(item) ?? 0;
  }

  /** Returns how many times the item is now there. */
  add(item: Item, weight: number): number {
    const before = this.count(item);
    const after = before + weight;
    if (after < 0) throw new Error("a row was deleted that was not there");
    if (after === 0) this.#counts.delete(item);
    else this.#counts.set(item, after);
    this.size += weight;
    if (before > 0 && after > 0) return after;
    const bytes = ITEM_BYTES + this.#bytesOf(item);
    this.bytes += (Math.sign(after) - Math.sign(before)) * bytes;
    if (after > 0) reserve(bytes);
    return after;
  }
}

export type SortedMap<Key, Item> = InstanceType<typeof library.default.default<Key, Item>>;

// Node and bundlers disagree on what the default import of this CommonJS package is.
const BTree: typeof library.default.default = createRequire(import.meta.url)("sorted-btree").default;

export function sortedMap<Key, Item>(compare: (a: Key, b: Key) => number): SortedMap<Key, Item> {
  return new BTree<Key, Item>(undefined, compare);
}
