import type { V1Pod, V1Secret } from "@kubernetes/client-node";
import { formatQuantity, type Quantity, times } from "./quantity.js";
import { CONFIG_DIR, type KubernetesSettings, OWN_LABELS, OWN_VOLUMES } from "./settings.js";

export const JOB_LABEL = `${OWN_LABELS}job`;
export const RUN_LABEL = `${OWN_LABELS}run`;
export const CONTAINER = "worker";
const CONFIG_FILE = "triggerware.toml";

/** The pods of one server, from its start to its end. */
export interface Run {
  readonly id: string;
  readonly settings: KubernetesSettings;
  readonly namespace: string | undefined;
  /** The pod that the server runs in. When it is deleted, Kubernetes deletes what the server made. */
  readonly owner?: { readonly name: string; readonly uid: string } | undefined;
}

/** What a worker needs of its server's configuration. Any of it may be secret. */
export interface PodConfig {
  /** The text of a configuration file. */
  readonly config: string;
  readonly variables: Readonly<Record<string, string>>;
}

export type Resources = Readonly<Record<"requests" | "limits", Readonly<Record<string, string>>>>;

export function podCount({ worker }: KubernetesSettings, parallelism = worker.taskSlots): number {
  return Math.ceil(parallelism / worker.taskSlots);
}

/** The total resources of `pods` pods. */
export function resourcesOf({ resourceMode, worker }: KubernetesSettings, pods: number): Resources {
  const factor = pods * (resourceMode === "per-slot" ? worker.taskSlots : 1);
  const scaled = (amounts: Readonly<Record<string, Quantity>>) =>
    Object.fromEntries(Object.entries(amounts).map(([name, amount]) => [name, formatQuantity(times(amount, factor))]));
  return { requests: scaled(worker.resources.requests), limits: scaled(worker.resources.limits) };
}

export const secretName = (job: string, run: string) => `${job}-${run}`;

/** A replacement has a name of its own, since the pod before it may take long to go. */
export const podName = ({ settings, id }: Run, ordinal: number, attempt: number) =>
  `${settings.job}-${id}-${ordinal}-${attempt}`;

function metadataOf({ settings, id, namespace, owner }: Run, name: string, labels = {}) {
  return {
    name,
    ...withoutEmpty({ namespace, ownerReferences: owner && [{ apiVersion: "v1", kind: "Pod", ...owner }] }),
    labels: {
      "app.kubernetes.io/name": "triggerware",
      "app.kubernetes.io/component": "worker",
      ...labels,
      [JOB_LABEL]: settings.job,
      [RUN_LABEL]: id,
    },
  };
}

export function secretManifest(run: Run, { config, variables }: PodConfig): V1Secret {
  const entries = Object.entries({ ...variables, [CONFIG_FILE]: config });
  return {
    apiVersion: "v1",
    kind: "Secret",
    metadata: metadataOf(run, secretName(run.settings.job, run.id)),
    immutable: true,
    data: Object.fromEntries(entries.map(([key, value]) => [key, Buffer.from(value).toString("base64")])),
  };
}

/** `variables` are only the names of the Secret's variables, so the manifest cannot hold a secret. */
export function podManifest(run: Run, name: string, variables: readonly string[]): V1Pod {
  const { worker, job } = run.settings;
  const secret = secretName(job, run.id);
  const own = { config: `${OWN_VOLUMES}config`, scratch: `${OWN_VOLUMES}scratch` };
  const needsScratch = !worker.volumeMounts.some(({ mountPath }) => /^\/tmp\/?$/.test(mountPath));
  const container = {
    name: CONTAINER,
    image: worker.image,
    command: worker.command,
    ...withoutEmpty({ imagePullPolicy: worker.imagePullPolicy, resources: withoutEmpty(resourcesOf(run.settings, 1)) }),
    // Of two variables with one name, the later counts.
    env: [
      ...variables.map((key) => ({ name: key, valueFrom: { secretKeyRef: { name: secret, key } } })),
      { name: "TRIGGERWARE_CONFIG", value: `${CONFIG_DIR}/${CONFIG_FILE}` },
      { name: "TRIGGERWARE_SLOTS", value: String(worker.taskSlots) },
      { name: "TRIGGERWARE_NAME", value: name },
    ],
    volumeMounts: [
      { name: own.config, mountPath: CONFIG_DIR, readOnly: true },
      ...(needsScratch ? [{ name: own.scratch, mountPath: "/tmp" }] : []),
      ...worker.volumeMounts,
    ],
    // The server can then say why a worker failed, with no right to read logs.
    terminationMessagePolicy: "FallbackToLogsOnError",
    securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: ["ALL"] } },
  };
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { ...metadataOf(run, name, worker.labels), ...withoutEmpty({ annotations: worker.annotations }) },
    spec: {
      restartPolicy: "Never",
      terminationGracePeriodSeconds: worker.terminationGracePeriod,
      automountServiceAccountToken: false,
      // A Service named triggerware would set TRIGGERWARE_PORT.
      enableServiceLinks: false,
      securityContext: { runAsNonRoot: true, seccompProfile: { type: "RuntimeDefault" } },
      ...withoutEmpty({
        serviceAccountName: worker.serviceAccountName,
        imagePullSecrets: worker.imagePullSecrets.map((name) => ({ name })),
        nodeSelector: worker.nodeSelector,
        tolerations: worker.tolerations,
      }),
      containers: [container],
      volumes: [
        { name: own.config, secret: { secretName: secret, items: [{ key: CONFIG_FILE, path: CONFIG_FILE }] } },
        ...(needsScratch ? [{ name: own.scratch, emptyDir: {} }] : []),
        ...worker.volumes,
      ],
    },
  };
}

function withoutEmpty<T extends Record<string, string | object | undefined>>(members: T): Partial<T> {
  return Object.fromEntries(
    Object.entries(members).filter(([, value]) => Object.keys(value ?? {}).length > 0),
  ) as Partial<T>;
}
