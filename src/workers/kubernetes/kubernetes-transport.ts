import { randomBytes } from "node:crypto";
import type { QueueOptions } from "../queue/membership.js";
import { QueueTransport } from "../queue/queue-transport.js";
import type { Transport, TransportEvents } from "../transport.js";
import { KubernetesApi } from "./api.js";
import { type Handover, podCount, type Run } from "./manifests.js";
import { Pods } from "./pods.js";
import type { KubernetesSettings } from "./settings.js";

export interface KubernetesOptions extends QueueOptions {
  readonly settings: KubernetesSettings;
  readonly parallelism: number | undefined;
  readonly handover: Handover;
}

/** The queue, and pods that run its workers. */
export class KubernetesTransport implements Transport {
  readonly #options: KubernetesOptions;
  readonly #queue: QueueTransport;
  #pods: Pods | undefined;

  constructor(options: KubernetesOptions) {
    this.#options = options;
    this.#queue = new QueueTransport(options);
  }

  async start(events: TransportEvents): Promise<void> {
    const { settings, parallelism, handover, timeoutMs, log } = this.#options;
    const api = await KubernetesApi.open(settings);
    await this.#queue.start(events);
    const { namespace } = api;
    const run = { id: randomBytes(4).toString("hex"), settings, namespace, owner: ownPod(namespace) };
    const count = podCount(settings, parallelism);
    log.info({ namespace, job: settings.job, run: run.id, pods: count }, "starting the workers' pods");
    this.#pods = new Pods({ api, run, count, handover, timeoutMs, log, answering: () => this.#queue.liveWorkers() });
    await this.#pods.start();
  }

  async close(): Promise<void> {
    await Promise.all([this.#pods?.close(), this.#queue.close()]);
  }
}

/** From the downward API. Kubernetes takes an owner in another namespace for gone, and deletes what it owns. */
function ownPod(namespace: string): Run["owner"] {
  const { TRIGGERWARE_POD_NAME: name, TRIGGERWARE_POD_UID: uid, TRIGGERWARE_POD_NAMESPACE: own } = process.env;
  return name && uid && own === namespace ? { name, uid } : undefined;
}
