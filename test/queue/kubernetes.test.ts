import { readFileSync } from "node:fs";
import { join } from "node:path";
import { loadAllYaml } from "@kubernetes/client-node";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { KubernetesApi } from "../../src/workers/kubernetes/api.js";
import { Pods } from "../../src/workers/kubernetes/pods.js";
import { formatQuantity, parseQuantity, times } from "../../src/workers/kubernetes/quantity.js";
import { readKubernetesSettings } from "../../src/workers/kubernetes/settings.js";
import { appFolder, CHECKOUT, triggerware } from "../cli/support.js";
import { describePostgres } from "../support/databases.js";
import { startKubernetes } from "../support/kubernetes-api.mjs";
import { startKubernetesWorkers } from "../support/queue-workers.mjs";
import { startTestServer } from "../support/server.js";
import { follow, kept, stockDatabase, until } from "./support.js";

const variable = (name: string) => `\${${name}}`;
const decoded = ({ data }) =>
  Object.fromEntries(Object.entries(data).map(([key, value]) => [key, Buffer.from(value, "base64").toString()]));

describePostgres("the kubernetes scheduler", () => {
  test("it polls in pods that get their credentials from a Secret, replaces a killed one, and deletes all at the end", async () => {
    const database = await stockDatabase();
    onTestFinished(() => void vi.unstubAllEnvs());
    const security = { PGSSLMODE: "allow", PGCHANNELBINDING: "disable", PGSSLROOTCERT: "/absent/ca.pem" };
    const env = { SHOP_URL: database.url, PGPASSWORD: "hunter2", EXTRA: "wanted", GITHUB_TOKEN: "unrelated" };
    const own = { TRIGGERWARE_POD_NAME: "server-0", TRIGGERWARE_POD_UID: "u-1", TRIGGERWARE_POD_NAMESPACE: "triggers" };
    for (const [name, value] of Object.entries({ ...env, ...security, ...own })) vi.stubEnv(name, value);
    const { options, cluster, children } = kept(
      await startKubernetesWorkers({ slots: 2, worker: { "pass-env": ["EXTRA"] } }),
    );
    const storeKey = `not-a-${variable("VARIABLE")}-0123`;
    const connectors = { shop: { type: "postgres", url: variable("SHOP_URL") } };
    const server = kept(
      await startTestServer({ ...options, store: database.url, storeKey, connectors, failoverTimeout: 2 }),
    );

    const deltas = await follow(server.client, "SELECT * FROM stock");
    await until(() => deltas.length === 1);
    children()[0].kill("SIGKILL");
    await until(() => cluster.created.length > 1);
    await database.exec("UPDATE stock SET units = 39");
    await until(() => deltas.length === 2);
    expect(deltas).toEqual([
      { added: [["walnut-bolt", 40]], deleted: [] },
      { added: [["walnut-bolt", 39]], deleted: [["walnut-bolt", 40]] },
    ]);

    const [secret] = cluster.secrets.values();
    const { GITHUB_TOKEN: _, ...passed } = env;
    expect(decoded(secret)).toEqual({
      ...passed,
      ...security,
      "triggerware.toml": expect.stringContaining(database.url),
    });
    for (const text of [...Object.values(env), "not-a-"]) expect(JSON.stringify(cluster.created)).not.toContain(text);
    for (const { metadata } of [secret, ...cluster.pods.values()]) {
      expect(metadata.labels).toMatchObject({
        "triggerware/job": "triggerware",
        "triggerware/run": expect.any(String),
      });
      expect(metadata.ownerReferences).toEqual([{ apiVersion: "v1", kind: "Pod", name: "server-0", uid: "u-1" }]);
    }

    await server.close();
    expect(cluster.secrets.size).toBe(0);
    await until(() => cluster.pods.size + children().length === 0);
    const granted = cluster.rules.flatMap(({ resources, verbs }) => verbs.map((verb) => `${verb} ${resources}`));
    expect([...cluster.requests].sort()).toEqual(granted.sort());
  });

  test("a server that may not create pods does not start, says why, and leaves no Secret", async () => {
    const { url } = await stockDatabase();
    const { options, cluster } = kept(await startKubernetesWorkers());
    const forbidden = [403, 'User "x" cannot create resource "pods" in API group ""'];
    cluster.intercept = (verb, resource) => (verb === "create" && resource === "pods" ? forbidden : undefined);
    await expect(startTestServer({ ...options, store: url })).rejects.toThrow(
      /cannot create a pod in the Kubernetes namespace "triggers": User "x" .*the server needs to create, list and delete pods/,
    );
    expect(cluster.requests).toContain("create secrets");
    expect(cluster.secrets.size).toBe(0);
  });
});

