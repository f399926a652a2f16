import { setTimeout as sleep } from "node:timers/promises";
import type { Connector } from "../../connectors/connector.js";
import { allKinds } from "../../connectors/kinds.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { ConnectorStatus, Traffic } from "../../protocol/status.js";
import { untilAborted } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import { nearest } from "../../util/nearest.js";
import {
  type ActiveConnector,
  type Dependencies,
  failureOf,
  type OpenConnector,
  openConnector,
  START_WAIT_MS,
  waitAtStartup,
} from "./opening.js";
import { type ActivationRequest, ActivationRequests, checkName, connectorError, sameRequest } from "./requests.js";
import { addTraffic, noTraffic, type TrafficReport } from "./traffic.js";

export type { ActiveConnector, OpenConnector };

const MAX_CONNECTORS = 1000;
const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 60_000;

/** A name that is taken: its source is open, opening, or configured and waiting for a retry. */
interface Entry {
  readonly request: ActivationRequest;
  /** The entry is configured or restored, so it outlives failures and callers. */
  readonly persistent: boolean;
  /** A client activated it before a restart. */
  restored?: boolean;
  readonly traffic: Traffic;
  /** The part of `traffic` that a worker has told a server of. */
  readonly reported: Traffic;
  open?: OpenConnector;
  attempt?: Attempt;
  retry?: NodeJS.Timeout;
  readonly backoff: Backoff;
  lastFailure?: RpcError;
}

/** One try at opening, shared by everyone who waits for it. */
interface Attempt {
  readonly controller: AbortController;
  readonly outcome: Promise<{ error: RpcError; badSettings: boolean } | undefined>;
  waiters: number;
}

export interface ActiveConnectorsOptions extends Dependencies {
  /** Users' own kinds, beside the built-in ones. */
  readonly kinds: readonly Connector[];
  /** The operator's connectors by name, with `${VAR}` unexpanded. */
  readonly configured: Readonly<Record<string, Record<string, unknown>>>;
  /** Nothing else can be activated, and these take no further settings. */
  readonly onlyConfigured?: boolean | undefined;
}

/** The server's connectors, by names that ignore case. */
export class ActiveConnectors {
  /** The server's own tables, while it has any. Nobody activates or deactivates it. */
  builtIn: ActiveConnector | undefined;
  readonly #options: ActiveConnectorsOptions;
  readonly #requests: ActivationRequests;
  readonly #entries = new Map<string, Entry>();
  readonly #closing = new Set<Promise<void>>();
  readonly #openListeners: ((name: string) => void)[] = [];
  #startedAt: number | undefined;
  #wrap = (open: OpenConnector) => open;
  #closed = false;

  constructor(options: ActiveConnectorsOptions) {
    this.#options = options;
    this.#requests = new ActivationRequests(allKinds(options.kinds), options.onlyConfigured);
  }

  /** Activates the configured connectors. Bad settings fail it; a source that is down is warned of and retried. */
  async start(): Promise<void> {
    const entries = this.#requests.configure(this.#options.configured).map((request) => this.#add(request, true));
    const problems: string[] = [];
    const attempts = entries.map(async (entry) => {
      const failed = await this.#attempt(entry).outcome;
      if (failed?.badSettings) problems.push(failed.error.message);
    });
    await waitAtStartup(Promise.all(attempts));
    this.#startedAt = performance.now();

    if (problems.length > 0) {
      await this.close();
      throw new RpcError(ErrorCode.connector, problems.join("\n"));
    }
    const warnOfSlow = () => {
      for (const name of this.opening().keys())
        this.#warn(name, `${name}: not active yet, as its source is slow to answer`);
    };
    if (this.opening().size > 0) setTimeout(warnOfSlow, START_WAIT_MS).unref();
  }

