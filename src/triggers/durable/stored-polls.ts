import { parseJson } from "../../protocol/json.js";
import { Superseded } from "../../store/errors.js";
import { type Place, type PollState, Store } from "../../store/store.js";
import { Vault } from "../../store/vault.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import { StoredConnectors } from "./connectors.js";
import type { Binding, Dependencies, TriggerQuery } from "./definition.js";
import type { PollJob, PollOutcome } from "./orders.js";
import { RESTORES_AT_ONCE, StoredWatch, type Subject, type WorkerContext } from "./stored-watch.js";

const MAX_BASELINES = 20_000;

export interface StoredPollsOptions extends Pick<Dependencies, "engine" | "clock" | "warn" | "forClient"> {
  readonly place: Place;
  readonly storeKey: string | undefined;
  /** The key that a server without `storeKey` has made. */
  readonly keyFile?: string | undefined;
}

interface Held {
  readonly id: string;
  readonly watch: StoredWatch;
  subject?: Subject;
  running?: { readonly epoch: number; readonly controller: AbortController } | undefined;
}

/** A worker's side of the store: it carries out orders, and keeps the baselines that it has used most recently. */
export class StoredPolls {
  readonly #deps: WorkerContext;
  readonly #connectors: StoredConnectors;
  /** In the order of their last use. */
  readonly #held = new Map<number, Held>();
  readonly #closing = new Set<Promise<void>>();

  private constructor({ engine, clock, warn, forClient, place, storeKey, keyFile }: StoredPollsOptions, store: Store) {
    this.#deps = { engine, store, clock, forClient, restores: new Semaphore(RESTORES_AT_ONCE) };
    const vault = new Vault({ key: storeKey, shared: "url" in place, keyFile });
    this.#connectors = new StoredConnectors(engine.connectors, store, vault, warn);
  }

  static async open(options: StoredPollsOptions): Promise<StoredPolls> {
    return new StoredPolls(options, await Store.open(options.place));
  }

  get storeId(): string {
    return this.#deps.store.id;
  }

  /** Never rejects. It stops an earlier attempt at the same trigger that is still running. */
  async run(order: PollJob, signal: AbortSignal): Promise<PollOutcome> {
    const { number, epoch } = order;
    const held = this.#hold(order);
    const running = { epoch, controller: linkedController(signal) };
    if (!held.running || held.running.epoch < epoch) {
      held.running?.controller.abort(new Superseded());
      held.running = running;
    }
    const prepare = (standing: PollState, limited: AbortSignal) =>
      untilAborted(this.#prepare(number, held, standing), limited);
    const outcome = await held.watch.poll(order, prepare, running.controller.signal);
    running.controller.detach();
    if (held.running === running) held.running = undefined;
    if (outcome.gone && this.#held.get(number) === held) this.forget(number);
    return outcome;
  }

  /** Frees a baseline's copy, after its running poll. */
  forget(number: number): void {
    const held = this.#held.get(number);
    if (!held) return;
    this.#held.delete(number);
    const closing = held.watch.close().then(() => void this.#closing.delete(closing));
    this.#closing.add(closing);
  }

  /** Waits for the running polls. */
  async close(): Promise<void> {
    for (const number of [...this.#held.keys()]) this.forget(number);
    await Promise.all(this.#closing);
    await this.#deps.store.close();
  }

  #hold({ number, id }: PollJob): Held {
    // A store that was restored from a backup can give a number again.
    if (this.#held.get(number)?.id !== id) this.forget(number);
    const held = this.#held.get(number) ?? { id, watch: new StoredWatch(this.#deps) };
    this.#held.delete(number);
    this.#held.set(number, held);
    const [oldest] = this.#held.size > MAX_BASELINES ? this.#held.keys() : [];
    if (oldest !== undefined) this.forget(oldest);
    return held;
  }

  async #prepare(number: number, held: Held, { activations }: PollState): Promise<Subject> {
    const { store, engine } = this.#deps;
    await this.#connectors.follow(activations);
    if (!held.subject) {
      const { query, binding } = await store.numbered(number);
      if (binding === null) throw new Superseded();
      held.subject = { query: parseJson(query) as TriggerQuery, binding: JSON.parse(binding) as Binding };
    }
    for (const { connector } of held.subject.binding.tables) {
      if (!engine.connectors.get(connector)) await engine.connectors.opening().get(connector);
    }
    return held.subject;
  }
}
