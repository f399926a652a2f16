import { isDeepStrictEqual } from "node:util";
import { isSecretName } from "../connectors/kit/secrets.js";
import type { ActiveConnectors } from "../engine/connectors/active-connectors.js";
import { waitAtStartup } from "../engine/connectors/opening.js";
import { messageOf } from "../protocol/errors.js";
import type { StoredConnector } from "../store/connectors.js";
import type { Store } from "../store/store.js";
import type { Vault } from "../store/vault.js";
import { Semaphore } from "../util/semaphore.js";
import type { Warn } from "../util/warn.js";

/** An activation as it is stored: only what the client sent, and nothing from the configuration or the environment. */
interface Activation {
  readonly name: string;
  readonly settings: unknown;
}

const labelOf = (key: string) => `connector ${key}`;

/** The stored text of a configured connector that a client has deactivated. */
const INACTIVE = "";
/** Stands for the configuration's activation, in the place of a stored text. */
const CONFIGURED = "configured";

/**
 * Stores the connector activations of clients, and applies those that an earlier run or another process has stored,
 * under this process's configuration.
 */
export class StoredConnectors {
  readonly #connectors: ActiveConnectors;
  readonly #store: Store;
  readonly #vault: Vault;
  readonly #warn: Warn;
  readonly #mutex = new Semaphore(1);
  /** By name in lower case. There is no `activation` if it could not be made, or the store may hold something else. */
  readonly #entries = new Map<string, { text: string; activation?: Activation; loadedAt?: number }>();
  /** The names that the configuration activates and clients have overridden, with their case. */
  readonly #overridden = new Map<string, string>();
  /** The store's count of connector changes at the last load. */
  #loadedVersion: number | undefined;
  /** Counts the activations that were loaded from the store. An entry's `loadedAt` is a value of this count. */
  #loads = 0;

  constructor(connectors: ActiveConnectors, store: Store, vault: Vault, warn: Warn) {
    this.#connectors = connectors;
    this.#store = store;
    this.#vault = vault;
    this.#warn = warn;
  }

