import { HEAP_SHARE } from "../../util/heap.js";

const MAX_BYTES = (256 << 20) * HEAP_SHARE;
/** The most that one result or delta may take. */
export const SMALL_BYTES = 256 << 10;

/** What the rows that shared polls keep in the JavaScript heap may take together. The rest are kept outside it. */
export class HeapBudget {
  #held = 0;

  get free(): number {
    return MAX_BYTES - this.#held;
  }

  /** Negative to give back. */
  add(bytes: number): void {
    this.#held += bytes;
  }
}
