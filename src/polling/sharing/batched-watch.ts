import type { QueryRunner } from "../../engine/execution/query-runner.js";
import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../../engine/statement.js";
import { SMALL_BYTES } from "../baselines/multiset.js";
import { SmallParts } from "../baselines/parts.js";
import { type Answer, collect, difference, pagesOf } from "../baselines/small-result.js";
import { QueryWatch } from "../query-watch.js";
import type { Member, Verdict } from "./batch-run.js";
import type { Cohort, Family } from "./query-template.js";

/** A result that did not fit may do so later with as many rows: they may be shorter, or the heap emptier. */
const POLLS_BEFORE_RETRY = 100;

/**
 * Watches one query: in its cohort's statement with the baseline in the heap, or else with a plain watch. The
 * baseline moves between the two as needed.
 */
export class BatchedWatch implements Watch, Member {
  readonly query: QueryRunner;
  cohort: Cohort | undefined;
  texts: readonly string[] = [];
  version: string | undefined;
  troubled = false;
  readonly #family: Family;
  /** The baseline, unless `#plain` has it. */
  #answer: Answer = "";
  #plain: QueryWatch | undefined;
  /** How many rows the plain watch's baseline has, and how many make it too large for the heap. */
  #rows = 0;
  #tooManyRows = Number.POSITIVE_INFINITY;
  #pollsAlone = 0;

  constructor(query: QueryRunner, family: Family) {
    this.query = query;
    this.#family = family;
    family.add(this);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    const collected = await collect(rows, this.#room());
    if (typeof collected === "string") await this.#moveToHeap(collected);
    else await this.#moveToPlain(collected, signal).finally(() => collected[Symbol.asyncIterator]().return?.());
    this.version = undefined;
  }

  baseline(signal: AbortSignal): AsyncIterable<readonly CountedRow[]> {
    return this.#plain?.baseline(signal) ?? pagesOf(this.#answer);
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const { analyzing } = this.#family;
    if (analyzing) return analyzing.then(() => this.poll(signal));
    const { cohort } = this;
    if (!cohort?.batches || this.#rows >= this.#tooManyRows) return this.#pollAlone(signal);
    if (this.troubled) return cohort.aside(() => this.#pollAlone(signal), signal);
    return cohort.ask(this, signal);
  }

  async close(): Promise<void> {
    this.#family.remove(this);
    await this.#moveToHeap("");
  }

  accept(verdict: Verdict, signal: AbortSignal): Changes | Promise<Changes> {
    if (verdict.kind === "unchanged") return UNCHANGED;
    if (verdict.kind === "alone") return this.#pollAlone(signal, verdict);
    if (verdict.answer.length > this.#room()) return this.#pollAlone(signal, { kind: "alone", large: true });
    return this.#plain ? this.#rejoin(verdict, signal) : this.#compare(verdict.answer, verdict.version);
  }

  #compare(answer: Answer, version: string | undefined): Changes {
    if (answer === this.#answer) {
      this.version = version;
      return UNCHANGED;
    }
    const rows = difference(this.#answer, answer);
    return {
      added: rows.added.length,
      deleted: rows.deleted.length,
      parts: (_, order) => new SmallParts(rows, order),
      commit: () => {
        this.#keep(answer);
        this.version = version;
      },
      close: UNCHANGED.close,
    };
  }

  async #rejoin({ answer, version }: Extract<Verdict, { kind: "answer" }>, signal: AbortSignal): Promise<Changes> {
    const baseline = await collect(this.baseline(signal), this.#room());
    if (typeof baseline !== "string") {
      await baseline[Symbol.asyncIterator]().return?.();
      return this.#pollAlone(signal);
    }
    await this.#moveToHeap(baseline);
    return this.#compare(answer, version);
  }

  async #pollAlone(signal: AbortSignal, sent?: Extract<Verdict, { kind: "alone" }>): Promise<Changes> {
    const started = performance.now();
    const { reads } = this.#family.environment;
    this.version = undefined;
    let changes: Changes;
    try {
      changes = await reads.during(this.query.bound.tables, async () =>
        (this.#plain ?? (await this.#moveToPlain(pagesOf(this.#answer), signal))).poll(signal),
      );
    } catch (error) {
      this.troubled = true;
      sent?.suspect?.failed(error);
      throw error;
    }
    sent?.suspect?.succeeded();
    const slow = performance.now() - started > (this.cohort?.pace.patienceMs(1) ?? Number.POSITIVE_INFINITY);
    this.troubled = slow && (this.troubled || sent?.suspect !== undefined);
    const rows = this.#rows + changes.added - changes.deleted;
    if (sent?.large) this.#tooManyRows = Math.ceil(rows / 2);
    else if (++this.#pollsAlone % POLLS_BEFORE_RETRY === 0) this.#tooManyRows = Number.POSITIVE_INFINITY;
    return {
      ...changes,
      commit: () => {
        changes.commit();
        this.#rows = rows;
      },
    };
  }

  #room(): number {
    return Math.min(SMALL_BYTES, this.#family.environment.heapBudget.free + this.#answer.length);
  }

  #keep(answer: Answer): void {
    this.#family.environment.heapBudget.free -= answer.length - this.#answer.length;
    this.#answer = answer;
  }

  async #moveToHeap(answer: Answer): Promise<void> {
    const plain = this.#plain;
    this.#keep(answer);
    [this.#plain, this.#rows, this.#tooManyRows] = [undefined, 0, Number.POSITIVE_INFINITY];
    await plain?.close();
  }

  async #moveToPlain(pages: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<QueryWatch> {
    const plain = this.#plain ?? new QueryWatch(this.query, this.#family.environment);
    const iterator = pages[Symbol.asyncIterator]();
    let next = await iterator.next();
    let rows = 0;
    async function* counted() {
      for (; !next.done; next = await iterator.next()) {
        for (const [, count] of next.value) rows += count;
        yield next.value;
      }
    }
    // A new watch is empty already.
    if (!next.done) await plain.restore(counted(), signal);
    [this.#plain, this.#rows] = [plain, rows];
    this.#keep("");
    return plain;
  }
}