describe("pods", () => {
  const IDLE = ["node", "-e", "setTimeout(() => {}, 60000)"];

  /** A run whose containers are small scripts. A worker answers unless its name is in `silent`. */
  async function startRun(cluster, id: string, { count = 1, job = "alerts", ...worker } = {}) {
    const given = { job, kubeconfig: cluster.kubeconfig, worker: { image: "image", command: IDLE, ...worker } };
    const settings = readKubernetesSettings(given, "/");
    const api = await KubernetesApi.open(settings);
    const warnings: string[] = [];
    const queue = { up: true, silent: new Set<string>(), checks: 0 };
    const liveWorkers = () => {
      queue.checks++;
      return queue.up ? new Set([...cluster.children().keys()].filter((name) => !queue.silent.has(name))) : undefined;
    };
    const log = { info() {}, warn: (_, message: string) => warnings.push(message) };
    const run = { id, settings, namespace: api.namespace };
    const podConfig = { config: "", variables: {} };
    const pods = kept(new Pods({ api, run, count, podConfig, liveWorkers, log, timeoutMs: 100 }));
    await pods.start();
    const checks = (more: number, from = queue.checks) => until(() => queue.checks >= from + more);
    return { warnings, queue, checks };
  }
  const names = (cluster) => [...cluster.pods.keys()].sort().join(" ");

  test("an earlier run of the job is cleared away, and no other job", async () => {
    const cluster = kept(await startKubernetes());
    for (const job of ["alerts", "other"]) {
      const metadata = { name: `${job}-old`, labels: { "triggerware/job": job, "triggerware/run": "old" } };
      cluster.create("secrets", { metadata });
      cluster.create("pods", { metadata, spec: { containers: [{ image: "missing" }] } });
    }
    await startRun(cluster, "new", { count: 2 });
    expect(names(cluster)).toBe("alerts-new-1-1 alerts-new-2-1 other-old");
    expect([...cluster.secrets.keys()]).toEqual(["other-old", "alerts-new"]);
  });

  test("two live servers of one job end up with their own pods each", async () => {
    const cluster = kept(await startKubernetes());
    await startRun(cluster, "one");
    const { checks } = await startRun(cluster, "two");
    await until(() => [...cluster.children().keys()].sort().join(" ") === "alerts-one-1-2 alerts-two-1-1");
    await checks(5);
    expect(cluster.created).toHaveLength(3);
  });

  test("a pod that keeps failing is replaced after ever longer waits, with its last words in the log", async () => {
    const cluster = kept(await startKubernetes());
    const { warnings } = await startRun(cluster, "run", {
      command: ["node", "-e", "console.error('no store'); process.exit(3)"],
    });
    await until(() => cluster.created.length >= 7);
    const [sixth, seventh] = cluster.created.slice(5);
    expect(seventh.at - sixth.at).toBeGreaterThanOrEqual(20 * 2 ** 5);
    expect(cluster.pods.size).toBeLessThanOrEqual(1);
    expect(warnings[0]).toBe("replacing a worker's pod: its worker ended with code 3: Error: no store");
  });

  test("a pod whose worker stops answering is replaced, but not while the queue is down", async () => {
    const cluster = kept(await startKubernetes());
    const { queue, checks } = await startRun(cluster, "run");
    await checks(1);
    queue.up = false;
    queue.silent.add("alerts-run-1-1");
    await checks(20);
    expect(names(cluster)).toBe("alerts-run-1-1");
    queue.up = true;
    await until(() => names(cluster) === "alerts-run-1-2");
  });

  test("a full quota and a failing API are waited out, and a pod that cannot start is reported once", async () => {
    const cluster = kept(await startKubernetes());
    const refusals = [
      [403, "pods is forbidden: exceeded quota: compute"],
      [500, "etcd is down"],
    ];
    cluster.intercept = (verb, resource) => (verb === "create" && resource === "pods" ? refusals.shift() : undefined);
    const { warnings, checks } = await startRun(cluster, "run", { image: "missing" });
    await checks(6);
    expect(warnings).toEqual([
      expect.stringContaining("etcd is down (HTTP 500)"),
      "a worker's pod cannot start: ImagePullBackOff: no missing",
    ]);
    expect(names(cluster)).toBe("alerts-run-1-1");
  });
});

