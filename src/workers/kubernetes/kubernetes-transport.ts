import { randomBytes } from "node:crypto";
import type { QueueOptions } from "../queue/membership.js";
import { QueueTransport } from "../queue/queue-transport.js";
import type { TransportEvents } from "../transport.js";
import { KubernetesApi } from "./api.js";
import { type PodConfig, podCount, type Run } from "./manifests.js";
import { Pods } from "./pods.js";
import type { KubernetesSettings } from "./settings.js";

export interface KubernetesOptions extends QueueOptions {
  readonly settings: KubernetesSettings;
  readonly parallelism: number | undefined;
  readonly podConfig: PodConfig;
}

/** The queue, and pods that run its workers. */
export class KubernetesTransport extends QueueTransport {
  readonly #options: KubernetesOptions;
  #pods: Pods | undefined;

  constructor(options: KubernetesOptions) {
    super(options);
    this.#options = options;
  }

  override async start(events: TransportEvents): Promise<void> {
    const { settings, parallelism, podConfig, timeoutMs, log } = this.#options;
    const api = await KubernetesApi.open(settings);
    await super.start(events);
    const { namespace } = api;
    const run = { id: randomBytes(4).toString("hex"), settings, namespace, owner: ownPod(namespace) };
    const count = podCount(settings, parallelism);
    log.info({ namespace, job: settings.job, run: run.id, pods: count }, "starting the workers' pods");
    this.#pods = new Pods({ api, run, count, podConfig, timeoutMs, log, liveWorkers: () => this.liveWorkers() });
    await this.#pods.start();
  }

  override async close(): Promise<void> {
    await Promise.all([this.#pods?.close(), super.close()]);
  }
}

/** From the downward API. Kubernetes treats an owner in another namespace as deleted, and deletes what it owns. */
function ownPod(namespace: string): Run["owner"] {
  const { TRIGGERWARE_POD_NAME: name, TRIGGERWARE_POD_UID: uid, TRIGGERWARE_POD_NAMESPACE: own } = process.env;
  return name && uid && own === namespace ? { name, uid } : undefined;
}
