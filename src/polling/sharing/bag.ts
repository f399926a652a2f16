import type { Environment } from "../../engine/environment.js";
import { batchesOf, COUNTED_ROWS, partsOf } from "../../engine/execution/json-rows.js";
import { runError } from "../../engine/execution/run-error.js";
import { Stage } from "../../engine/execution/stage.js";
import type { Changes, CountedRow, JsonRow } from "../../engine/statement.js";
import { SmallParts } from "./changes.js";
import { type HeapBudget, SMALL_BYTES } from "./heap-budget.js";

/** Where rows are kept. `heap` is for baselines and deltas, and `arriving` for the results that are being read. */
export type Storage = Readonly<{ environment: Environment; heap: HeapBudget; arriving: HeapBudget }>;
export type Term = Readonly<{ bag: Bag; sign: 1 | -1 }>;
type Page = readonly CountedRow[];

/**
 * Rows with signed counts, no row with both signs: a result, or a delta. It never changes, so any number of polls can
 * read it at their own pace. A small one is in the heap and a large one in a file, until its last holder releases it.
 */
export class Bag {
  added = 0;
  deleted = 0;
  readonly #storage: Storage;
  readonly #pages: Page[] = [];
  #heapBytes = 0;
  #stage: Stage | undefined;
  #holders = 1;

  private constructor(storage: Storage) {
    this.#storage = storage;
  }

  static async of(pages: AsyncIterable<Page> | Iterable<Page>, storage: Storage, signal: AbortSignal): Promise<Bag> {
    const bag = new Bag(storage);
    try {
      for await (const page of pages) await bag.#add(page, signal);
      return bag;
    } catch (error) {
      await bag.release();
      throw runError(error);
    }
  }

  static ofChanges(changes: Changes, storage: Storage, signal: AbortSignal): Promise<Bag> {
    async function* pages(): AsyncGenerator<Page> {
      for await (const { added, deleted } of changes.parts(signal)) {
        yield [...deleted.map((row) => [row, -1] as const), ...added.map((row) => [row, 1] as const)];
      }
    }
    return Bag.of(pages(), storage, signal);
  }

  /** The caller releases the sum. The terms are held from the call on. */
  static async sum(terms: readonly Term[], storage: Storage, signal: AbortSignal): Promise<Bag> {
    const [first] = terms;
    if (terms.length === 1 && first?.sign === 1) return first.bag.hold();
    for (const { bag } of terms) bag.hold();
    try {
      const counts = new Map<JsonRow, number>();
      for (const { bag, sign } of terms) {
        for (const page of bag.#pages) for (const [row, n] of page) counts.set(row, (counts.get(row) ?? 0) + sign * n);
      }
      const small = [[...counts].filter(([, count]) => count !== 0)];
      const large = terms.filter(({ bag }) => bag.#stage);
      return await Bag.of(large.length > 0 ? Bag.#sumOfFiles(large, small, storage, signal) : small, storage, signal);
    } finally {
      for (const { bag } of terms) void bag.release();
    }
  }

  static async *#sumOfFiles(terms: readonly Term[], more: Page[], { environment }: Storage, signal: AbortSignal) {
    const stage = new Stage(COUNTED_ROWS, environment.scratchFile, environment.disk);
    try {
      await stage.drain(batchesOf(more), async () => {});
      const selects = [`SELECT c0, c1 FROM (${await stage.relation()})`];
      for (const { bag, sign } of terms) selects.push(`SELECT c0, ${sign} * c1 FROM (${await bag.#stage?.relation()})`);
      const sql = `SELECT concat(sum(c1), c0) FROM (${selects.join(" UNION ALL ")}) GROUP BY c0 HAVING sum(c1) <> 0`;
      for await (const chunk of environment.database.stream(sql, { signal })) {
        yield chunk.map((text): CountedRow => [text.slice(text.indexOf("[")), Number.parseInt(text, 10)]);
      }
    } finally {
      await stage.close();
    }
  }

  hold(): this {
    this.#holders++;
    return this;
  }

  /** Never throws. */
  async release(): Promise<void> {
    if (--this.#holders > 0) return;
    this.#storage.heap.add(-this.#heapBytes);
    await this.#stage?.close();
  }

  parts(signal: AbortSignal, order?: "sha256"): ReturnType<Changes["parts"]> {
    if (this.#stage) return this.#partsOfFile(signal, order);
    const side = (sign: number) =>
      this.#pages.flat().flatMap(([row, count]) => Array<JsonRow>(Math.max(0, sign * count)).fill(row));
    return new SmallParts({ added: side(1), deleted: side(-1) }, order);
  }

  async *#partsOfFile(signal: AbortSignal, order: "sha256" | undefined): ReturnType<Changes["parts"]> {
    if (this.deleted > 0) for await (const deleted of this.#read("<", signal, order)) yield { added: [], deleted };
    if (this.added > 0) for await (const added of this.#read(">", signal, order)) yield { added, deleted: [] };
  }

  async *#read(sign: "<" | ">", signal: AbortSignal, order: "sha256" | undefined): AsyncGenerator<JsonRow[]> {
    const rows = `SELECT c0, unnest(range(abs(c1))) FROM (${await this.#stage?.relation()}) WHERE c1 ${sign} 0`;
    const sql = `SELECT c0 FROM (${rows}) ${order ? "ORDER BY left(sha256(c0), 8)" : ""}`;
    yield* partsOf(this.#storage.environment.database, sql, signal);
  }

  async #add(page: Page, signal: AbortSignal): Promise<void> {
    const { environment, heap } = this.#storage;
    let bytes = 0;
    for (const [row, count] of page) {
      this.added += Math.max(0, count);
      this.deleted += Math.max(0, -count);
      bytes += row.length * Math.abs(count);
    }
    this.#pages.push(page);
    if (!this.#stage && this.#heapBytes + bytes <= SMALL_BYTES && bytes <= heap.free) {
      this.#heapBytes += bytes;
      return heap.add(bytes);
    }
    heap.add(-this.#heapBytes);
    this.#heapBytes = 0;
    this.#stage ??= new Stage(COUNTED_ROWS, environment.scratchFile, environment.disk);
    await this.#stage.drain(batchesOf(this.#pages.splice(0)), async () => signal.throwIfAborted());
  }
}
