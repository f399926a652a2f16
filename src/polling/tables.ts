import { randomBytes } from "node:crypto";
import type { Database } from "../duckdb/database.js";

// Random, so that no query can have a CTE of such a name by chance or on purpose.
const PREFIX = `kept_${randomBytes(8).toString("hex")}`;
let lastTable = 0;

/** No name is a part of another. */
export function newTableName(): string {
  return `${PREFIX}_${++lastTable}_`;
}

/** This fails only once the engine is closing, and then the tables go with it. */
export async function dropTables(database: Database, names: Iterable<string>): Promise<void> {
  for (const name of names) await database.all(`DROP TABLE IF EXISTS ${name}`).catch(() => {});
}
