import type { QueueOptions } from "../../workers/queue/membership.js";
import type { Transport } from "../../workers/transport.js";
import type { Configuration } from "../config/configure.js";
import { DEFAULT_FAILOVER_SECONDS, type Settings } from "../config/settings.js";
import type { Log } from "../log.js";

export interface TransportOptions {
  readonly configuration: Configuration;
  /** The same for all who share the store. */
  readonly storeId: string;
  readonly log: Log;
}

/** The way to the workers of the `queue` and `kubernetes` schedulers. */
export async function openTransport({ configuration, storeId, log }: TransportOptions): Promise<Transport> {
  const { scheduler, parallelism } = configuration.settings;
  const queue = queueOptionsOf(configuration.settings, storeId, log);
  if (scheduler !== "kubernetes") {
    const { QueueTransport } = await import("../../workers/queue/queue-transport.js");
    return new QueueTransport(queue);
  }
  const { KubernetesTransport } = await import("../../workers/kubernetes/kubernetes-transport.js");
  const { handoverOf, kubernetesSettingsOf } = await import("./handover.js");
  const settings = kubernetesSettingsOf(configuration);
  const handover = await handoverOf(configuration, settings.worker.passEnv);
  return new KubernetesTransport({ ...queue, settings, parallelism, handover });
}

export function queueOptionsOf(settings: Settings, storeId: string, log: Log): QueueOptions {
  const { store, queue, failoverTimeout = DEFAULT_FAILOVER_SECONDS } = settings;
  if (!store) throw new Error("servers and workers on a queue share a store: set store to a postgres:// URL");
  return { url: queue ?? store, storeId, timeoutMs: failoverTimeout * 1000, log };
}
