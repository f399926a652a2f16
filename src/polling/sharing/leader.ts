import { Bag, type Storage } from "./bag.js";
import { History, type Mark } from "./history.js";
import type { MovableWatch } from "./question.js";
import { Effort, gather, Request, stillOpen } from "./requests.js";

const MAX_DELTAS = 64;
const FEW_ROWS = 1000;
const QUIET_MS = 1;

/** Polls a question once for all who ask together, and records each delta, so that it never waits for a reader. */
export class Leader {
  readonly #watch: MovableWatch;
  readonly #storage: Storage;
  readonly #followers: () => number;
  #head = new History().mark();
  #waiting: Request<Mark>[] = [];
  #running: Promise<void> | undefined;

  constructor(watch: MovableWatch, storage: Storage, followers: () => number) {
    this.#watch = watch;
    this.#storage = storage;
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
      const delta = changed ? await Bag.ofChanges(changes, this.#storage, signal) : undefined;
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
    this.#head = new History(await Bag.of(this.#watch.baseline(signal), this.#storage, signal)).mark();
    history.next = new WeakRef(this.#head.history);
    await history.release();
  }
}
