import { tmpdir } from "node:os";
import { QueueWorker } from "../../workers/queue/queue-worker.js";
import { configure, workerConfiguration } from "../config/configure.js";
import type { Settings } from "../config/settings.js";
import { DisposerStack } from "../disposer-stack.js";
import { createLog, logProcessEvents } from "../log.js";
import { serveWorkerHttp } from "../operations/worker-http.js";
import { openWorker, type Worker } from "./open-worker.js";
import { queueOptionsOf } from "./server-workers.js";

/** So that a server's configuration file serves a worker too, without the variables of the server's tokens. */
const UNUSED = { token: "unused", readOnlyToken: "unused too" };

/** Starts a worker of the queue. Disposing of it waits for its tasks. */
export async function launchWorker(given: Settings, name: string, slots: number): Promise<AsyncDisposable> {
  const configured = await configure({ ...given, ...UNUSED });
  const own = workerConfiguration(configured);
  // The data directory is given so that connectors cannot read it, should the server be on this machine.
  const configuration = { ...own, settings: { ...own.settings, dataDir: configured.settings.dataDir } };
  const log = createLog(configured.settings.logLevel ?? "info").child({ worker: name });
  logProcessEvents(log);
  const disposers = new DisposerStack(log);
  let parts: { worker: Worker; queue: QueueWorker } | undefined;
  let stopping = false;
  try {
    // The port in the configuration file is the server's, so only flags count.
    const http = await serveWorkerHttp({
      settings: given,
      log,
      problems: () => (!parts ? ["starting"] : stopping ? ["stopping"] : parts.queue.connected ? [] : ["queue"]),
      worker() {
        if (!parts) return undefined;
        const { worker, queue } = parts;
        return { ...worker.stats(), slots, freeSlots: queue.freeSlots, traffic: worker.engine.connectors.status() };
      },
    });
    if (http) disposers.defer(() => http.close());
    const worker = await openWorker(configuration, { log, parentDir: given.dataDir ?? tmpdir() });
    disposers.defer(() => worker.close());
    const queue = new QueueWorker(worker, { ...queueOptionsOf(configured.settings, worker.storeId, log), name, slots });
    disposers.defer(() => queue.close());
    await queue.start();
    parts = { worker, queue };
    return {
      [Symbol.asyncDispose]() {
        stopping = true;
        log.info({ tasks: slots - queue.freeSlots }, "stopping once the running tasks have ended");
        return disposers.dispose();
      },
    };
  } catch (error) {
    await disposers.dispose();
    throw error;
  }
}
