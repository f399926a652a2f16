import { isDeepStrictEqual } from "node:util";
import { soundsSecret } from "../connectors/kit/secrets.js";
import type { ActiveConnectors } from "../engine/connectors/active-connectors.js";
import { briefly } from "../engine/connectors/opening.js";
import { messageOf } from "../protocol/errors.js";
import type { Store, StoredConnector } from "../store/store.js";
import type { Vault } from "../store/vault.js";
import { Semaphore } from "../util/semaphore.js";
import type { Warn } from "../util/warn.js";

/** As it is stored: only what the client sent, and nothing from the configuration or the environment. */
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
 * Keeps the activations by clients in the store, and follows those that it has from an earlier run or another process,
 * under this process's configuration.
 */
export class StoredConnectors {
  readonly #connectors: ActiveConnectors;
  readonly #store: Store;
  readonly #vault: Vault;
  readonly #warn: Warn;
  readonly #turn = new Semaphore(1);
  /** By name in lower case. There is no `activation` if it could not be made, or the store may hold something else. */
  readonly #known = new Map<string, { text: string; activation?: Activation; arrival?: number }>();
  /** The names that the configuration activates and clients have taken from it, with their case. */
  readonly #overridden = new Map<string, string>();
  #followed: number | undefined;
  /** Counts the activations that were taken from the store. */
  #arrivals = 0;

  constructor(connectors: ActiveConnectors, store: Store, vault: Vault, warn: Warn) {
    this.#connectors = connectors;
    this.#store = store;
    this.#vault = vault;
    this.#warn = warn;
  }

  /** One that cannot come back is warned of, and stays in the store until it is activated anew or deactivated. */
  async restore(): Promise<void> {
    await briefly(Promise.all(await this.#turn.use(() => this.#read())));
  }

  /** Takes on what has changed, if the store's count of changes is not the one last seen. It waits for no source. */
  async follow(activations: number): Promise<void> {
    if (activations === this.#followed) return;
    await this.#turn.use(async () => activations === this.#followed || this.#read());
  }

  /** Takes on whatever has changed. It waits for no source. */
  async catchUp(): Promise<void> {
    await this.#turn.use(() => this.#read());
  }

  /** A new activation that cannot be stored is undone. */
  async activate(name: string, settings: unknown, signal: AbortSignal): Promise<void> {
    const key = name.toLowerCase();
    const began = this.#arrivals;
    const overtaken = () => (this.#known.get(key)?.arrival ?? 0) > began;
    try {
      if ((await this.#activate(name, settings, signal)) || !overtaken()) return;
    } catch (error) {
      if (!overtaken()) throw error;
    }
    // Another server's activation took the name meanwhile, which is harmless if it has the same settings.
    await this.#activate(name, settings, signal);
  }

  async deactivate(name: string): Promise<void> {
    const key = name.toLowerCase();
    const { closing } = await this.#turn.use(async () => {
      this.#noteIfConfigured(key);
      const text = this.#textOf(key);
      if (text === INACTIVE) return { closing: this.#connectors.deactivate(name) };
      await this.#save(key, INACTIVE);
      this.#note(key, INACTIVE);
      return { closing: this.#remove(key) };
    });
    await closing;
  }

  /** Resolves to whether the connector that it opened is still the one. */
  async #activate(name: string, settings: unknown, signal: AbortSignal): Promise<boolean> {
    const key = name.toLowerCase();
    const before = this.#connectors.get(name);
    await this.#connectors.activate(name, settings, signal);
    const active = this.#connectors.get(name);
    return this.#turn.use(async () => {
      if (!active || this.#connectors.get(name) !== active) return false;
      const activation = { name: active.name, settings: settings ?? null };
      if (this.#connectors.isConfigured(name) || isDeepStrictEqual(this.#known.get(key)?.activation, activation))
        return true;
      try {
        const text = await this.#vault.seal(activation, labelOf(key), hasSecrets(settings, active.redact));
        await this.#save(key, text);
        this.#known.set(key, { text, activation });
        return true;
      } catch (error) {
        if (active !== before && this.#connectors.get(name) === active) await this.#connectors.deactivate(name);
        throw error;
      }
    });
  }

  #textOf(key: string): string {
    return this.#known.get(key)?.text ?? (this.#isConfigured(key) ? CONFIGURED : INACTIVE);
  }

  #isConfigured(key: string): boolean {
    return this.#overridden.has(key) || this.#connectors.isConfigured(key);
  }

  #noteIfConfigured(key: string): void {
    if (this.#connectors.isConfigured(key)) this.#overridden.set(key, this.#connectors.get(key)?.name ?? key);
  }

  #note(key: string, text: string): void {
    if (text === INACTIVE && !this.#overridden.has(key)) this.#known.delete(key);
    else this.#known.set(key, { text });
  }

  /** It frees the name at once. It fails only for a name that is not active, as when the activation could not be made. */
  #remove(key: string): Promise<void> {
    return this.#connectors.deactivate(key).catch(() => {});
  }

  /** A write that fails may have been committed. */
  async #save(key: string, text: string): Promise<void> {
    const overrides = Number(this.#overridden.has(key));
    const before = this.#textOf(key);
    this.#known.set(key, { text: before === INACTIVE ? "unknown" : before });
    this.#followed = undefined;
    await this.#store.saveConnector(key, text === INACTIVE && !overrides ? undefined : { activation: text, overrides });
  }

  /** Returns the tries at opening that it began. */
  async #read(): Promise<Promise<unknown>[]> {
    const { activations, rows } = await this.#store.connectors();
    const stored = new Map(rows.map((row) => [row.name, row]));
    const opening: Promise<unknown>[] = [];
    for (const key of new Set([...stored.keys(), ...this.#known.keys()])) {
      try {
        const activation = await this.#makeWayFor(key, stored.get(key));
        if (!activation) continue;
        opening.push(this.#connectors.restore(activation.name, activation.settings));
        this.#known.set(key, { text: this.#textOf(key), activation, arrival: ++this.#arrivals });
      } catch (error) {
        this.#warn(`the stored activation of ${key} is not used: ${messageOf(error)}`, { connector: key });
      }
    }
    this.#followed = activations;
    return opening;
  }

  /** Frees the name if what it stands for has changed, and returns what is then to be activated. */
  async #makeWayFor(key: string, row: StoredConnector | undefined): Promise<Activation | undefined> {
    const isTheirs = this.#isConfigured(key) && !row?.overrides;
    const text = isTheirs ? CONFIGURED : (row?.activation ?? INACTIVE);
    if (isTheirs && row && !this.#known.has(key)) {
      this.#note(key, CONFIGURED);
      throw new Error("the configuration activates this name");
    }
    if (text === this.#textOf(key)) return undefined;
    const before = this.#known.get(key)?.activation;
    let activation: Activation | undefined;
    this.#noteIfConfigured(key);
    try {
      if (isTheirs) activation = { name: this.#overridden.get(key) ?? key, settings: null };
      else if (text !== INACTIVE) activation = (await this.#vault.unseal(text, labelOf(key))) as Activation;
    } finally {
      this.#note(key, text);
      if (before && isDeepStrictEqual(before, activation)) this.#known.set(key, { text, activation: before });
      else void this.#remove(key);
    }
    return this.#known.get(key)?.activation ? undefined : activation;
  }
}

function hasSecrets(value: unknown, redact: (text: string) => string): boolean {
  if (typeof value !== "object" || value === null) return redact(String(value)) !== String(value);
  return Object.entries(value).some(([member, item]) => soundsSecret(member) || hasSecrets(item, redact));
}
