import { isDeepStrictEqual } from "node:util";
import { CONSUMERS } from "../../feed/consumers/index.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { parseJson, stringifyJson } from "../../protocol/json.js";
import type { Detachment, TriggerListing } from "../../protocol/triggers.js";
import { NameTaken, TriggerGone } from "../../store/errors.js";
import type { NamedTrigger } from "../../store/store.js";
import type { Vault } from "../../store/vault.js";
import { NEVER } from "../../util/abort.js";
import { nearest } from "../../util/nearest.js";
import { KeyedMutex } from "../../util/semaphore.js";
import {
  bind,
  checkName,
  type Definition,
  keyPositions,
  sameQuery,
  type TriggerQuery,
  type TriggerSettings,
  triggerError,
} from "../definition.js";
import { checkLive } from "../polls/view-watch.js";
import type { Destination } from "./delivery.js";
import type { Dependencies, Report } from "./dependencies.js";
import { liveTriggerOf, type StoredDestination, Trigger, UNDECLARED } from "./trigger.js";

/** What a destination's settings are sealed under, whatever its type. */
const labelOf = (name: string) => `webhook ${name}`;

/** How often a change is tried when other servers keep changing the trigger first. */
const MAX_TRIES = 5;
const READ_BATCH = 5000;

/** Is told which triggers this server knows. */
export interface TriggerObserver {
  /** The trigger has applied what the store has. */
  onUpdate(trigger: Trigger): void;
  onRemove(trigger: Trigger): void;
}

/** The store's durable triggers, by name. Every change is made in the store, and then read from there. */
export class Triggers {
  readonly #deps: Dependencies;
  readonly #vault: Vault;
  readonly #maxTriggers: number;
  readonly #observer: TriggerObserver | undefined;
  readonly #triggers = new Map<string, Trigger>();
  /** What this server's configuration declares. */
  readonly #declared = new Map<string, { query: TriggerQuery; destination: Destination | undefined }>();
  /** What each trigger's stored destination was last read as. */
  readonly #destinations = new WeakMap<Trigger, { text: string | null; destination: StoredDestination | undefined }>();
  readonly #changes = new KeyedMutex();
  /** Reads have a mutex of their own, since a change may wait for a source. */
  readonly #reads = new KeyedMutex();
  readonly #closing = new Set<Promise<void>>();
  readonly #creating = new Set<string>();
  #phase: "loading" | "running" | "closed" = "loading";

  constructor(deps: Dependencies, vault: Vault, maxTriggers: number, observer: TriggerObserver | undefined) {
    this.#deps = deps;
    this.#vault = vault;
    this.#maxTriggers = maxTriggers;
    this.#observer = observer;
  }

  /** Loads the stored triggers and the configured ones. It needs no source, and starts nothing. */
  async load(configured: readonly Definition[]): Promise<void> {
    await this.refreshAll();
    const outcomes = await Promise.allSettled(configured.map((definition) => this.register(definition, NEVER)));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
    for (const { name, state, isConfigured } of this.#triggers.values()) {
      if (state.undeclared && !isConfigured) this.#warn(name, "it is no longer configured, and is paused");
    }
  }

