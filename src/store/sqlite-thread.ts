// The entry of the SQLite store's thread. It replies to requests in their order.
import { createRequire } from "node:module";
import { parentPort, workerData } from "node:worker_threads";
import type Libsql from "libsql";
import { LRUCache } from "lru-cache";

export type Request = Readonly<{ use: "read" | "write"; sql: string; parameters: readonly unknown[] }>;
export type Reply = { rows: unknown[] } | { error: string };

const Database: typeof Libsql = createRequire(import.meta.url)("libsql");
const MAX_STATEMENTS = 50;
const connections: Partial<Record<Request["use"], ReturnType<typeof connect>>> = {};

function connect(use: Request["use"]) {
  const database = new Database(workerData as string);
  database.exec("PRAGMA busy_timeout = 2000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL");
  database.exec("PRAGMA secure_delete = FAST; PRAGMA journal_size_limit = 16000000; PRAGMA temp_store = FILE");
  if (use === "write") database.exec("PRAGMA cache_size = -32000");
  return { database, statements: new LRUCache<string, Libsql.Statement>({ max: MAX_STATEMENTS }) };
}

function run({ use, sql, parameters }: Request): unknown[] {
  connections[use] ??= connect(use);
  const { database, statements } = connections[use];
  let rows: unknown[] = [];
  if (/^BEGIN/.test(sql)) {
    // Waiting for another process here would hold up the reads too.
    database.exec("PRAGMA busy_timeout = 0");
    try {
      database.exec(sql);
    } finally {
      database.exec("PRAGMA busy_timeout = 2000");
    }
  } else if (/^(COMMIT|ROLLBACK|PRAGMA)/.test(sql)) database.exec(sql);
  else {
    // A statement that fails is not used again.
    const statement = statements.get(sql) ?? database.prepare(sql);
    statements.delete(sql);
    if (/^select | returning /.test(sql)) rows = statement.all(parameters);
    else statement.run(parameters);
    statements.set(sql, statement);
  }
  return rows;
}

parentPort?.on("message", (request: Request | "close") => {
  if (request === "close") return parentPort?.close();
  try {
    parentPort?.postMessage({ rows: run(request) } satisfies Reply);
  } catch (error) {
    parentPort?.postMessage({ error: (error as Error).message } satisfies Reply);
  }
});
