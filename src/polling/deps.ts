import { randomBytes } from "node:crypto";
import type { Database } from "../duckdb/database.js";
import type { EngineDeps } from "../engine/execution/run.js";

/** What all of an engine's polls share. */
export interface PollDeps extends EngineDeps {
  /** False if every poll has to read all that its query needs. */
  readonly fast: boolean;
  /** The time limit of one poll. 0 is none. */
  readonly maxPollSeconds: number;
  /** The bytes that copies of tables may take, and how many of those are left. */
  readonly copyBudget: { readonly limit: number; free: number };
  /** The bytes of the JavaScript heap that are left for baselines and deltas. Further rows are kept outside it. */
  readonly heapBudget: { free: number };
  /** The same for the results of batches that are being read. */
  readonly resultBudget: { free: number };
  warn(message: string): void;
}

// Random, so that no query can have a CTE of such a name by chance or on purpose.
const PREFIX = `kept_${randomBytes(8).toString("hex")}`;
let lastTable = 0;

/** A name for a table that polls keep in DuckDB. No name is a part of another. */
export function newTableName(): string {
  return `${PREFIX}_${++lastTable}_`;
}

/** Never throws: a drop fails only once the engine is closing, and then the tables go with it. */
export async function dropTables(database: Database, names: Iterable<string>): Promise<void> {
  for (const name of names) await database.all(`DROP TABLE IF EXISTS ${name}`).catch(() => {});
}
