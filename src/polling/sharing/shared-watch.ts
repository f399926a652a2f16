import { hash } from "node:crypto";
import { type BoundQuery, templateText } from "../../engine/binding/placeholders.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../../engine/statement.js";
import { memoize } from "../../plan/memoize.js";
import { History, type Mark, termsBetween } from "../baselines/history.js";
import { Bag } from "../baselines/multiset.js";
import { BatchedWatch } from "./batched-watch.js";
import { Family } from "./query-template.js";
import { Effort, gather, Request, stillOpen } from "./requests.js";
import type { SharingEnvironment } from "./shared-reads.js";

/** The watches of one question. */
interface Twins {
  readonly family: Family;
  readonly query: QueryRunner;
  count: number;
  /** There is one from the first poll that has a twin. */
  leader: Leader | undefined;
  onEmpty(): void;
}

/** One poll's baseline. While it has no twin it is a watch of its own, and after that a mark in their leader's history. */
class SharedWatch implements Watch {
  readonly #twins: Twins;
  #own: BatchedWatch | undefined;
  #mark: Mark | undefined;
  #closed = false;

  constructor(twins: Twins) {
    this.#twins = twins;
    twins.count++;
    if (twins.count === 1 && !twins.leader) this.#own = new BatchedWatch(twins.query, twins.family);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    if (this.#own) return this.#own.restore(rows, signal);
    const bag = await Bag.of(rows, this.#twins.family.environment, signal);
    await this.#mark?.history.release();
    this.#mark = new History(bag).mark();
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const { count, leader } = this.#twins;
    return this.#own && count === 1 && !leader ? this.#own.poll(signal) : this.#follow(signal);
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    const twins = this.#twins;
    const last = --twins.count === 0;
    if (last) twins.onEmpty();
    await Promise.all([this.#own?.close(), this.#mark?.history.release(), last && twins.leader?.close()]);
  }

  async #follow(signal: AbortSignal): Promise<Changes> {
    const twins = this.#twins;
    const { environment } = twins.family;
    twins.leader ??= new Leader(new BatchedWatch(twins.query, twins.family), environment, () => twins.count);
    let other: Mark | undefined = await twins.leader.poll(signal);
    const reached = other;
    // Each baseline is held by just one of `#mark` and `other`.
    const commit = () => {
      if (other === reached) [this.#mark, other] = [reached, this.#mark];
    };
    try {
      if (this.#own) await this.#giveUp(this.#own, signal);
      const terms = termsBetween(this.#mark, reached);
      if (terms.length === 0) {
        commit();
        void other?.history.release();
        return UNCHANGED;
      }
      const delta = await Bag.sum(terms, environment, signal);
      let closing: Promise<unknown> | undefined;
      return {
        added: delta.added,
        deleted: delta.deleted,
        parts: (signal, order) => delta.parts(signal, order),
        commit,
        async close() {
          closing ??= Promise.all([delta.release(), other?.history.release()]);
          await closing;
        },
      };
    } catch (error) {
      await reached.history.release();
      throw error;
    }
  }

  async #giveUp(own: BatchedWatch, signal: AbortSignal): Promise<void> {
    this.#mark = new History(await Bag.of(own.baseline(signal), this.#twins.family.environment, signal)).mark();
    this.#own = undefined;
    await own.close();
  }
}

/**
 * Lets an engine's polls share their work, at three levels:
 *
 * - Identical polls follow one `Leader`, each from a baseline of its own (`SharedWatch`).
 * - Questions that differ only in their values run as one statement (`BatchedWatch`, `Cohort`).
 * - Whatever runs then reads a table once for all that ask the same of it (`SharedReads`).
 *
 * At each level a poll joins only work that has not begun, so it never gets rows read before it was asked for.
 */
export class SharedWatches {
  readonly #environment: SharingEnvironment;
  readonly #templates = new Map<string, { family: Family; byValues: Map<string, Twins> }>();

  constructor(environment: SharingEnvironment) {
    this.#environment = environment;
  }

  watch(query: QueryRunner): Watch {
    const [key, values] = [keyOf(query.bound), query.parameters.join(", ")];
    const entry = this.#templates.get(key) ?? {
      family: new Family(this.#environment),
      byValues: new Map<string, Twins>(),
    };
    this.#templates.set(key, entry);
    const { family, byValues } = entry;
    const onEmpty = () => {
      byValues.delete(values);
      if (byValues.size === 0) this.#templates.delete(key);
    };
    const twins = byValues.get(values) ?? { family, query, count: 0, leader: undefined, onEmpty };
    byValues.set(values, twins);
    if (byValues.size > 1) family.analyze(query.bound);
    return new SharedWatch(twins);
  }
}

/** Equal for queries that give the same rows for the same values. */
const keyOf = memoize((bound: BoundQuery): string => {
  const tables = bound.tables.map(({ connector, table: { schema, name, aliases, columns }, sqlName, columnNames }) => [
    [connector, schema, name, aliases, sqlName],
    columnNames,
    columns.map(({ name, type }) => [name, type]),
  ]);
  return hash("sha256", JSON.stringify([templateText(bound), tables]), "base64");
});

const MAX_DELTAS = 64;
const FEW_ROWS = 1000;
const QUIET_MS = 1;

/** Polls a question once for all who ask together, and records each delta, so that it never waits for a reader. */
class Leader {
  readonly #watch: BatchedWatch;
  readonly #environment: SharingEnvironment;
  readonly #followers: () => number;
  #head = new History().mark();
  #waiting: Request<Mark>[] = [];
  #running: Promise<void> | undefined;

  constructor(watch: BatchedWatch, environment: SharingEnvironment, followers: () => number) {
    this.#watch = watch;
    this.#environment = environment;
    this.#followers = followers;
  }

  /** The result of a poll that starts after this call. The caller releases it. */
  poll(signal: AbortSignal): Promise<Mark> {
    const request = new Request<Mark>(signal);
    this.#waiting.push(request);
    this.#running ??= this.#run();
    return request.outcome;
  }

  async close(): Promise<void> {
    await this.#running;
    await Promise.all([this.#watch.close(), this.#head.history.release()]);
  }

  async #run(): Promise<void> {
    while (this.#waiting.length > 0) {
      await gather(() => this.#followers() - this.#waiting.length, QUIET_MS);
      const requests = stillOpen(this.#waiting.splice(0));
      if (requests.length === 0) continue;
      try {
        await this.#advance(new Effort(requests).controller.signal);
        for (const request of requests) if (request.open) request.answer(this.#head.history.mark());
      } catch (error) {
        for (const request of requests) request.fail(error);
      }
    }
    this.#running = undefined;
  }

  async #advance(signal: AbortSignal): Promise<void> {
    await this.#shorten(signal);
    const changes = await this.#watch.poll(signal);
    try {
      const changed = changes.added + changes.deleted > 0;
      const delta = changed ? await Bag.ofChanges(changes, this.#environment, signal) : undefined;
      changes.commit();
      if (delta) this.#head.history.bags.push(delta);
    } finally {
      await changes.close();
    }
  }

  /** Starts a new history once the deltas outweigh the result. Only polls that are behind keep the old one. */
  async #shorten(signal: AbortSignal): Promise<void> {
    const { history } = this.#head;
    const [first, ...deltas] = history.bags;
    const rows = deltas.reduce((sum, { added, deleted }) => sum + added + deleted, 0);
    const size = Math.max(FEW_ROWS, first?.added ?? 0);
    // Copying a large result is worth it only after more deltas.
    if (rows <= 2 * size && deltas.length <= Math.max(MAX_DELTAS, Math.sqrt(size))) return;
    this.#head = new History(await Bag.of(this.#watch.baseline(signal), this.#environment, signal)).mark();
    history.next = new WeakRef(this.#head.history);
    await history.release();
  }
}
