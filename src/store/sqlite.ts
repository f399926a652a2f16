import { once } from "node:events";
import { dirname } from "node:path";
import { Worker } from "node:worker_threads";
import { SqliteAdapter, SqliteIntrospector, SqliteQueryCompiler } from "kysely";
import { messageOf } from "../protocol/errors.js";
import { NEVER } from "../util/abort.js";
import { Backoff } from "../util/backoff.js";
import { entryPath } from "../util/entry.js";
import { Semaphore } from "../util/semaphore.js";
import { createPrivateFile } from "./data-dir.js";
import type { Backend, PooledConnection } from "./driver.js";
import type { Reply, Request } from "./sqlite-thread.js";

const BEGIN = "BEGIN IMMEDIATE";
/** How long a writer waits for one in another process, which may be writing a whole baseline. */
const LOCK_TIMEOUT_MS = 600_000;
const MAX_BACKOFF_MS = 50;

/** The driver is synchronous, so it runs in a thread, which replies in the order of the requests. */
class Thread {
  ended = false;
  readonly #worker: Worker;
  readonly #waiting: ((reply: Reply) => void)[] = [];

  constructor(path: string) {
    // A small young generation is collected often, which is what frees the driver's native objects.
    const resourceLimits = { maxYoungGenerationSizeMb: 4 };
    this.#worker = new Worker(entryPath("store/sqlite-thread"), { execArgv: [], workerData: path, resourceLimits });
    this.#worker.on("message", (reply: Reply) => this.#waiting.shift()?.(reply));
    this.#worker.on("error", (error) => this.#end(error.message));
    this.#worker.on("exit", () => this.#end("it was closed"));
  }

  query(use: Request["use"], sql: string, parameters: readonly unknown[] = []): Promise<unknown[]> {
    return new Promise((resolve, reject) => {
      if (this.ended) throw new Error("it was closed");
      this.#worker.postMessage({ use, sql, parameters } satisfies Request);
      this.#waiting.push((reply) => ("rows" in reply ? resolve(reply.rows) : reject(new Error(reply.error))));
    });
  }

  async begin(): Promise<unknown[]> {
    const deadline = performance.now() + LOCK_TIMEOUT_MS;
    const backoff = new Backoff(1, MAX_BACKOFF_MS);
    for (;;) {
      try {
        return await this.query("write", BEGIN);
      } catch (error) {
        if (!/database is locked/.test(messageOf(error)) || performance.now() > deadline) throw error;
      }
      await backoff.wait(NEVER);
    }
  }

  async close(): Promise<void> {
    if (this.ended) return;
    // Leaves everything in the one file, which can then be copied alone.
    for (const sql of ["ROLLBACK", "PRAGMA wal_checkpoint(TRUNCATE)"]) this.query("write", sql).catch(() => {});
    this.ended = true;
    this.#worker.postMessage("close");
    await once(this.#worker, "exit").catch(() => {});
  }

  #end(error: string): void {
    this.ended = true;
    for (const settle of this.#waiting.splice(0)) settle({ error });
  }
}

/** One connection writes, and another reads between the writer's statements. */
export async function openSqlite(path: string): Promise<Backend> {
  // SQLite gives its other files the mode of this one.
  await createPrivateFile(path);
  const writers = new Semaphore(1);
  let thread = new Thread(path);
  let closed = false;
  const leaseOf = (use: Request["use"], release: () => void): PooledConnection => {
    if (thread.ended && !closed) thread = new Thread(path);
    const held = thread;
    return { query: (sql, parameters) => (sql === BEGIN ? held.begin() : held.query(use, sql, parameters)), release };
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
    acquire: (use) =>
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