  start(): void {
    this.#phase = "running";
    for (const trigger of this.#triggers.values()) trigger.start();
    this.#deps.engine.connectors.onOpen((name) => this.onTablesAdded(name));
  }

  onTablesAdded(connector: string): void {
    for (const trigger of this.#triggers.values()) trigger.onTablesAdded(connector);
  }

  /** Resolves once every live trigger follows its tables, or has failed to. */
  async whenLive(signal: AbortSignal): Promise<void> {
    for (const trigger of [...this.#triggers.values()]) if (trigger.state.settings.live) await trigger.whenLive(signal);
  }

  /** What the other servers know of the triggers, for `list`. */
  async reports(): Promise<readonly Report[]> {
    return (await this.#deps.peers?.reports()) ?? [];
  }

  list(reports: readonly Report[] = []): TriggerListing[] {
    const statuses = new Map(reports.flatMap(({ kept }) => kept));
    const attached = new Set(reports.flatMap(({ attached }) => attached));
    const listings = [...this.#triggers.values()].map((trigger) =>
      trigger.listing({ status: statuses.get(trigger.number), attached: attached.has(trigger.number) }),
    );
    return listings.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  stats() {
    const stats = { triggers: this.#triggers.size, kept: 0, paused: 0, failing: 0, backlog: 0, largestBacklog: 0 };
    for (const { paused, isFailing, log, state } of this.#triggers.values()) {
      if (state.owner !== "here") continue;
      stats.kept++;
      stats.paused += Number(paused);
      stats.failing += Number(isFailing);
      stats.backlog += log.backlog;
      stats.largestBacklog = Math.max(stats.largestBacklog, log.backlog);
    }
    return stats;
  }

  /** Makes the trigger, or finds it and gives it the new settings. */
  async register(definition: Definition, signal: AbortSignal): Promise<Trigger> {
    const { name, query, settings, replace } = definition;
    checkName(name);
    const checked = this.#checkDestination(definition);
    if (settings.configured) this.#declared.set(name, { query, destination: await this.#prepare(name, checked) });
    return this.#change(name, signal, async (known) => {
      const isSame = known !== undefined && sameQuery(known.query, query);
      // One that is live already is not checked again, since its source may be down.
      const isUnchanged =
        isSame && known.state.settings.live && isDeepStrictEqual(known.state.settings.schedule, settings.schedule);
      if (settings.live && !settings.configured && !isUnchanged) {
        const { bound } = await bind(this.#deps.engine, query, isSame ? known.binding : undefined, signal);
        await checkLive(liveTriggerOf(this.#deps, definition, settings), bound, signal);
      }
      if (isSame) {
        if (settings.configured || !known.isConfigured) await this.#update(known, settings, checked, signal);
        return refuseIfForeign(known);
      }
      if (known && !settings.configured) refuseIfConfigured(known);
      if (known && !replace) {
        throw triggerError(name, 'it exists with another query; set "replace" to discard that one and its backlog');
      }
      return this.#create(definition, checked, known, signal);
    });
  }

  /** For a client to attach to. */
  find(name: string, signal: AbortSignal): Promise<Trigger> {
    return this.#with(name, signal, async (trigger) => refuseIfForeign(trigger));
  }

  setPaused(name: string, paused: boolean, signal: AbortSignal): Promise<void> {
    return this.#with(name, signal, async (trigger) => {
      if (trigger.state.undeclared && !trigger.isConfigured && !paused) throw triggerError(name, UNDECLARED);
      if (paused) await trigger.drain();
      await this.#deps.store.updateTrigger(trigger.number, { paused: Number(paused) });
      if (!paused) await this.#claim(trigger);
      await (await this.refresh(name))?.whenLive(signal);
    });
  }

  drop(name: string, signal: AbortSignal): Promise<void> {
    return this.#with(name, signal, async (trigger) => {
      refuseIfConfigured(trigger);
      await this.#deps.store.dropTrigger(trigger.number);
      await this.refresh(name);
    });
  }

  /** The trigger that the store has under this name. Another server may have changed it, or a write that seemed to fail. */
  refresh(name: string): Promise<Trigger | undefined> {
    return this.#reads.use(name, async () => {
      const stored = await this.#deps.store.triggerByName(name);
      const known = this.#triggers.get(name);
      if (stored && stored.number === known?.number) return this.#apply(stored, known);
      if (known) this.#remove(known, stored ? "replaced" : "dropped");
      return stored && this.#apply(stored, undefined);
    });
  }

  async refreshAll(): Promise<void> {
    const names = [...new Set([...(await this.#deps.store.triggerNames()), ...this.#triggers.keys()])];
    for (let at = 0; at < names.length; at += READ_BATCH) {
      await Promise.all(names.slice(at, at + READ_BATCH).map((name) => this.refresh(name)));
    }
  }

  async close(): Promise<void> {
    this.#phase = "closed";
    await Promise.all(Array.from(this.#triggers.values(), (trigger) => trigger.drain()));
    for (const trigger of [...this.#triggers.values()]) this.#remove(trigger);
    await Promise.all(this.#closing);
  }

  async #with<T>(name: string, signal: AbortSignal, action: (trigger: Trigger) => Promise<T>): Promise<T> {
    checkName(name);
    return this.#change(name, signal, (known) => action(known ?? refuseUnknown(name, this.#triggers.keys())));
  }

  /** `action` is called again if another server has made, replaced or dropped the trigger meanwhile. */
  #change<T>(name: string, signal: AbortSignal, action: (known: Trigger | undefined) => Promise<T>): Promise<T> {
    const work = async () => {
      for (let tries = 1; ; tries++) {
        try {
          return await action(await this.refresh(name));
        } catch (error) {
          if (tries === MAX_TRIES || !(error instanceof TriggerGone || error instanceof NameTaken)) throw error;
        }
      }
    };
    return this.#changes.use(name, work, signal);
  }

  async #apply(stored: NamedTrigger, known: Trigger | undefined): Promise<Trigger> {
    const { name, owner, dataDirId, attachments } = stored;
    const settings = parseJson(stored.settings) as TriggerSettings;
    const last = known && this.#destinations.get(known);
    const read =
      last?.text === stored.webhook
        ? last
        : { text: stored.webhook, destination: await this.#storedDestination(stored, settings) };
    if (this.#phase === "closed") throw new RpcError(ErrorCode.cancelled, "the server is shutting down");
    const declared = settings.configured ? this.#declared.get(name) : undefined;
    const isDeclared = declared !== undefined && sameQuery(declared.query, parseJson(stored.query) as TriggerQuery);
    const state = {
      ...{ settings, owner, dataDirId, attachments },
      destination: isDeclared ? declared.destination : read.destination,
      paused: stored.paused === 1,
      undeclared: settings.configured && !isDeclared,
    };
    const trigger = known ?? new Trigger(this.#deps, stored, state, () => void this.refresh(name).catch(() => {}));
    this.#triggers.set(name, trigger);
    this.#destinations.set(trigger, read);
    trigger.apply(stored, state);
    this.#observer?.onUpdate(trigger);
    if (!known && this.#phase === "running") trigger.start();
    return trigger;
  }

  #checkDestination({
    consumer,
    settings,
  }: {
    consumer: unknown;
    settings: Pick<TriggerSettings, "consumer" | "configured">;
  }): Destination | undefined {
    const { consumer: type = "webhook", configured } = settings;
    const author = configured ? "operator" : "client";
    const context = { kind: "trigger", author, policy: this.#deps.consumerPolicy } as const;
    return consumer == null ? undefined : { type, context, settings: CONSUMERS[type].check(consumer, context) };
  }

  /** It may make a file, so it comes after every other check. */
  async #prepare(name: string, destination: Destination | undefined): Promise<Destination | undefined> {
    if (!destination) return undefined;
    const { type, settings, context } = destination;
    const prepared = await CONSUMERS[type].prepare?.(settings, context).catch((error: unknown) => {
      throw triggerError(name, messageOf(error));
    });
    return { type, context, settings: prepared ?? settings };
  }

  /** The operator may no longer allow what a client once asked for. */
  async #storedDestination(
    { name, webhook: sealed }: NamedTrigger,
    { consumer: type = "webhook" }: TriggerSettings,
  ): Promise<StoredDestination | undefined> {
    if (sealed === null) return undefined;
    try {
      const consumer = await this.#vault.unseal(sealed, labelOf(name));
      return this.#checkDestination({ consumer, settings: { consumer: type, configured: false } });
    } catch (error) {
      const problem = `its ${type} is not used, and its deltas are kept: ${messageOf(error)}`;
      this.#warn(name, problem);
      return { type, problem };
    }
  }

  #warn(name: string, problem: string): void {
    this.#deps.warn(triggerError(name, problem).message, { trigger: name });
  }

  /** At a client's request, this server claims even a trigger that it would leave to another. */
  async #claim({ number, state }: Trigger): Promise<void> {
    if (state.owner === "nobody") await this.#deps.store.registry?.claim([number]);
  }

  #isFull(): boolean {
    const capacity = this.#maxTriggers - this.#triggers.size;
    return (
      this.#creating.size >= capacity &&
      [...this.#creating].filter((name) => !this.#triggers.has(name)).length >= capacity
    );
  }

  async #create(
    definition: Definition,
    destination: Destination | undefined,
    old: Trigger | undefined,
    signal: AbortSignal,
  ) {
    const { name, query, settings } = definition;
    const { engine, store } = this.#deps;
    if (!old && this.#isFull()) {
      throw new RpcError(
        ErrorCode.limit,
        `the server has ${this.#maxTriggers} durable triggers, the most that max-triggers allows`,
      );
    }
    this.#creating.add(name);
    try {
      // A configured trigger is bound at its first poll, since its source may be down at the start.
      const binding = settings.configured ? undefined : (await bind(engine, query, undefined, signal)).binding;
      if (binding) keyPositions(name, settings.key, binding);
      const identity = { name, query: stringifyJson(query), binding: binding ? stringifyJson(binding) : null };
      const stored = await store.createTrigger(
        { ...identity, ...(await this.#toStore(name, settings, destination)) },
        old?.number,
      );
      const created = await this.refresh(name);
      if (created?.number !== stored.number) throw new TriggerGone();
      return created;
    } finally {
      this.#creating.delete(name);
    }
  }

  async #update(
    trigger: Trigger,
    settings: TriggerSettings,
    destination: Destination | undefined,
    signal: AbortSignal,
  ) {
    const { name, number, state } = trigger;
    const binding = settings.configured ? trigger.binding : await trigger.resolve(signal);
    if (binding) keyPositions(name, settings.key, binding);
    if (!settings.configured || stringifyJson(settings) !== stringifyJson(state.settings)) {
      await this.#deps.store.updateTrigger(number, await this.#toStore(name, settings, destination));
    }
    if (!settings.configured) await this.#claim(trigger);
    await this.refresh(name);
  }

  /** A configured destination stays in the configuration, with its variables. */
  async #toStore(name: string, settings: TriggerSettings, destination: Destination | undefined) {
    const kept = settings.configured ? undefined : (await this.#prepare(name, destination))?.settings;
    return {
      settings: stringifyJson(settings),
      webhook: kept ? await this.#vault.seal(kept, labelOf(name), true) : null,
    };
  }

  #remove(trigger: Trigger, why?: Detachment): void {
    this.#triggers.delete(trigger.name);
    this.#observer?.onRemove(trigger);
    const closing = trigger.close(why).then(() => void this.#closing.delete(closing));
    this.#closing.add(closing);
  }
}

/** This server cannot tell whether such a trigger has a destination, whose deltas a client must not take. */
function refuseIfForeign(trigger: Trigger): Trigger {
  if (!trigger.state.undeclared || !trigger.isConfigured) return trigger;
  throw triggerError(trigger.name, "it is declared in another server's configuration, and not in this one's");
}

function refuseIfConfigured(trigger: Trigger): void {
  if (trigger.isConfigured)
    throw triggerError(trigger.name, "it is declared in the server's configuration; change it there");
}

function refuseUnknown(name: string, known: Iterable<string>): never {
  const meant = nearest(name, known);
  throw triggerError(name, `there is no trigger of this name${meant ? `. Did you mean "${meant}"?` : ""}`);
}
