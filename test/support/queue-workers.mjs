// Real workers for the `queue` and `kubernetes` schedulers. Both helpers give `options` to add to the server's.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "smol-toml";

const COMMAND = fileURLToPath(new URL("../../bin/triggerware.cjs", import.meta.url));
const START_MS = 60_000;

/**
 * Starts `triggerware worker`, and resolves once it is ready. `config` is its configuration file as an object. `stop`
 * gives the exit code. The worker is killed when this process exits.
 */
export async function startWorker(config, { slots = 4, args = [], env = {}, cwd, command = COMMAND } = {}) {
  const dir = await mkdtemp(join(tmpdir(), "triggerware-queue-"));
  const file = join(dir, "triggerware.toml");
  await writeFile(file, stringify(config));
  const child = spawn(process.execPath, [command, "worker", "--config", file, "--slots", String(slots), ...args], {
    cwd: cwd ?? dir,
    env: { ...process.env, TMPDIR: dir, ...env },
    stdio: ["ignore", "pipe", "pipe"],
  });
  const kill = () => child.kill("SIGKILL");
  process.once("exit", kill);
  const ended = once(child, "close").then(async ([code]) => {
    process.off("exit", kill);
    await rm(dir, { recursive: true, force: true });
    return code;
  });
  const stop = (signal = "SIGKILL") => {
    child.kill(signal);
    return ended;
  };
  let printed = "";
  const timer = setTimeout(kill, START_MS);
  await new Promise((resolve, reject) => {
    ended.then(() => reject(new Error(`the worker has ended: ${printed}`)), reject);
    for (const output of [child.stdout, child.stderr]) {
      output.on("data", (bytes) => {
        printed = (printed + bytes).slice(-100_000);
        if (printed.includes(" is ready with ")) resolve();
      });
    }
  }).finally(() => clearTimeout(timer));
  return { child, ended, stop, printed: () => printed, [Symbol.asyncDispose]: () => stop() };
}

/** Workers for a server with `serverOptions`, which has to name a `store`. `add` starts one more. */
export async function startQueueWorkers(serverOptions, { workers = 1, ...how } = {}) {
  const { store, storeKey, queue, failoverTimeout, filesRoots, connectorModules, connectors, maxQueryTime } =
    serverOptions;
  const config = {
    store,
    queue,
    connectors,
    "store-key": storeKey,
    "failover-timeout": failoverTimeout,
    "files-root": filesRoots,
    "connector-modules": connectorModules,
    "max-query-time": maxQueryTime,
  };
  const started = [];
  const add = async () => {
    const worker = await startWorker(config, how);
    started.push(worker);
    return worker;
  };
  const close = async () => void (await Promise.all(started.map((worker) => worker.stop())));
  const failure = (await Promise.allSettled(Array.from({ length: workers }, add))).find(({ reason }) => reason);
  if (failure) await close().then(() => Promise.reject(failure.reason));
  const children = () => started.map(({ child }) => child).filter((it) => it.exitCode === null && !it.signalCode);
  return { options: { scheduler: "queue" }, workers: started, children, add, close, [Symbol.asyncDispose]: close };
}

/** A stand-in cluster, in which the server starts its own workers. Close it after the server. */
export async function startKubernetesWorkers({ workers = 1, slots = 4, cwd, worker = {} } = {}) {
  const { startKubernetes } = await import("./kubernetes-api.mjs");
  const cluster = await startKubernetes({ cwd });
  const kubernetesScheduler = {
    kubeconfig: cluster.kubeconfig,
    worker: { image: "triggerware:test", "task-slots": slots, "termination-grace-period": 2, ...worker },
  };
  const options = { scheduler: "kubernetes", parallelism: workers * slots, kubernetesScheduler };
  const children = () => [...cluster.children().values()];
  return { options, cluster, children, close: cluster.close, [Symbol.asyncDispose]: cluster.close };
}
