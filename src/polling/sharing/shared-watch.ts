import { hash } from "node:crypto";
import { type BoundQuery, templateText } from "../../engine/binding/bound-query.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../../engine/statement.js";
import { memoize } from "../../util/memoize.js";
import { History, Multiset, type Position, termsBetween } from "../baselines/multiset.js";
import { BatchedWatch } from "./batched-watch.js";
import { QueryTemplate } from "./query-template.js";
import { gather, openRequests, PollRequest, SharedWork } from "./requests.js";
import type { SharingDeps } from "./shared-reads.js";

/** The watches of one query with the same values. */
interface Subscribers {
  readonly template: QueryTemplate;
  readonly query: QueryRunner;
  count: number;
  /** Set from the first poll that is made while there are two subscribers. */
  leader: Leader | undefined;
  onEmpty(): void;
}

/**
 * One subscriber's baseline: a watch of its own while it is the only subscriber, and then a position in the leader's
 * history.
 */
class SharedWatch implements Watch {
  readonly #subscribers: Subscribers;
  #own: BatchedWatch | undefined;
  #position: Position | undefined;
  #closed = false;

  constructor(subscribers: Subscribers) {
    this.#subscribers = subscribers;
    subscribers.count++;
    if (subscribers.count === 1 && !subscribers.leader)
      this.#own = new BatchedWatch(subscribers.query, subscribers.template);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    if (this.#own) return this.#own.restore(rows, signal);
    const multiset = await Multiset.of(rows, this.#subscribers.template.deps, signal);
    await this.#position?.history.release();
    this.#position = new History(multiset).position();
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const { count, leader } = this.#subscribers;
    return this.#own && count === 1 && !leader ? this.#own.poll(signal) : this.#follow(signal);
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    const subscribers = this.#subscribers;
    const last = --subscribers.count === 0;
    if (last) subscribers.onEmpty();
    await Promise.all([this.#own?.close(), this.#position?.history.release(), last && subscribers.leader?.close()]);
  }

  async #follow(signal: AbortSignal): Promise<Changes> {
    const subscribers = this.#subscribers;
    const { query, template } = subscribers;
    const { deps } = template;
    subscribers.leader ??= new Leader(new BatchedWatch(query, template), deps, () => subscribers.count);
    let other: Position | undefined = await subscribers.leader.poll(signal);
    const reached = other;
    // Each baseline is held by just one of `#position` and `other`.
    const commit = () => {
      if (other === reached) [this.#position, other] = [reached, this.#position];
    };
    try {
      if (this.#own) await this.#migrate(this.#own, signal);
      const terms = termsBetween(this.#position, reached);
      if (terms.length === 0) {
        commit();
        void other?.history.release();
        return UNCHANGED;
      }
      const delta = await Multiset.sum(terms, deps, signal);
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

  async #migrate(own: BatchedWatch, signal: AbortSignal): Promise<void> {
    const rows = await Multiset.of(own.baseline(signal), this.#subscribers.template.deps, signal);
    this.#position = new History(rows).position();
    this.#own = undefined;
    await own.close();
  }
}

/**
 * Lets an engine's polls share their work, at three levels:
 *
 * - Identical polls follow one `Leader`, each from a baseline of its own (`SharedWatch`).
 * - Queries that differ only in their values run as one statement (`BatchedWatch`, `ParameterBatch`).
 * - Whatever runs then reads a table once for all that ask the same of it (`SharedReads`).
 *
 * At each level a poll joins only work that has not begun, so it never gets rows read before it was asked for.
 */
export class SharedWatches {
  readonly #deps: SharingDeps;
  readonly #templates = new Map<string, { template: QueryTemplate; byValues: Map<string, Subscribers> }>();

  constructor(deps: SharingDeps) {
    this.#deps = deps;
  }

  watch(query: QueryRunner): Watch {
    const [key, values] = [keyOf(query.bound), query.parameters.join(", ")];
    const entry = this.#templates.get(key) ?? {
      template: new QueryTemplate(this.#deps),
      byValues: new Map<string, Subscribers>(),
    };
    this.#templates.set(key, entry);
    const { template, byValues } = entry;
    const onEmpty = () => {
      byValues.delete(values);
      if (byValues.size === 0) this.#templates.delete(key);
    };
    const subscribers = byValues.get(values) ?? { template, query, count: 0, leader: undefined, onEmpty };
    byValues.set(values, subscribers);
    if (byValues.size > 1) template.analyze(query.bound);
    return new SharedWatch(subscribers);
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

/**
 * Polls a query once for all subscribers that are due together, and records each delta, so that it never waits for a
 * reader.
 */
class Leader {
  readonly #watch: BatchedWatch;
  readonly #deps: SharingDeps;
  readonly #followers: () => number;
  #head = new History().position();
  #waiting: PollRequest<Position>[] = [];
  #running: Promise<void> | undefined;

  constructor(watch: BatchedWatch, deps: SharingDeps, followers: () => number) {
    this.#watch = watch;
    this.#deps = deps;
    this.#followers = followers;
  }

  /** The result of a poll that starts after this call. The caller releases it. */
  poll(signal: AbortSignal): Promise<Position> {
    const request = new PollRequest<Position>(signal);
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
      const requests = openRequests(this.#waiting.splice(0));
      if (requests.length === 0) continue;
      try {
        await this.#advance(new SharedWork(requests).controller.signal);
        for (const request of requests) if (request.open) request.answer(this.#head.history.position());
      } catch (error) {
        for (const request of requests) request.fail(error);
      }
    }
    this.#running = undefined;
  }

  async #advance(signal: AbortSignal): Promise<void> {
    await this.#compact(signal);
    const changes = await this.#watch.poll(signal);
    try {
      const changed = changes.added + changes.deleted > 0;
      const delta = changed ? await Multiset.ofChanges(changes, this.#deps, signal) : undefined;
      changes.commit();
      if (delta) this.#head.history.multisets.push(delta);
    } finally {
      await changes.close();
    }
  }

  /** Starts a new history once the deltas outweigh the result. Only polls that are behind keep the old one. */
  async #compact(signal: AbortSignal): Promise<void> {
    const { history } = this.#head;
    const [first, ...deltas] = history.multisets;
    const rows = deltas.reduce((sum, { added, deleted }) => sum + added + deleted, 0);
    const size = Math.max(FEW_ROWS, first?.added ?? 0);
    // Copying a large result is worth it only after more deltas.
    if (rows <= 2 * size && deltas.length <= Math.max(MAX_DELTAS, Math.sqrt(size))) return;
    this.#head = new History(await Multiset.of(this.#watch.baseline(signal), this.#deps, signal)).position();
    history.next = new WeakRef(this.#head.history);
    await history.release();
  }
}
