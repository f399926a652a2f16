import type { QueryRunner } from "../../engine/execution/query-runner.js";
import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../../engine/statement.js";
import { SMALL_BYTES } from "../baselines/multiset.js";
import { SmallParts } from "../baselines/parts.js";
import { collect, difference, pagesOf, type SmallResult } from "../baselines/small-result.js";
import { QueryWatch } from "../query-watch.js";
import type { BatchMember, BatchOutcome } from "./batch-run.js";
import type { ParameterBatch, QueryTemplate } from "./query-template.js";

/** How often a result that was too large for the heap is tried again: its rows may be shorter, or the heap emptier. */
const POLLS_BEFORE_RETRY = 100;

/**
 * Watches one query with its values: in its batch's statement with the baseline in the heap, or else with a
 * `QueryWatch`. The baseline moves between the two as needed.
 */
export class BatchedWatch implements Watch, BatchMember {
  readonly query: QueryRunner;
  batch: ParameterBatch | undefined;
  texts: readonly string[] = [];
  version: string | undefined;
  quarantined = false;
  readonly #template: QueryTemplate;
  /** The baseline, unless `#plain` has it. */
  #result: SmallResult = "";
  #plain: QueryWatch | undefined;
  /** How many rows the plain watch's baseline has, and how many make it too large for the heap. */
  #rows = 0;
  #tooManyRows = Number.POSITIVE_INFINITY;
  #pollsAlone = 0;

  constructor(query: QueryRunner, template: QueryTemplate) {
    this.query = query;
    this.#template = template;
    template.add(this);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    const collected = await collect(rows, this.#capacity());
    if (typeof collected === "string") await this.#moveToHeap(collected);
    else await this.#moveToPlain(collected, signal).finally(() => collected[Symbol.asyncIterator]().return?.());
    this.version = undefined;
  }

  baseline(signal: AbortSignal): AsyncIterable<readonly CountedRow[]> {
    return this.#plain?.baseline(signal) ?? pagesOf(this.#result);
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const { analyzing } = this.#template;
    if (analyzing) return analyzing.then(() => this.poll(signal));
    const { batch } = this;
    if (!batch?.isWorthwhile || this.#rows >= this.#tooManyRows) return this.#pollAlone(signal);
    if (this.quarantined) return batch.runQuarantined(() => this.#pollAlone(signal), signal);
    return batch.enqueue(this, signal);
  }

  async close(): Promise<void> {
    this.#template.remove(this);
    await this.#moveToHeap("");
  }

  accept(outcome: BatchOutcome, signal: AbortSignal): Changes | Promise<Changes> {
    if (outcome.kind === "unchanged") return UNCHANGED;
    if (outcome.kind === "alone") return this.#pollAlone(signal, outcome);
    if (outcome.result.length > this.#capacity()) return this.#pollAlone(signal, { kind: "alone", large: true });
    return this.#plain ? this.#rejoin(outcome, signal) : this.#compare(outcome.result, outcome.version);
  }

  #compare(result: SmallResult, version: string | undefined): Changes {
    if (result === this.#result) {
      this.version = version;
      return UNCHANGED;
    }
    const rows = difference(this.#result, result);
    return {
      added: rows.added.length,
      deleted: rows.deleted.length,
      parts: (_, order) => new SmallParts(rows, order),
      commit: () => {
        this.#keep(result);
        this.version = version;
      },
      close: UNCHANGED.close,
    };
  }

  async #rejoin({ result, version }: Extract<BatchOutcome, { kind: "result" }>, signal: AbortSignal): Promise<Changes> {
    const baseline = await collect(this.baseline(signal), this.#capacity());
    if (typeof baseline !== "string") {
      await baseline[Symbol.asyncIterator]().return?.();
      return this.#pollAlone(signal);
    }
    await this.#moveToHeap(baseline);
    return this.#compare(result, version);
  }

  async #pollAlone(signal: AbortSignal, sent?: Extract<BatchOutcome, { kind: "alone" }>): Promise<Changes> {
    const started = performance.now();
    const { reads } = this.#template.deps;
    this.version = undefined;
    let changes: Changes;
    try {
      changes = await reads.during(this.query.bound.tables, async () =>
        (this.#plain ?? (await this.#moveToPlain(pagesOf(this.#result), signal))).poll(signal),
      );
    } catch (error) {
      this.quarantined = true;
      sent?.probe?.failed(error);
      throw error;
    }
    sent?.probe?.succeeded();
    const slow = performance.now() - started > (this.batch?.stats.timeoutMs(1) ?? Number.POSITIVE_INFINITY);
    this.quarantined = slow && (this.quarantined || sent?.probe !== undefined);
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

  #capacity(): number {
    return Math.min(SMALL_BYTES, this.#template.deps.heapBudget.free + this.#result.length);
  }

  #keep(result: SmallResult): void {
    this.#template.deps.heapBudget.free -= result.length - this.#result.length;
    this.#result = result;
  }

  async #moveToHeap(result: SmallResult): Promise<void> {
    const plain = this.#plain;
    this.#keep(result);
    [this.#plain, this.#rows, this.#tooManyRows] = [undefined, 0, Number.POSITIVE_INFINITY];
    await plain?.close();
  }

  async #moveToPlain(pages: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<QueryWatch> {
    const plain = this.#plain ?? new QueryWatch(this.query, this.#template.deps);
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