describe("triggerware plan", () => {
  const plan = (config: string, ...args: string[]) =>
    triggerware(["plan", ...args], { cwd: appFolder({ "triggerware.toml": config }), env: { SHOP_URL: "hunter2" } })
      .ended;
  const cluster = (mode: string, worker: string) => `store = "${variable("NOT_SET")}"
    [controller]
    scheduler = "kubernetes"
    parallelism = 12
    [kubernetes-scheduler]
    namespace = "alerts"
    ${mode}
    [kubernetes-scheduler.worker]
    image = "example/triggerware:1"
    task-slots = 4
    ${worker}`;

  test("resources are multiplied by a pod's slots, unless they are per pod", async () => {
    const [perSlot, perPod] = await Promise.all([
      plan(cluster("", 'resources.requests = { cpu = "900m", memory = "500Mi" }')),
      plan(
        cluster('resource-mode = "per-pod"', 'resources.limits = { cpu = "4000m", memory = "8Gi" }'),
        "--format=json",
      ),
    ]);
    expect(perSlot.stdout.split("\n")).toEqual([
      "kubernetes scheduler, parallelism 12: 3 pods of 4 slots, created by the server",
      "",
      "                 each pod   in all",
      "slots                   4       12",
      "cpu request         3600m   10800m",
      "memory request     2000Mi   6000Mi",
      "",
    ]);
    expect(JSON.parse(perPod.stdout)).toMatchObject({
      workers: 3,
      each: { slots: 4, limits: { cpu: "4000m", memory: "8Gi" } },
      total: { slots: 12, limits: { cpu: "12000m", memory: "24Gi" } },
    });
  });

  test("it plans the other schedulers too", async () => {
    const [embedded, process, queue] = await Promise.all([
      plan(""),
      plan('memory-limit = "512MB"', "--scheduler", "process", "--parallelism", "10", "--slots-per-process", "4"),
      plan("", "--scheduler", "queue", "--parallelism", "100", "--slots", "32", "--format=json"),
    ]);
    expect(embedded.stdout).toBe("embedded scheduler: the server itself, with a slot for each due task\n");
    expect(process.stdout).toMatch(/3 workers of 4 slots.*slots +4 +12\nengine memory +512MB +1536MB\n$/s);
    expect(JSON.parse(queue.stdout)).toMatchObject({ workers: 4, each: { slots: 32 }, total: { slots: 128 } });
  });

  test("the manifests have every setting, and no secret", async () => {
    const worker = `image-pull-policy = "Always"
      image-pull-secrets = ["registry"]
      service-account-name = "reader"
      command = ["triggerware", "worker", "--threads", "2"]
      resources = { requests = { cpu = 0.25 }, limits = { memory = "1.5Gi" } }
      labels = { cost-centre = "a1" }
      annotations = { "example.com/on-call" = "yes" }
      node-selector = { disk-type = "ssd" }
      tolerations = [{ key = "spot", operator = "Exists", effect = "NoExecute", toleration-seconds = 30 }]
      volumes = [{ name = "data", persistent-volume-claim = { claim-name = "exports" } }]
      volume-mounts = [{ name = "data", mount-path = "/data", read-only = true }]
      [connectors.shop]
      type = "postgres"
      url = "${variable("SHOP_URL")}"
      password = "hunter2"`;
    const { stdout } = await plan(cluster("", worker), "--manifests");
    expect(stdout).not.toContain("hunter2");
    const pods = loadAllYaml(stdout);
    expect(new Set(pods.map(({ metadata }) => metadata.name)).size).toBe(3);
    const including = (item: object) => expect.arrayContaining([item]);
    expect(pods[2]).toMatchObject({
      metadata: { namespace: "alerts", labels: { "cost-centre": "a1" }, annotations: { "example.com/on-call": "yes" } },
      spec: {
        serviceAccountName: "reader",
        imagePullSecrets: [{ name: "registry" }],
        nodeSelector: { "disk-type": "ssd" },
        tolerations: [{ key: "spot", operator: "Exists", effect: "NoExecute", tolerationSeconds: 30 }],
        volumes: including({ name: "data", persistentVolumeClaim: { claimName: "exports" } }),
        containers: [
          {
            image: "example/triggerware:1",
            imagePullPolicy: "Always",
            command: ["triggerware", "worker", "--threads", "2"],
            resources: { requests: { cpu: "1" }, limits: { memory: "6Gi" } },
            env: including({
              name: "SHOP_URL",
              valueFrom: { secretKeyRef: { name: "triggerware-00000000", key: "SHOP_URL" } },
            }),
            volumeMounts: including({ name: "data", mountPath: "/data", readOnly: true }),
          },
        ],
      },
    });
  });

  test("the configuration that we ship is valid", async () => {
    const shipped = loadAllYaml(readFileSync(join(CHECKOUT, "deploy/kubernetes/server.yaml"), "utf8"));
    const { stdout } = await plan(shipped.find(({ kind }) => kind === "ConfigMap").data["triggerware.toml"]);
    expect(stdout).toContain("3 pods of 4 slots");
  });
});

test.each([
  ["0.1", 3, "0.3"],
  [".5Gi", 3, "1.5Gi"],
  ["12e6", 4, "48e6"],
  ["9007199254740993", 2, "18014398509481986"],
])("%s times %d is exactly %s", (text, factor, expected) => {
  expect(formatQuantity(times(parseQuantity(text), factor))).toBe(expected);
});

test.each([
  [{ image: undefined }, "worker.image must be set"],
  [{ "task-slot": 4 }, 'has no key "task-slot". Did you mean "task-slots"?'],
  [{ "task-slots": 0 }, "worker.task-slots must be a whole number from 1 to 1024"],
  [{ resources: { requests: { memory: "500MB" } } }, "worker.resources.requests.memory must be a quantity"],
  [{ resources: { requests: { memory: "1Gi" }, limits: { memory: "1G" } } }, "is 1Gi, above its limit of 1G"],
  [{ labels: { "triggerware/run": "x" } }, 'must not start with "triggerware/"'],
  [{ "volume-mounts": [{ name: "data", "mount-path": "/data" }] }, 'names "data", which is not among the volumes'],
])("the worker settings %j are refused", (worker, message) => {
  expect(() => readKubernetesSettings({ worker: { image: "image", ...worker } }, "/")).toThrow(message);
});
