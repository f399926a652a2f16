import type { ChangeOperation, SourceListing } from "../../protocol/live.js";
import { NEVER } from "../../util/abort.js";
import { memoize } from "../../util/memoize.js";
import { Semaphore } from "../../util/semaphore.js";
import type { Connection } from "../connection.js";
import { badArgument } from "../errors.js";
import { rowText } from "./json-text.js";
import { rowParts } from "./parts.js";
import type { Payload } from "./payload.js";

/** One change to a source or a cached table. */
export interface TableChange {
  readonly table: string;
  readonly op: ChangeOperation;
  /** An update keeps the columns that it leaves out. A deletion needs only the primary key. */
  readonly row: object;
  /** For an update: the former key if that changes, or with no primary key, the whole former row. */
  readonly old?: object | undefined;
}

const writeLockOf = memoize((_: Connection) => new Semaphore(1));
let uploads = 0;

/**
 * Sends a connection's writes in the order of the calls, however long one takes to prepare. The next does not wait for
 * the reply, so several can share a sync of the log.
 */
export async function write<T>(
  connection: Connection,
  method: string,
  prepare: () => object | string | Promise<object | string>,
  signal = NEVER,
): Promise<T> {
  const send = async () => ({ reply: connection.request<T>(method, await prepare(), { signal }) });
  return (await writeLockOf(connection).use(send, signal)).reply;
}

export function describeSource(connection: Connection, name: string, signal?: AbortSignal): Promise<SourceListing> {
  return connection.request("describe-source", { name }, { signal });
}

export function insert(connection: Connection, table: string, payload: Payload, signal?: AbortSignal): Promise<number> {
  const prepare = async () => {
    const parts = Array.isArray(payload)
      ? rowParts(payload)
      : await payload(() => describeSource(connection, table, signal));
    const last = parts.pop();
    const named = `"table":${JSON.stringify(table ?? null)}`;
    if (parts.length === 0) return `{${named},${last}}`;
    const head = `${named},"upload":${++uploads}`;
    try {
      for (const part of parts) await connection.request("insert", `{${head},"more":true,${part}}`, { signal });
      signal?.throwIfAborted();
    } catch (error) {
      // A part with no rows is an error, which frees those before it.
      connection.request("insert", `{${head}}`).catch(() => {});
      throw error;
    }
    return `{${head},${last}}`;
  };
  return write(connection, "insert", prepare, signal);
}

export function changesText(changes: Iterable<TableChange>): string {
  if (typeof changes !== "object" || !changes?.[Symbol.iterator]) {
    throw badArgument("applyChanges takes a list of { table, op, row }");
  }
  const texts = Array.from(changes, (change, at) => {
    const { table, op, row, old } = change ?? {};
    const text = (value: unknown) => rowText(value, table, at + 1);
    return `{"table":${text(table)},"op":${text(op)},"row":${text(row)},"old":${text(old)}}`;
  });
  return `{"changes":[${texts}]}`;
}
