import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Engine } from "../../engine/engine.js";
import { messageOf } from "../../protocol/errors.js";
import { errorForClient, type Log, warnTo } from "../../service/log.js";
import type { StoreLocation } from "../../store/store.js";
import { StoredPolls } from "../../triggers/polls/stored-polls.js";
import { systemClock } from "../../util/clock.js";
import { Runner } from "../../workers/runner.js";
import type { TaskRunner } from "../../workers/transport.js";
import type { WorkerConfiguration } from "../config/configure.js";
import { DisposerStack } from "../disposer-stack.js";
import { loadKinds, openEngine } from "../open-engine.js";

/** An engine and a connection to the store. It runs as many tasks as it is given, so its transport counts the slots. */
export interface Worker extends TaskRunner {
  readonly storeId: string;
  readonly engine: Engine;
  /** The tasks that are running, and the polls that have ended or failed since the start. */
  stats(): Readonly<{ tasks: number; polls: number; errors: number }>;
  /** Stops the running polls without answering them. Calling it again gives the same promise. */
  close(): Promise<void>;
}

export interface WorkerOptions {
  readonly log: Log;
  /** Default: the setting `store`. */
  readonly place?: StoreLocation | undefined;
  /** The key that a server without `store-key` has made. */
  readonly keyFile?: string | undefined;
  /** Where it makes its temporary folder. */
  readonly parentDir: string;
}

/** Puts a worker's parts together. If one fails to start, those before it are closed again. */
export async function openWorker(configuration: WorkerConfiguration, options: WorkerOptions): Promise<Worker> {
  const { store, storeKey } = configuration.settings;
  const { log, keyFile, place = sharedStore(store), parentDir } = options;
  const kinds = await loadKinds(configuration);
  const disposers = new DisposerStack(log);
  try {
    const folder = await makeFolder(parentDir);
    disposers.defer(() => rm(folder, { recursive: true, force: true, maxRetries: 3 }));
    const engine = await openEngine(configuration, folder, kinds, log);
    disposers.defer(() => engine.close());
    const polls = await StoredPolls.open({
      engine,
      place,
      storeKey,
      keyFile,
      clock: systemClock,
      warn: warnTo(log),
      forClient: (error) => errorForClient(error, log),
    });
    const runner = new Runner(engine, polls);
    disposers.defer(() => {
      runner.stop();
      return polls.close();
    });
    return {
      engine,
      storeId: polls.storeId,
      run: (task, answer) => runner.run(task, answer),
      onNotice: (notice) => runner.onNotice(notice),
      stats: () => runner.stats(),
      close: disposers.dispose,
    };
  } catch (error) {
    await disposers.dispose();
    throw error;
  }
}

function sharedStore(url: string | undefined): StoreLocation {
  if (url && /^postgres(ql)?:\/\//i.test(url)) return { url };
  throw new Error("a worker needs the store of its servers, as a postgres:// URL (store)");
}

async function makeFolder(parent: string): Promise<string> {
  try {
    await mkdir(parent, { recursive: true, mode: 0o700 });
    return await mkdtemp(join(parent, "triggerware-worker-"));
  } catch (error) {
    throw new Error(`cannot make the worker's folder: ${messageOf(error)}`, { cause: error });
  }
}