  /** Harmless if the name is already active with the same settings. `signal` gives up this caller's wait alone. */
  async activate(name: string, data: unknown, signal: AbortSignal): Promise<void> {
    const request = this.#requests.resolve(name, data);
    for (;;) {
      signal.throwIfAborted();
      if (this.#closed) throw connectorError(name, "the server is shutting down");
      const entry = this.#entries.get(name.toLowerCase()) ?? this.#add(request, false);
      if (sameRequest(entry.request, request)) return entry.open ? undefined : this.#waitFor(entry, signal);
      if (entry.restored && !entry.open) {
        // Its password may have changed while the server was down.
        await this.#remove(entry, "it was activated with other settings");
        continue;
      }
      if (entry.persistent || !entry.attempt) {
        const state = entry.open ? "already active" : "configured";
        throw connectorError(name, `it is ${state} with other settings; deactivate it first, or use another name`);
      }
      // The name is free again if the other caller's settings fail.
      await untilAborted(entry.attempt.outcome, signal);
    }
  }

  /** Makes a client's activation again after a restart, and retries it like a configured one. Resolves after one try. */
  restore(name: string, data: unknown): Promise<unknown> {
    if (this.#entries.has(name.toLowerCase())) throw connectorError(name, "the configuration activates this name");
    const entry = this.#add(this.#requests.resolve(name, data), true);
    entry.restored = true;
    return this.#attempt(entry).outcome;
  }

  /** By name, the first tries of configured and restored connectors that are still under way. */
  opening(): ReadonlyMap<string, Promise<unknown>> {
    const tries = new Map<string, Promise<unknown>>();
    for (const { request, persistent, lastFailure, attempt } of this.#entries.values()) {
      if (persistent && !lastFailure && attempt) tries.set(request.name, attempt.outcome);
    }
    return tries;
  }

  /** Just after the start, waits for the sources that are still opening, so that a listing has the healthy ones. */
  async settled(signal: AbortSignal): Promise<void> {
    const opening = [...this.opening().values()];
    const left = (this.#startedAt ?? 0) + START_WAIT_MS - performance.now();
    if (opening.length === 0 || left <= 0) return;
    await untilAborted(Promise.race([Promise.all(opening), sleep(left, undefined, { ref: false })]), signal);
  }

  /** `listener` is told of each connector that becomes active. */
  onOpen(listener: (name: string) => void): void {
    this.#openListeners.push(listener);
  }

  /** Whether the configuration keeps this name active. */
  isConfigured(name: string): boolean {
    const entry = this.#entries.get(name.toLowerCase());
    return entry?.persistent === true && !entry.restored;
  }

  /** Also stops an activation that is under way, and the retries of a configured one. */
  async deactivate(name: string): Promise<void> {
    checkName(name);
    const entry = this.#entries.get(name.toLowerCase());
    if (entry) return this.#remove(entry, "it was deactivated while it was being activated");
    const meant = nearest(name, this.#entries.keys());
    throw connectorError(name, `no connector of this name is active${meant ? `. Did you mean "${meant}"?` : ""}`);
  }

  /** Whether a connector has the name, or will once its source answers. */
  has(name: string): boolean {
    return this.#entries.has(name.toLowerCase());
  }

  /** What connectors may read. */
  get files(): Dependencies["files"] {
    return this.#options.files;
  }

  /** Puts `wrap` around every connector, those that are already active too. Call it once, before any query. */
  wrapAll(wrap: (open: OpenConnector) => OpenConnector): void {
    this.#wrap = wrap;
    for (const entry of this.#entries.values()) if (entry.open) entry.open = wrap(entry.open);
  }

  list(): readonly ActiveConnector[] {
    return [...this.#entries.values()].flatMap(({ open }) => open ?? []);
  }

  get(name: string): ActiveConnector | undefined {
    return name.toLowerCase() === this.builtIn?.name ? this.builtIn : this.#entries.get(name.toLowerCase())?.open;
  }

  /** The configured connectors that should be active and are not, each with the error for a query that names it. */
  unavailable(): readonly { name: string; error: RpcError }[] {
    return [...this.#entries.values()]
      .filter(({ persistent, open }) => persistent && !open)
      .map(({ request: { name }, lastFailure }) => ({
        name,
        error: lastFailure ?? connectorError(name, "its source has not answered yet"),
      }));
  }

  /** The connectors that are active, or are being retried. */
  status(): ConnectorStatus[] {
    return [...this.#entries.values()]
      .filter(({ persistent, open }) => persistent || open)
      .map(({ request, open, traffic }) => ({
        name: request.name,
        kind: request.connector.kind,
        active: !!open,
        ...traffic,
      }));
  }

  /** In a worker: the traffic since the last call, if there was any. */
  takeTraffic(): TrafficReport | undefined {
    const changed: [string, Traffic][] = [];
    for (const [name, { traffic, reported }] of this.#entries) {
      const fresh = addTraffic({ ...traffic }, reported, -1);
      if (fresh.requests + fresh.rows + fresh.errors === 0) continue;
      addTraffic(reported, fresh);
      changed.push([name, fresh]);
    }
    return changed.length > 0 ? Object.fromEntries(changed) : undefined;
  }

  /** In a server: adds a worker's traffic to the counts. */
  addTraffic(report: TrafficReport): void {
    for (const [name, traffic] of Object.entries(report)) {
      const entry = this.#entries.get(name);
      if (entry) addTraffic(entry.traffic, traffic);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const entry of [...this.#entries.values()]) void this.#remove(entry, "the server is shutting down");
    await Promise.all(this.#closing);
  }

  #add(request: ActivationRequest, persistent: boolean): Entry {
    if (request.name.toLowerCase() === this.builtIn?.name) {
      throw connectorError(request.name, "the sources and streams go by this name; use another");
    }
    if (this.#entries.size >= MAX_CONNECTORS) {
      throw new RpcError(ErrorCode.limit, `${request.name}: at most ${MAX_CONNECTORS} connectors can be active`);
    }
    const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
    const entry = { request, persistent, backoff, traffic: noTraffic(), reported: noTraffic() };
    this.#entries.set(request.name.toLowerCase(), entry);
    return entry;
  }

  #warn(connector: string, message: string): void {
    this.#options.warn(message, { connector });
  }

  #holds(entry: Entry): boolean {
    return this.#entries.get(entry.request.name.toLowerCase()) === entry;
  }

  /** Frees the name at once, and resolves when the source has closed. */
  async #remove(entry: Entry, why: string): Promise<void> {
    if (!this.#holds(entry)) return;
    this.#entries.delete(entry.request.name.toLowerCase());
    clearTimeout(entry.retry);
    entry.attempt?.controller.abort(new Error(why));
    const closing = Promise.all([entry.attempt?.outcome, entry.open?.close()]).then(() => {
      this.#closing.delete(closing);
    });
    this.#closing.add(closing);
    await closing;
  }

  async #waitFor(entry: Entry, signal: AbortSignal): Promise<void> {
    const attempt = this.#attempt(entry);
    attempt.waiters++;
    try {
      const failed = await untilAborted(attempt.outcome, signal);
      if (failed) throw failed.error;
    } finally {
      const abandoned = --attempt.waiters === 0 && !entry.open && !entry.persistent;
      if (abandoned) void this.#remove(entry, "nobody is waiting for it");
    }
  }

  /** The attempt that is under way, or a new one. */
  #attempt(entry: Entry): Attempt {
    clearTimeout(entry.retry);
    const controller = new AbortController();
    entry.attempt ??= { controller, waiters: 0, outcome: this.#open(entry, controller) };
    return entry.attempt;
  }

  async #open(entry: Entry, controller: AbortController): Attempt["outcome"] {
    const { request } = entry;
    try {
      const open = await openConnector(request, entry.traffic, this.#options, controller);
      if (controller.signal.aborted) {
        await open.close();
        throw controller.signal.reason;
      }
      entry.open = this.#wrap(open);
      if (entry.lastFailure) this.#warn(request.name, `${request.name}: its source answered, and it is now active`);
      for (const listener of this.#openListeners) listener(request.name);
      return undefined;
    } catch (cause) {
      const error = failureOf(request, entry.traffic, cause);
      // By name, since a connector's package may bring its own copy of the class.
      const badSettings = cause instanceof Error && cause.name === "SettingsError";
      if (this.#holds(entry)) {
        if (entry.persistent) this.#retryLater(entry, error, badSettings);
        else this.#entries.delete(request.name.toLowerCase());
      }
      return { error, badSettings };
    } finally {
      entry.attempt = undefined;
    }
  }

  #retryLater(entry: Entry, error: RpcError, badSettings: boolean): void {
    const failsStart = badSettings && this.#startedAt === undefined;
    const changed = !failsStart && error.message !== entry.lastFailure?.message;
    if (changed) this.#warn(entry.request.name, `${error.message} (it is not active, and will be tried again)`);
    entry.lastFailure = error;
    entry.retry = setTimeout(() => this.#attempt(entry), entry.backoff.nextMs()).unref();
  }
}
