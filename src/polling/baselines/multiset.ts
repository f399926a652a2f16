import { runError } from "../../engine/execution/run-error.js";
import { Stage } from "../../engine/execution/stage.js";
import type { Changes, CountedRow, JsonRow } from "../../engine/statement.js";
import type { PollEnvironment } from "../environment.js";
import { batchesOf, COUNTED_ROWS, parseCounted, readParts, SmallParts } from "./parts.js";

/** The most that one result or delta may take. */
export const SMALL_BYTES = 256 << 10;

export type Term = Readonly<{ bag: Bag; sign: 1 | -1 }>;
type Page = readonly CountedRow[];

/**
 * Rows with signed counts, no row with both signs: a result, or a delta. It never changes, so any number of polls can
 * read it at their own pace. A small one is in the heap and a large one in a file, until its last holder releases it.
 */
export class Bag {
  added = 0;
  deleted = 0;
  readonly #environment: PollEnvironment;
  readonly #pages: Page[] = [];
  #heapBytes = 0;
  #stage: Stage | undefined;
  #holders = 1;

  private constructor(environment: PollEnvironment) {
    this.#environment = environment;
  }

  static async of(
    pages: AsyncIterable<Page> | Iterable<Page>,
    environment: PollEnvironment,
    signal: AbortSignal,
  ): Promise<Bag> {
    const bag = new Bag(environment);
    try {
      for await (const page of pages) await bag.#add(page, signal);
      return bag;
    } catch (error) {
      await bag.release();
      throw runError(error);
    }
  }

  static ofChanges(changes: Changes, environment: PollEnvironment, signal: AbortSignal): Promise<Bag> {
    async function* pages(): AsyncGenerator<Page> {
      for await (const { added, deleted } of changes.parts(signal)) {
        yield [...deleted.map((row) => [row, -1] as const), ...added.map((row) => [row, 1] as const)];
      }
    }
    return Bag.of(pages(), environment, signal);
  }

  /** The caller releases the sum. The terms are held from the call on. */
  static async sum(terms: readonly Term[], environment: PollEnvironment, signal: AbortSignal): Promise<Bag> {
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
      return await Bag.of(
        large.length > 0 ? Bag.#sumOfFiles(large, small, environment, signal) : small,
        environment,
        signal,
      );
    } finally {
      for (const { bag } of terms) void bag.release();
    }
  }

  static async *#sumOfFiles(terms: readonly Term[], more: Page[], environment: PollEnvironment, signal: AbortSignal) {
    const stage = new Stage(COUNTED_ROWS, environment);
    try {
      await stage.drain(batchesOf(more));
      const selects = [`SELECT c0, c1 FROM (${await stage.relation()})`];
      for (const { bag, sign } of terms) selects.push(`SELECT c0, ${sign} * c1 FROM (${await bag.#stage?.relation()})`);
      const sql = `SELECT concat(sum(c1), c0) FROM (${selects.join(" UNION ALL ")}) GROUP BY c0 HAVING sum(c1) <> 0`;
      for await (const chunk of environment.database.stream(sql, { signal })) yield chunk.map(parseCounted);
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
    this.#environment.heapBudget.free += this.#heapBytes;
    await this.#stage?.close();
  }

  parts(signal: AbortSignal, order?: "sha256"): ReturnType<Changes["parts"]> {
    if (this.#stage) return readParts(this.#environment.database, this, (sign) => this.#side(sign), signal, order);
    const side = (sign: number) =>
      this.#pages.flat().flatMap(([row, count]) => Array<JsonRow>(Math.max(0, sign * count)).fill(row));
    return new SmallParts({ added: side(1), deleted: side(-1) }, order);
  }

  async #side(sign: "<" | ">"): Promise<string> {
    const rows = `SELECT c0, unnest(range(abs(c1))) FROM (${await this.#stage?.relation()}) WHERE c1 ${sign} 0`;
    return `SELECT c0 FROM (${rows})`;
  }

  async #add(page: Page, signal: AbortSignal): Promise<void> {
    const { heapBudget: heap } = this.#environment;
    let bytes = 0;
    for (const [row, count] of page) {
      this.added += Math.max(0, count);
      this.deleted += Math.max(0, -count);
      bytes += row.length * Math.abs(count);
    }
    this.#pages.push(page);
    if (!this.#stage && this.#heapBytes + bytes <= SMALL_BYTES && bytes <= heap.free) {
      this.#heapBytes += bytes;
      heap.free -= bytes;
      return;
    }
    heap.free += this.#heapBytes;
    this.#heapBytes = 0;
    this.#stage ??= new Stage(COUNTED_ROWS, this.#environment);
    await this.#stage.drain(batchesOf(this.#pages.splice(0)), async () => signal.throwIfAborted());
  }
}
