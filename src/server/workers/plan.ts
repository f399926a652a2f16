import { loadClient } from "../../workers/kubernetes/api.js";
import { podCount, podManifest, podName, type Resources, resourcesOf } from "../../workers/kubernetes/manifests.js";
import { processSizing, type SchedulerName } from "../../workers/sizing.js";
import { type Configuration, configure } from "../config/configure.js";
import type { Settings } from "../config/settings.js";
import { kubernetesSettingsOf, variableNames } from "./pod-config.js";

/** A plan depends on no secret, so their variables need not be set. */
const UNUSED = {
  store: "postgres://",
  queue: "postgres://",
  storeKey: "unused",
  token: "unused",
  readOnlyToken: "unused too",
};

export interface Share extends Partial<Resources> {
  /** Null for as many as there are due tasks. */
  readonly slots: number | null;
  /** These three are the engines' limits. Absent where the machine decides. */
  readonly memoryLimitBytes?: number | undefined;
  readonly diskLimitBytes?: number | undefined;
  readonly threads?: number | undefined;
}

export interface Plan {
  readonly scheduler: SchedulerName;
  readonly parallelism: number | null;
  /** For `embedded`, the server itself. For `queue`, the workers that it takes to reach `parallelism`. */
  readonly workers: number;
  readonly each: Share;
  readonly total: Share;
}

export const configureForPlan = (given: Settings) => configure({ ...given, ...UNUSED });

/** `queueSlots` is what each worker of the `queue` scheduler will be started with. */
export function planOf(configuration: Configuration, queueSlots: number): Plan {
  const { scheduler = "embedded", parallelism, memoryLimit, diskLimit, threads } = configuration.settings;
  const kubernetes = scheduler === "kubernetes" ? kubernetesSettingsOf(configuration) : undefined;
  const { workers, slots } = kubernetes
    ? { workers: podCount(kubernetes, parallelism), slots: kubernetes.worker.taskSlots }
    : scheduler === "embedded"
      ? { workers: 1, slots: parallelism }
      : processSizing(scheduler === "queue" ? { parallelism, slotsPerProcess: queueSlots } : configuration.settings);
  const shareOf = (count: number): Share => ({
    slots: slots ? slots * count : null,
    ...(kubernetes && resourcesOf(kubernetes, count)),
    memoryLimitBytes: memoryLimit && memoryLimit * count,
    diskLimitBytes: diskLimit && diskLimit * count,
    threads: threads && threads * count,
  });
  return { scheduler, parallelism: parallelism ?? null, workers, each: shareOf(1), total: shareOf(workers) };
}

/** The pods of the `kubernetes` scheduler, as YAML. They refer to their Secret, which is not shown. */
export async function manifestsOf(configuration: Configuration): Promise<string> {
  const settings = kubernetesSettingsOf(configuration);
  const { dumpYaml } = await loadClient("printing manifests");
  const variables = await variableNames(configuration, settings.worker.passEnv);
  const run = { id: "00000000", settings, namespace: settings.namespace };
  const length = podCount(settings, configuration.settings.parallelism);
  const pods = Array.from({ length }, (_, index) => podManifest(run, podName(run, index + 1, 1), variables));
  return pods.map((pod) => `---\n${dumpYaml(pod, { noRefs: true })}`).join("");
}
