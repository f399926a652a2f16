import { runError } from "../../engine/execution/failures.js";
import { Stage } from "../../engine/execution/stage.js";
import type { Changes, CountedRow, JsonRow } from "../../engine/statement.js";
import type { PollDeps } from "../deps.js";
import { batchesOf, COUNTED_ROWS, parseCounted, readParts, SmallParts } from "./parts.js";

/** The most that one result or delta may take. */
export const SMALL_BYTES = 256 << 10;

export type Term = Readonly<{ multiset: Multiset; sign: 1 | -1 }>;
type Page = readonly CountedRow[];

/**
 * Rows with signed counts, no row with both signs: a result, or a delta. It never changes, so any number of polls can
 * read it at their own pace. A small one is in the heap and a large one in a file, until its last holder releases it.
 */
export class Multiset {
  added = 0;
  deleted = 0;
  readonly #deps: PollDeps;
  readonly #pages: Page[] = [];
  #heapBytes = 0;
  #stage: Stage | undefined;
  #references = 1;

  private constructor(deps: PollDeps) {
    this.#deps = deps;
  }

  static async of(pages: AsyncIterable<Page> | Iterable<Page>, deps: PollDeps, signal: AbortSignal): Promise<Multiset> {
    const multiset = new Multiset(deps);
    try {
      for await (const page of pages) await multiset.#add(page, signal);
      return multiset;
    } catch (error) {
      await multiset.release();
      throw runError(error);
    }
  }

  static ofChanges(changes: Changes, deps: PollDeps, signal: AbortSignal): Promise<Multiset> {
    async function* pages(): AsyncGenerator<Page> {
      for await (const { added, deleted } of changes.parts(signal)) {
        yield [...deleted.map((row) => [row, -1] as const), ...added.map((row) => [row, 1] as const)];
      }
    }
    return Multiset.of(pages(), deps, signal);
  }

  /** The caller releases the sum. The terms are held from the call on. */
  static async sum(terms: readonly Term[], deps: PollDeps, signal: AbortSignal): Promise<Multiset> {
    const [first] = terms;
    if (terms.length === 1 && first?.sign === 1) return first.multiset.retain();
    for (const { multiset } of terms) multiset.retain();
    try {
      const counts = new Map<JsonRow, number>();
      for (const { multiset, sign } of terms) {
        for (const page of multiset.#pages)
          for (const [row, n] of page) counts.set(row, (counts.get(row) ?? 0) + sign * n);
      }
      const small = [[...counts].filter(([, count]) => count !== 0)];
      const large = terms.filter(({ multiset }) => multiset.#stage);
      return await Multiset.of(
        large.length > 0 ? Multiset.#sumOfFiles(large, small, deps, signal) : small,
        deps,
        signal,
      );
    } finally {
      for (const { multiset } of terms) void multiset.release();
    }
  }

  static async *#sumOfFiles(terms: readonly Term[], more: Page[], deps: PollDeps, signal: AbortSignal) {
    const stage = new Stage(COUNTED_ROWS, deps);
    try {
      await stage.drain(batchesOf(more));
      const selects = [`SELECT c0, c1 FROM (${await stage.relation()})`];
      for (const { multiset, sign } of terms)
        selects.push(`SELECT c0, ${sign} * c1 FROM (${await multiset.#stage?.relation()})`);
      const sql = `SELECT concat(sum(c1), c0) FROM (${selects.join(" UNION ALL ")}) GROUP BY c0 HAVING sum(c1) <> 0`;
      for await (const chunk of deps.database.stream(sql, { signal })) yield chunk.map(parseCounted);
    } finally {
      await stage.close();
    }
  }

  retain(): this {
    this.#references++;
    return this;
  }

  /** Never throws. */
  async release(): Promise<void> {
    if (--this.#references > 0) return;
    this.#deps.heapBudget.free += this.#heapBytes;
    await this.#stage?.close();
  }

  parts(signal: AbortSignal, order?: "sha256"): ReturnType<Changes["parts"]> {
    if (this.#stage) return readParts(this.#deps.database, this, (sign) => this.#side(sign), signal, order);
    const side = (sign: number) =>
      this.#pages.flat().flatMap(([row, count]) => Array<JsonRow>(Math.max(0, sign * count)).fill(row));
    return new SmallParts({ added: side(1), deleted: side(-1) }, order);
  }

  async #side(sign: "<" | ">"): Promise<string> {
    const rows = `SELECT c0, unnest(range(abs(c1))) FROM (${await this.#stage?.relation()}) WHERE c1 ${sign} 0`;
    return `SELECT c0 FROM (${rows})`;
  }

  async #add(page: Page, signal: AbortSignal): Promise<void> {
    const { heapBudget: heap } = this.#deps;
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
    this.#stage ??= new Stage(COUNTED_ROWS, this.#deps);
    await this.#stage.drain(batchesOf(this.#pages.splice(0)), async () => signal.throwIfAborted());
  }
}

/** A baseline: the sum of a history's first `length` multisets. It holds the history until it is released. */
export type Position = Readonly<{ history: History; length: number }>;

/** A result and the deltas since, which polls with different baselines point into. */
export class History {
  readonly multisets: Multiset[];
  /** The history that starts with the result that this one ends in. It is not held. */
  next: WeakRef<History> | undefined;
  #references = 0;

  /** The history takes ownership of the multisets. */
  constructor(...multisets: Multiset[]) {
    this.multisets = multisets;
  }

  /** The current end of the history, which the caller has to release. */
  position(): Position {
    this.#references++;
    return { history: this, length: this.multisets.length };
  }

  /** Never throws. */
  async release(): Promise<void> {
    if (--this.#references === 0) await Promise.all(this.multisets.map((multiset) => multiset.release()));
  }
}

/** What has to be added to the result at `from`, or to no rows, to give the one at `to`. */
export function termsBetween(from: Position | undefined, to: Position): Term[] {
  const terms = ({ history, length }: Position, start: number, sign: 1 | -1) =>
    history.multisets.slice(start, length).map((multiset) => ({ multiset, sign }));
  if (!from) return terms(to, 0, 1);
  if (from.history === to.history) return terms(to, from.length, 1);
  if (from.history.next?.deref() !== to.history) return [...terms(to, 0, 1), ...terms(from, 0, -1)];
  const end = { history: from.history, length: from.history.multisets.length };
  return [...terms(end, from.length, 1), ...terms(to, 1, 1)];
}