  /** An activation that cannot be restored gets a warning, and stays stored until it is replaced or deactivated. */
  async restore(): Promise<void> {
    await waitAtStartup(Promise.all(await this.#mutex.use(() => this.#load())));
  }

  /** Reloads, unless `activations`, the store's count of changes, is the one last loaded. It waits for no source. */
  async reloadIfChanged(activations: number): Promise<void> {
    if (activations === this.#loadedVersion) return;
    await this.#mutex.use(async () => activations === this.#loadedVersion || this.#load());
  }

  /** Applies the changes in the store. It waits for no source. */
  async reload(): Promise<void> {
    await this.#mutex.use(() => this.#load());
  }

  /** A new activation that cannot be stored is undone. */
  async activate(name: string, settings: unknown, signal: AbortSignal): Promise<void> {
    const key = name.toLowerCase();
    const loadsBefore = this.#loads;
    const isSuperseded = () => (this.#entries.get(key)?.loadedAt ?? 0) > loadsBefore;
    try {
      if ((await this.#activate(name, settings, signal)) || !isSuperseded()) return;
    } catch (error) {
      if (!isSuperseded()) throw error;
    }
    // Another server's activation took the name meanwhile, which is harmless if it has the same settings.
    await this.#activate(name, settings, signal);
  }

  async deactivate(name: string): Promise<void> {
    const key = name.toLowerCase();
    const { closing } = await this.#mutex.use(async () => {
      this.#overrideIfConfigured(key);
      const text = this.#textOf(key);
      if (text === INACTIVE) return { closing: this.#connectors.deactivate(name) };
      await this.#save(key, INACTIVE);
      this.#setEntry(key, INACTIVE);
      return { closing: this.#remove(key) };
    });
    await closing;
  }

  /** Resolves to whether the connector that it opened is still the active one. */
  async #activate(name: string, settings: unknown, signal: AbortSignal): Promise<boolean> {
    const key = name.toLowerCase();
    const before = this.#connectors.get(name);
    await this.#connectors.activate(name, settings, signal);
    const active = this.#connectors.get(name);
    return this.#mutex.use(async () => {
      if (!active || this.#connectors.get(name) !== active) return false;
      const activation = { name: active.name, settings: settings ?? null };
      if (this.#connectors.isConfigured(name) || isDeepStrictEqual(this.#entries.get(key)?.activation, activation))
        return true;
      try {
        const text = await this.#vault.seal(activation, labelOf(key), hasSecrets(settings, active.redact));
        await this.#save(key, text);
        this.#entries.set(key, { text, activation });
        return true;
      } catch (error) {
        if (active !== before && this.#connectors.get(name) === active) await this.#connectors.deactivate(name);
        throw error;
      }
    });
  }

  #textOf(key: string): string {
    return this.#entries.get(key)?.text ?? (this.#isConfigured(key) ? CONFIGURED : INACTIVE);
  }

  #isConfigured(key: string): boolean {
    return this.#overridden.has(key) || this.#connectors.isConfigured(key);
  }

  #overrideIfConfigured(key: string): void {
    if (this.#connectors.isConfigured(key)) this.#overridden.set(key, this.#connectors.get(key)?.name ?? key);
  }

  #setEntry(key: string, text: string): void {
    if (text === INACTIVE && !this.#overridden.has(key)) this.#entries.delete(key);
    else this.#entries.set(key, { text });
  }

  /** Frees the name at once. Deactivating fails only for a name that is not active, as when the activation could not be made. */
  #remove(key: string): Promise<void> {
    return this.#connectors.deactivate(key).catch(() => {});
  }

  /** A write that fails may have been committed. */
  async #save(key: string, text: string): Promise<void> {
    const overrides = Number(this.#overridden.has(key));
    const before = this.#textOf(key);
    this.#entries.set(key, { text: before === INACTIVE ? "unknown" : before });
    this.#loadedVersion = undefined;
    await this.#store.saveConnector(key, text === INACTIVE && !overrides ? undefined : { activation: text, overrides });
  }

  /** Applies the stored activations, and returns the attempts to open connectors that this started. */
  async #load(): Promise<Promise<unknown>[]> {
    const { activations, rows } = await this.#store.connectors();
    const stored = new Map(rows.map((row) => [row.name, row]));
    const opening: Promise<unknown>[] = [];
    for (const key of new Set([...stored.keys(), ...this.#entries.keys()])) {
      try {
        const activation = await this.#reconcile(key, stored.get(key));
        if (!activation) continue;
        opening.push(this.#connectors.restore(activation.name, activation.settings));
        this.#entries.set(key, { text: this.#textOf(key), activation, loadedAt: ++this.#loads });
      } catch (error) {
        this.#warn(`the stored activation of ${key} is not used: ${messageOf(error)}`, { connector: key });
      }
    }
    this.#loadedVersion = activations;
    return opening;
  }

  /** Deactivates the connector if its stored activation has changed, and returns the activation to make instead. */
  async #reconcile(key: string, row: StoredConnector | undefined): Promise<Activation | undefined> {
    const usesConfiguration = this.#isConfigured(key) && !row?.overrides;
    const text = usesConfiguration ? CONFIGURED : (row?.activation ?? INACTIVE);
    if (usesConfiguration && row && !this.#entries.has(key)) {
      this.#setEntry(key, CONFIGURED);
      throw new Error("the configuration activates this name");
    }
    if (text === this.#textOf(key)) return undefined;
    const before = this.#entries.get(key)?.activation;
    let activation: Activation | undefined;
    this.#overrideIfConfigured(key);
    try {
      if (usesConfiguration) activation = { name: this.#overridden.get(key) ?? key, settings: null };
      else if (text !== INACTIVE) activation = (await this.#vault.unseal(text, labelOf(key))) as Activation;
    } finally {
      this.#setEntry(key, text);
      if (before && isDeepStrictEqual(before, activation)) this.#entries.set(key, { text, activation: before });
      else void this.#remove(key);
    }
    return this.#entries.get(key)?.activation ? undefined : activation;
  }
}

function hasSecrets(value: unknown, redact: (text: string) => string): boolean {
  if (typeof value !== "object" || value === null) return redact(String(value)) !== String(value);
  return Object.entries(value).some(([member, item]) => isSecretName(member) || hasSecrets(item, redact));
}
