import { resolve } from "node:path";
import { z } from "zod";
import { nearest } from "../../util/nearest.js";
import { exceeds, formatQuantity, LARGEST, parseQuantity, times } from "./quantity.js";

/** The prefixes of the labels and volumes that the scheduler adds itself. */
export const OWN_LABELS = "triggerware/";
export const OWN_VOLUMES = "triggerware-";
export const CONFIG_DIR = "/etc/triggerware-worker";

const DNS_LABEL = "[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?";
const DNS_NAME = `${DNS_LABEL}(\\.${DNS_LABEL})*`;
const WORD = "[A-Za-z0-9]([-\\w.]{0,61}[A-Za-z0-9])?";
/** The members of a volume whose own keys are chosen by the user, and not Kubernetes' field names. */
const FREE_TABLES = ["volumeAttributes", "options", "labels", "annotations", "matchLabels", "requests", "limits"];

const camel = (key: string) => key.replace(/-([a-z])/g, (_, letter: string) => letter.toUpperCase());
const kebab = (key: string) => key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
const isTable = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const text = z.string("must be text");
const matching = (pattern: string, expected: string) => text.regex(new RegExp(`^(${pattern})$`), `must be ${expected}`);
const dnsLabel = matching(DNS_LABEL, 'at most 63 lower-case letters, digits and "-", with no "-" at either end');
const dnsName = matching(DNS_NAME, 'lower-case letters, digits, "-" and ".", with a letter or digit at either end');
const labelValue = matching(
  `(${WORD})?`,
  'at most 63 letters, digits, "-", "_" and ".", with a letter or digit at either end',
);
const qualifiedName = matching(`(${DNS_NAME}/)?${WORD}`, "a name such as team or example.com/team");
const oneOf = <const T extends readonly string[]>(...choices: T) =>
  z.enum(choices, `must be one of ${choices.join(", ")}`);
const whole = (min: number, max: number) => z.int(`must be a whole number from ${min} to ${max}`).min(min).max(max);
const listOf = <T extends z.ZodType>(item: T) => z.array(item, "must be a list");
const named = <T extends z.ZodType>(value: T, key = qualifiedName) =>
  z.record(key, value, { error: ({ code }) => (code === "invalid_type" ? "must be a table" : undefined) }).default({});

/** Takes each key as the configuration file spells it, or as Kubernetes and JavaScript do. */
function table<Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape).map(kebab);
  const unknownKey = (key: string) => {
    const meant = nearest(kebab(key), known);
    return `has no key "${kebab(key)}". ${meant ? `Did you mean "${meant}"?` : `Its keys are ${known.join(", ")}.`}`;
  };
  const error: z.core.$ZodErrorMap = (issue) =>
    issue.code === "unrecognized_keys" ? issue.keys.map(unknownKey).join(" It ") : "must be a table";
  const respell = (value: unknown) =>
    isTable(value) ? Object.fromEntries(Object.entries(value).map(([key, item]) => [camel(key), item])) : value;
  return z.preprocess(respell, z.strictObject(shape, { error }));
}

function withFieldNames(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withFieldNames);
  if (!isTable(value)) return value;
  const entries = Object.entries(value).map(([key, item]) => [camel(key), item] as const);
  return Object.fromEntries(
    entries.map(([key, item]) => [key, FREE_TABLES.includes(key) ? item : withFieldNames(item)]),
  );
}

const quantity = z.unknown().transform((value, { addIssue }) => {
  const parsed = ["string", "number", "bigint"].includes(typeof value) ? parseQuantity(String(value)) : undefined;
  if (!parsed) addIssue('must be a quantity such as 2, "0.5", "900m", "500Mi", "1.5G" or "12e6"');
  return parsed ?? z.NEVER;
});

const resourceName = matching(
  `cpu|memory|ephemeral-storage|hugepages-\\w+|${DNS_NAME}/${WORD}`,
  "cpu, memory, ephemeral-storage, hugepages-SIZE or a name such as example.com/gpu",
);

const toleration = table({
  key: text.optional(),
  operator: oneOf("Equal", "Exists").optional(),
  value: text.optional(),
  effect: oneOf("NoSchedule", "PreferNoSchedule", "NoExecute").optional(),
  tolerationSeconds: whole(0, 2 ** 31).optional(),
});

const volumeName = dnsLabel.refine((name) => !name.startsWith(OWN_VOLUMES), `must not start with "${OWN_VOLUMES}"`);

// Kubernetes takes a volume with no source for an empty folder. It checks the source's own fields itself.
const volume = z
  .preprocess(withFieldNames, z.looseObject({ name: volumeName }, "must be a table"))
  .refine(
    ({ name: _, ...sources }) => Object.keys(sources).length === 1 && Object.values(sources).every(isTable),
    "must have a name and one source, such as config-map = { name = ... }",
  );

