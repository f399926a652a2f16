import { stat } from "node:fs/promises";
import { pathToFileURL } from "node:url";
import { messageOf } from "../../protocol/errors.js";
import { confine, tickMsOf } from "../confine.js";
import type { Batch, FileAccess } from "../contract.js";
import type { Connection } from "../database/driver.js";
import type { Statement } from "../database/sql/statement.js";
import type { Reply, Request, Stored } from "./child.js";
import { InvalidText, SqliteProcess } from "./process.js";
import { formatter } from "./values.js";

/** A session waits for a writer's lock, and sorts on disk. */
const SESSION = "PRAGMA busy_timeout = 30000; PRAGMA temp_store = FILE; PRAGMA query_only = ON";
/** SQLite trusts its caches while two counters stay the same, as they may when another file is copied over this one. */
const DROP_CACHES = "PRAGMA shrink_memory; PRAGMA writable_schema = RESET";

async function locate(path: string, access: FileAccess) {
  const real = await confine(path, access);
  const status = await stat(real, { bigint: true });
  if (!status.isFile()) throw new Error(`${path} is not a file`);
  const identity = `${status.dev}:${status.ino}:${real}`;
  // A second write within one tick of the clock would leave the times as they are.
  const settled = Date.now() - Number(status.ctimeMs) > tickMsOf(status.ctimeNs);
  return { real, identity, written: `${status.ctimeNs}:${status.size}`, settled };
}

export class SqliteConnection implements Connection {
  encoding = "";
  /** The rows of the catalog's statements, by their text, until `refresh` finds that the file has changed. */
  readonly #catalog = new Map<string, Stored[][]>();
  readonly #process = new SqliteProcess();
  readonly #locate: () => ReturnType<typeof locate>;
  #file: Awaited<ReturnType<typeof locate>>;
  #version: Stored | undefined;
  #changed = true;
  #step: Promise<unknown> = Promise.resolve();
  #cancelled = false;
  /** A statement that was left midway keeps its lock, and the driver cannot reset it. */
  #tainted = false;

  private constructor(again: () => ReturnType<typeof locate>, file: Awaited<ReturnType<typeof locate>>) {
    this.#locate = again;
    this.#file = file;
  }

  static async open(path: string, access: FileAccess): Promise<SqliteConnection> {
    const file = await locate(path, access);
    const connection = new SqliteConnection(() => locate(path, access), file);
    try {
      await connection.#process.request({ open: `${pathToFileURL(file.real).href}?mode=ro` });
      await connection.#process.request({ exec: SESSION });
      await connection.query("SELECT count(*) FROM sqlite_schema");
      connection.encoding = String((await connection.query("PRAGMA encoding"))[0]?.[0]);
      return connection;
    } catch (error) {
      await connection.close();
      throw new Error(`cannot open ${path}: ${messageOf(error)}`);
    }
  }

  get reusable(): boolean {
    return !this.#process.ended && !this.#tainted;
  }

  async query(text: string): Promise<Stored[][]> {
    let reply = await this.#request({ query: text });
    const rows = reply.rows;
    while (!reply.done) {
      reply = await this.#request({ more: true });
      rows.push(...reply.rows);
    }
    return rows;
  }

  async queryCatalog(text: string): Promise<Stored[][]> {
    const rows = this.#catalog.get(text) ?? (await this.query(text));
    this.#catalog.set(text, rows);
    return rows;
  }

  /** Drops stale caches. Throws, and is no longer reusable, if the path now leads to another file. */
  async refresh(): Promise<void> {
    const file = await this.#locate();
    if (file.identity !== this.#file.identity) {
      this.#tainted = true;
      throw new Error("the database file was replaced while it was being opened");
    }
    const written = file.written !== this.#file.written || !this.#file.settled;
    if (written) await this.#request({ exec: DROP_CACHES });
    const version = (await this.query("PRAGMA data_version"))[0]?.[0];
    if (written || version !== this.#version) {
      this.#catalog.clear();
      this.#changed = true;
    }
    this.#file = file;
    this.#version = version;
  }

  /** False only if the database is certainly as it was at the last call on this connection. */
  async mayHaveChanged(): Promise<boolean> {
    await this.refresh();
    const changed = this.#changed;
    this.#changed = false;
    return changed;
  }

  async begin(): Promise<void> {
    await this.refresh();
    await this.#request({ exec: "BEGIN" });
  }

  async end(): Promise<void> {
    await this.#request({ exec: "ROLLBACK" });
  }

  async *read({ text, columns }: Statement): AsyncGenerator<Batch> {
    const formatters = columns.map(({ type, label }) => formatter(type, label, this.encoding));
    this.#cancelled = false;
    let next: Promise<Reply> | undefined = this.#request({ query: text });
    try {
      while (next && !this.#cancelled) {
        const { rows, done }: Reply = await next.catch((error) => {
          next = undefined;
          if (!(error instanceof InvalidText)) throw error;
          const texts = columns.filter(({ type }) => type === "VARCHAR" || type === "JSON").map(({ label }) => label);
          throw texts.length > 0 ? new Error(`column ${texts.join(" or ")} holds text that is not UTF-8`) : error;
        });
        // The other process fetches while this one works.
        next = done ? undefined : this.#request({ more: true });
        yield { kind: "columns", columns: formatters.map((format, at) => rows.map((row) => format(row[at] ?? null))) };
      }
    } finally {
      if (next) this.#tainted = true;
    }
  }

  /** Takes effect after the request that is running, which only `close` can stop. */
  async cancel(): Promise<void> {
    this.#cancelled = true;
  }

  close(): Promise<void> {
    return this.#process.end();
  }

  #request(request: Request): Promise<Reply> {
    const reply = this.#step.then(() => this.#process.request(request));
    // A step that was fetched ahead may fail with nobody waiting for it.
    this.#step = reply.catch(() => {});
    return reply;
  }
}
