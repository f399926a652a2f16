import type { Reader, Reads } from "../connectors/contract.js";
import type { Database } from "../duckdb/database.js";
import type { Polling } from "../polling/polling.js";
import type { Sharing } from "../polling/sharing/sharing.js";
import type { Bindings } from "./caches/bindings.js";
import type { Plans } from "./caches/plans.js";
import type { Catalog } from "./catalog/catalog.js";
import type { ActiveConnector } from "./connectors/active-connectors.js";
import type { DiskBudget } from "./disk-budget.js";
import type { Step } from "./planner/steps.js";

export interface KeySettings {
  /** The most keys of a join that are sent to shrink one read. */
  readonly most: number;
  /** A read expected to give fewer rows does not wait for keys. */
  readonly leastTableRows: number;
}

/** What planning and running a query need from the engine. */
export interface Environment {
  /** Runs queries, and holds baselines. */
  readonly database: Database;
  /** Binds and plans them. It holds no data, and can read no file. */
  readonly binder: Database;
  readonly catalog: Catalog;
  readonly bindings: Bindings;
  readonly plans: Plans;
  /** A path for a new file that DuckDB can read, which is the caller's to remove. */
  scratchFile(): string;
  readonly keys: KeySettings;
  readonly polling: Polling;
  readonly sharing: Sharing;
  /** Opens a reader for a run's steps in one source. Default: the source's own `read`. */
  read?(active: ActiveConnector, steps: readonly Step[], reads: Reads, signal: AbortSignal): Promise<Reader>;
  readonly disk: DiskBudget;
  readonly maxSqlDepth: number | undefined;
  readonly maxFolDepth: number | undefined;
  /** 0 is no limit. */
  readonly maxPollSeconds: number;
}
