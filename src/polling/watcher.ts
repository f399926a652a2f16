import type { Watcher } from "../engine/execution/query-runner.js";
import type { Environment } from "../engine/execution/run.js";
import { HEAP_SHARE } from "../util/heap.js";
import { describePoll } from "./explain.js";
import { QueryWatch } from "./query-watch.js";
import { SharedReads } from "./sharing/shared-reads.js";
import { SharedWatches } from "./sharing/shared-watch.js";

const HEAP_BYTES = Math.floor((256 << 20) * HEAP_SHARE);

export interface PollingSettings {
  /** `plain` makes every poll read all that its query needs. Default: `fast`. */
  readonly mode?: "fast" | "plain" | undefined;
  /** The most that polls keep of databases' tables, by the size of their rows as text. */
  readonly copiesLimit?: number | undefined;
  readonly maxSeconds?: number | undefined;
  warn(message: string): void;
}

/** Polls the queries of the engine that `engine` belongs to. */
export function createWatcher(engine: Environment, settings: PollingSettings): Watcher {
  const { mode, copiesLimit: limit = 1e9, maxSeconds: maxPollSeconds = 0, warn } = settings;
  const budgets = {
    copyBudget: { limit, free: limit },
    heapBudget: { free: HEAP_BYTES },
    resultBudget: { free: HEAP_BYTES },
  };
  const reads = new SharedReads(engine);
  const environment = { ...engine, ...budgets, fast: mode !== "plain", maxPollSeconds, warn, reads };
  const shared = new SharedWatches(environment);
  return {
    watch: (query) => (environment.fast ? shared.watch(query) : new QueryWatch(query, environment)),
    explain: (query, signal) => describePoll(query, environment, signal),
    read: (...args) => reads.open(...args),
  };
}
