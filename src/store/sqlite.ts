import { once } from "node:events";
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { SqliteAdapter, SqliteIntrospector, SqliteQueryCompiler } from "kysely";
import { messageOf } from "../protocol/errors.js";
import { Semaphore } from "../util/semaphore.js";
import { createPrivateFile } from "./data-dir.js";
import type { Backend, Lease } from "./driver.js";

const BEGIN = "BEGIN IMMEDIATE";
/** How long a writer waits for one in another process, which may be writing a whole baseline. */
const LOCK_WAIT_MS = 600_000;
const MAX_PAUSE_MS = 50;

const SCRIPT = `
const { parentPort, workerData } = require("node:worker_threads");
const Database = require(workerData.driver);
const connections = {};
function connect(use) {
  const database = new Database(workerData.path);
  database.exec("PRAGMA busy_timeout = 2000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL");
  database.exec("PRAGMA secure_delete = FAST; PRAGMA journal_size_limit = 16000000; PRAGMA temp_store = FILE");
  if (use === "write") database.exec("PRAGMA cache_size = -32000");
  return { database, statements: new Map() };
}
function run({ use, sql, parameters }) {
  const { database, statements } = (connections[use] ??= connect(use));
  // Waiting for another process here would hold up the reads too.
  if (/^BEGIN/.test(sql)) {
    database.exec("PRAGMA busy_timeout = 0");
    try {
      return database.exec(sql), [];
    } finally {
      database.exec("PRAGMA busy_timeout = 2000");
    }
  }
  if (/^(COMMIT|ROLLBACK|PRAGMA)/.test(sql)) return database.exec(sql), [];
  const statement = statements.get(sql) ?? database.prepare(sql);
  statements.delete(sql);
  const rows = /^select | returning /.test(sql) ? statement.all(parameters) : (statement.run(parameters), []);
  statements.set(sql, statement);
  if (statements.size > 50) statements.delete(statements.keys().next().value);
  return rows;
}
parentPort.on("message", (request) => {
  if (request === "close") return parentPort.close();
  try {
    parentPort.postMessage({ rows: run(request) });
  } catch (error) {
    parentPort.postMessage({ error: error.message });
  }
});`;

type Reply = { rows: unknown[] } | { error: string };

/** The driver is synchronous, so it gets a thread. That answers in the order of the requests. */
class Thread {
  ended = false;
  readonly #worker: Worker;
  readonly #waiting: ((reply: Reply) => void)[] = [];

  constructor(path: string) {
    const workerData = { path, driver: createRequire(import.meta.url).resolve("libsql") };
    // A small young generation is collected often, which is what frees the driver's native objects.
    const resourceLimits = { maxYoungGenerationSizeMb: 4 };
    this.#worker = new Worker(SCRIPT, { eval: true, execArgv: [], workerData, resourceLimits });
    this.#worker.on("message", (reply: Reply) => this.#waiting.shift()?.(reply));
    this.#worker.on("error", (error) => this.#end(error.message));
    this.#worker.on("exit", () => this.#end("it was closed"));
  }

  ask(use: string, sql: string, parameters: readonly unknown[] = []): Promise<unknown[]> {
    return new Promise((resolve, reject) => {
      if (this.ended) throw new Error("it was closed");
      this.#worker.postMessage({ use, sql, parameters });
      this.#waiting.push((reply) => ("rows" in reply ? resolve(reply.rows) : reject(new Error(reply.error))));
    });
  }

  async begin(): Promise<unknown[]> {
    const deadline = performance.now() + LOCK_WAIT_MS;
    for (let pause = 1; ; pause = Math.min(2 * pause, MAX_PAUSE_MS)) {
      try {
        return await this.ask("write", BEGIN);
      } catch (error) {
        if (!/database is locked/.test(messageOf(error)) || performance.now() > deadline) throw error;
      }
      await sleep(pause * (0.5 + Math.random()));
    }
  }

  async close(): Promise<void> {
    if (this.ended) return;
    // Leaves everything in the one file, which can then be copied alone.
    for (const sql of ["ROLLBACK", "PRAGMA wal_checkpoint(TRUNCATE)"]) this.ask("write", sql).catch(() => {});
    this.ended = true;
    this.#worker.postMessage("close");
    await once(this.#worker, "exit").catch(() => {});
  }

  #end(error: string): void {
    this.ended = true;
    for (const settle of this.#waiting.splice(0)) settle({ error });
  }
}

/** One connection writes, and one reads between that one's statements. */
export async function openSqlite(path: string): Promise<Backend> {
  // SQLite gives its other files the mode of this one.
  await createPrivateFile(path);
  const writers = new Semaphore(1);
  let thread = new Thread(path);
  let closed = false;
  const leaseOf = (use: string, release: () => void): Lease => {
    if (thread.ended && !closed) thread = new Thread(path);
    const held = thread;
    return { query: (sql, parameters) => (sql === BEGIN ? held.begin() : held.ask(use, sql, parameters)), release };
  };
  return {
    kind: "sqlite",
    folder: dirname(path),
    dialect: {
      createAdapter: () => new SqliteAdapter(),
      createQueryCompiler: () => new SqliteQueryCompiler(),
      createIntrospector: (database) => new SqliteIntrospector(database),
    },
    begin: BEGIN,
    lease: (use) =>
      new Promise((resolve, reject) => {
        if (use === "read") resolve(leaseOf(use, () => {}));
        else writers.use(() => new Promise<void>((release) => resolve(leaseOf(use, release)))).catch(reject);
      }),
    close() {
      closed = true;
      return thread.close();
    },
  };
}
