import { LRUCache } from "lru-cache";
import { Superseded } from "../../store/errors.js";
import { Store, type StoreLocation } from "../../store/store.js";
import { Vault } from "../../store/vault.js";
import { linkedController } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import type { Warn } from "../../util/warn.js";
import { StoredConnectors } from "../stored-connectors.js";
import type { PollJob, PollOutcome } from "./job.js";
import { MAX_RESTORES, StoredWatch, type WorkerContext } from "./stored-watch.js";

const MAX_BASELINES = 20_000;

export interface StoredPollsOptions extends Pick<WorkerContext, "engine" | "clock" | "forClient"> {
  readonly place: StoreLocation;
  readonly storeKey: string | undefined;
  /** The key that a server without `storeKey` has made. */
  readonly keyFile?: string | undefined;
  readonly warn: Warn;
}

interface Entry {
  readonly id: string;
  readonly watch: StoredWatch;
  running?: { readonly epoch: number; readonly controller: AbortController } | undefined;
}

/** A worker's side of the store: it runs poll jobs, and keeps copies of the baselines that it has used most recently. */
export class StoredPolls {
  readonly #context: WorkerContext;
  readonly #closing = new Set<Promise<void>>();
  readonly #baselines = new LRUCache<number, Entry>({
    max: MAX_BASELINES,
    dispose: ({ watch }) => {
      const closing = watch.close().then(() => void this.#closing.delete(closing));
      this.#closing.add(closing);
    },
  });

  private constructor({ engine, clock, warn, forClient, place, storeKey, keyFile }: StoredPollsOptions, store: Store) {
    const vault = new Vault({ key: storeKey, shared: "url" in place, keyFile });
    const storedConnectors = new StoredConnectors(engine.connectors, store, vault, warn);
    this.#context = { engine, store, clock, forClient, storedConnectors, restores: new Semaphore(MAX_RESTORES) };
  }

  static async open(options: StoredPollsOptions): Promise<StoredPolls> {
    return new StoredPolls(options, await Store.open(options.place));
  }

  get storeId(): string {
    return this.#context.store.id;
  }

  /** Never rejects. It stops a job of an earlier epoch that is still running for the same baseline. */
  async run(job: PollJob, signal: AbortSignal): Promise<PollOutcome> {
    const { number, id, epoch } = job;
    const known = this.#baselines.get(number);
    // A store that was restored from a backup can give a number again.
    const entry = known?.id === id ? known : { id, watch: new StoredWatch(this.#context) };
    if (entry !== known) this.#baselines.set(number, entry);
    const running = { epoch, controller: linkedController(signal) };
    if (!entry.running || entry.running.epoch < epoch) {
      entry.running?.controller.abort(new Superseded());
      entry.running = running;
    }
    const outcome = await entry.watch.poll(job, running.controller.signal);
    running.controller.detach();
    if (entry.running === running) entry.running = undefined;
    if (outcome.gone && this.#baselines.peek(number) === entry) this.forget(number);
    return outcome;
  }

  /** Frees a baseline's copy, after its running poll. */
  forget(number: number): void {
    this.#baselines.delete(number);
  }

  /** Waits for the running polls. */
  async close(): Promise<void> {
    this.#baselines.clear();
    await Promise.all(this.#closing);
    await this.#context.store.close();
  }
}
