import type { Watcher } from "../engine/execution/query-runner.js";
import type { EngineDeps } from "../engine/execution/run.js";
import { HEAP_SHARE } from "../util/heap.js";
import { explainPoll } from "./explain.js";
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
export function createWatcher(engine: EngineDeps, settings: PollingSettings): Watcher {
  const { mode, copiesLimit: limit = 1e9, maxSeconds: maxPollSeconds = 0, warn } = settings;
  const copyBudget = { limit, free: limit };
  const budgets = { copyBudget, heapBudget: { free: HEAP_BYTES }, resultBudget: { free: HEAP_BYTES } };
  const reads = new SharedReads(engine);
  const deps = { ...engine, ...budgets, fast: mode !== "plain", maxPollSeconds, warn, reads };
  const shared = new SharedWatches(deps);
  return {
    watch: (query) => (deps.fast ? shared.watch(query) : new QueryWatch(query, deps)),
    explain: (query, signal) => explainPoll(query, deps, signal),
    read: (...args) => reads.open(...args),
  };
}
