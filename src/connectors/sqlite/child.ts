// The entry of the process that holds one SQLite connection.
import { createRequire } from "node:module";
import type Libsql from "libsql";

export type Stored = null | bigint | number | string | Uint8Array;

/** `query` starts a statement and `more` continues it; both reply with the next batch of its rows. */
export type Request = { open: string } | { exec: string } | { query: string } | { more: true };
export type Reply = Readonly<{ rows: Stored[][]; done: boolean }>;

const Database: typeof Libsql = createRequire(import.meta.url)("libsql");
const BATCH_BYTES = 1 << 18;
let database: Libsql.Database;
let cursor: Iterator<unknown>;

function run(request: Request): Reply {
  if ("open" in request) database = new Database(request.open);
  if ("exec" in request) database.exec(request.exec);
  if ("open" in request || "exec" in request) return { rows: [], done: true };
  if ("query" in request) cursor = database.prepare(request.query).raw().safeIntegers().iterate();
  const rows: Stored[][] = [];
  for (let size = 0; size < BATCH_BYTES; ) {
    const { value, done } = cursor.next() as IteratorResult<Stored[], undefined>;
    if (done) return { rows, done };
    rows.push(value);
    for (const cell of value) size += 16 + (typeof cell === "string" || cell instanceof Uint8Array ? cell.length : 0);
  }
  return { rows, done: false };
}

const reply = (message: Reply | { error: string }) => process.send?.(message, () => {});

process.on("message", (request: Request) => {
  try {
    reply(run(request));
  } catch (error) {
    reply({ error: (error as Error).message });
  }
});