const volumeMount = table({
  name: text,
  mountPath: matching("/.*", "an absolute path").refine(
    (path) => !path.startsWith(CONFIG_DIR),
    `must be outside ${CONFIG_DIR}`,
  ),
  readOnly: z.boolean("must be true or false").optional(),
  recursiveReadOnly: oneOf("Disabled", "IfPossible", "Enabled").optional(),
  subPath: text.optional(),
  subPathExpr: text.optional(),
  mountPropagation: oneOf("None", "HostToContainer", "Bidirectional").optional(),
});

const schema = table({
  namespace: dnsLabel.optional(),
  job: dnsLabel.max(40, "must have at most 40 characters").default("triggerware"),
  resourceMode: oneOf("per-slot", "per-pod").default("per-slot"),
  kubeconfig: text.min(1, "must be a path").optional(),
  worker: table({
    image: z.string("must be set to the workers' image").regex(/^\S+$/),
    imagePullPolicy: oneOf("Always", "IfNotPresent", "Never").optional(),
    imagePullSecrets: listOf(dnsName).default([]),
    serviceAccountName: dnsName.optional(),
    taskSlots: whole(1, 1024).default(4),
    command: listOf(text).min(1, "must name a program").default(["triggerware", "worker"]),
    passEnv: listOf(matching("[A-Za-z_]\\w*", "the name of an environment variable")).default([]),
    terminationGracePeriod: whole(0, 86_400).default(60),
    resources: table({ requests: named(quantity, resourceName), limits: named(quantity, resourceName) }).prefault({}),
    labels: named(
      labelValue,
      qualifiedName.refine((key) => !key.startsWith(OWN_LABELS), `must not start with "${OWN_LABELS}"`),
    ),
    annotations: named(text),
    nodeSelector: named(labelValue),
    tolerations: listOf(toleration).default([]),
    volumes: listOf(volume).default([]),
    volumeMounts: listOf(volumeMount).default([]),
  }).prefault({}),
});

export type KubernetesSettings = z.output<typeof schema>;

/** Checks `[kubernetes-scheduler]`, and throws every problem at once. Relative paths start at `baseDir`. */
export function readKubernetesSettings(given: unknown, baseDir: string): KubernetesSettings {
  const parsed = schema.safeParse(given ?? {}, { jitless: true });
  const problems = parsed.success ? conflictsOf(parsed.data) : parsed.error.issues.map(describe);
  if (!parsed.success || problems.length > 0) {
    throw new Error(problems.map((problem) => `kubernetes-scheduler${problem}`).join("\n"));
  }
  const { kubeconfig } = parsed.data;
  return { ...parsed.data, kubeconfig: kubeconfig && resolve(baseDir, kubeconfig) };
}

function describe(issue: z.core.$ZodIssue): string {
  const isUsersKey = (index: number) => [...FREE_TABLES, "nodeSelector"].includes(String(issue.path[index - 1]));
  const steps = issue.path.map((step, index) =>
    typeof step === "number" ? `[${step + 1}]` : `.${isUsersKey(index) ? String(step) : kebab(String(step))}`,
  );
  const problem = issue.code === "invalid_key" ? `is not a valid key: it ${issue.issues[0]?.message}` : issue.message;
  return `${steps.join("")} ${problem}`;
}

function conflictsOf({ worker, resourceMode }: KubernetesSettings): string[] {
  const { requests, limits } = worker.resources;
  const factor = resourceMode === "per-slot" ? worker.taskSlots : 1;
  const volumes = worker.volumes.map(({ name }) => name);
  const aboveLimit = Object.entries(requests).flatMap(([name, request]) => {
    const limit = limits[name];
    if (!limit || !exceeds(request, limit)) return [];
    return `resources.requests.${name} is ${formatQuantity(request)}, above its limit of ${formatQuantity(limit)}`;
  });
  const tooLarge = Object.entries(worker.resources).flatMap(([side, amounts]) =>
    Object.entries(amounts)
      .filter(([, amount]) => exceeds(times(amount, factor), LARGEST))
      .map(([name]) => `resources.${side}.${name} is more for a pod than Kubernetes can count`),
  );
  const repeated = volumes
    .filter((name, index) => volumes.indexOf(name) < index)
    .map((name) => `volumes has "${name}" twice`);
  const unknown = worker.volumeMounts
    .filter(({ name }) => !volumes.includes(name))
    .map(({ name }) => `volume-mounts names "${name}", which is not among the volumes`);
  return [...aboveLimit, ...tooLarge, ...repeated, ...unknown].map((problem) => `.worker.${problem}`);
}
