import { randomUUID } from "node:crypto";
import type { ActiveConnectors } from "../engine/connectors/active-connectors.js";
import type { InitialReport } from "../protocol/types.js";
import { Store, type StoreLocation } from "../store/store.js";
import type { Vault } from "../store/vault.js";
import { Semaphore } from "../util/semaphore.js";
import { Cluster } from "./cluster/cluster.js";
import { dataDirIdOf } from "./cluster/failover.js";
import type { Definition } from "./definition.js";
import type { Dependencies } from "./durable/dependencies.js";
import { Triggers } from "./durable/triggers.js";
import { MAX_RESTORES } from "./polls/stored-watch.js";
import { TransientBaseline } from "./polls/transient-baseline.js";
import { StoredConnectors } from "./stored-connectors.js";

export interface TriggersOptions extends Omit<Dependencies, "store" | "restores" | "peers"> {
  readonly place: StoreLocation;
  readonly vault: Vault;
  /** Undefined if it is temporary. */
  readonly dataDir: string | undefined;
  readonly configured: readonly Definition[];
  readonly maxTriggers: number;
  readonly failoverMs: number;
  /** Other processes run its polls. */
  readonly workers: boolean;
}

/** A server's open store, and what has come back from it. */
export interface OpenTriggers {
  readonly store: Store;
  readonly triggers: Triggers;
  /** Stores what it does, unless nobody else would ever read it. */
  readonly connectors: Pick<ActiveConnectors, "activate" | "deactivate">;
  transientBaseline(reportInitial: InitialReport): TransientBaseline;
  /** Those that share the store, with this one. */
  servers(): number;
  close(): Promise<void>;
}

/** Nothing polls or delivers before `triggers.start`. */
export async function openTriggers(options: TriggersOptions): Promise<OpenTriggers> {
  const { engine, place, vault, dataDir, workers, warn } = options;
  const dataDirId = await dataDirIdOf("url" in place ? dataDir : undefined);
  const member = { id: randomUUID(), dataDirId, timeoutMs: options.failoverMs };
  const store = await Store.open(place, member);
  const cluster = store.registry && new Cluster({ engine, store, warn }, store.registry);
  const deps = { ...options, store, restores: new Semaphore(MAX_RESTORES), peers: cluster };
  const triggers = new Triggers(deps, vault, options.maxTriggers, cluster);
  const stored = new StoredConnectors(engine.connectors, store, vault, warn);
  const storesConnectors = cluster !== undefined || dataDir !== undefined || workers;
  const close = async () => {
    await triggers.close();
    await cluster?.close();
    await store.close();
  };
  try {
    if (cluster) await cluster.join(triggers, stored);
    else await clearLastRun(store, workers);
    if (!cluster?.peerIds.length) await store.clearOverrides();
    await triggers.load(options.configured);
    if (storesConnectors) await stored.restore();
    await cluster?.start();
  } catch (error) {
    await close();
    throw error;
  }
  // A client may use a connector on another server as soon as it has the reply.
  const everywhere = (change: Promise<void>) => change.then(() => cluster?.request("follow"));
  const connectors: OpenTriggers["connectors"] = {
    activate: (name, settings, signal) => everywhere(stored.activate(name, settings, signal)),
    deactivate: (name) => everywhere(stored.deactivate(name)),
  };
  return {
    store,
    triggers,
    connectors: storesConnectors ? connectors : engine.connectors,
    transientBaseline: (reportInitial) => new TransientBaseline(deps, member.id, reportInitial),
    servers: () => 1 + (cluster?.peerIds.length ?? 0),
    close,
  };
}

async function clearLastRun(store: Store, workers: boolean): Promise<void> {
  for (const host of await store.transientHosts()) await store.dropTransients(host);
  // One of its workers may be frozen, and so have outlived it.
  if (workers) await store.fenceAll();
}
