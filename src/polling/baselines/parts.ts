import { hash } from "node:crypto";
import type { Batch } from "../../connectors/contract.js";
import type { Database } from "../../duckdb/database.js";
import { runError } from "../../engine/execution/failures.js";
import type { Changes, CountedRow, JsonRow } from "../../engine/statement.js";
import type { DeltaPart } from "../../protocol/delta.js";

// Rows as their JSON text, on their way into DuckDB and out of it.

const PART_BYTES = 1 << 20;

/** The columns of a stage that takes `batchesOf`. */
export const COUNTED_ROWS = [
  { label: "baseline.row", type: "VARCHAR" },
  { label: "baseline.count", type: "BIGINT" },
];

export async function* batchesOf(
  rows: AsyncIterable<readonly CountedRow[]> | Iterable<readonly CountedRow[]>,
): AsyncGenerator<Batch> {
  for await (const part of rows) {
    yield { kind: "columns", columns: [part.map(([row]) => row), part.map(([, count]) => String(count))] };
  }
}

/** The texts that `sql` selects, in parts of bounded size. No part is empty. */
export async function* partsOf(database: Database, sql: string, signal: AbortSignal): AsyncGenerator<JsonRow[]> {
  let part: JsonRow[] = [];
  let bytes = 0;
  try {
    for await (const chunk of database.stream(sql, { signal })) {
      for (const row of chunk) {
        part.push(row);
        bytes += row.length;
        if (bytes < PART_BYTES) continue;
        yield part;
        [part, bytes] = [[], 0];
      }
    }
  } catch (error) {
    throw runError(error);
  }
  if (part.length > 0) yield part;
}

const NONE: readonly JsonRow[] = [];

function bySha256(rows: readonly JsonRow[]): JsonRow[] {
  const keyed = rows.map((row) => ({ row, key: Number.parseInt(hash("sha256", row).slice(0, 8), 16) }));
  return keyed.sort((one, other) => one.key - other.key).map(({ row }) => row);
}

/** The parts of a delta that is small enough for one a side. They are at hand, so they can be read without waiting. */
export class SmallParts implements Iterable<DeltaPart>, AsyncIterable<DeltaPart> {
  readonly #parts: DeltaPart[] = [];

  constructor({ added, deleted }: DeltaPart, order: "sha256" | undefined) {
    if (deleted.length > 0) this.#parts.push({ added: NONE, deleted: order ? bySha256(deleted) : deleted });
    if (added.length > 0) this.#parts.push({ added: order ? bySha256(added) : added, deleted: NONE });
  }

  [Symbol.iterator](): Iterator<DeltaPart> {
    return this.#parts.values();
  }

  async *[Symbol.asyncIterator](): AsyncIterator<DeltaPart> {
    yield* this.#parts;
  }
}

/** `Changes.parts` from DuckDB. `select` gives the query for the deleted (`<`) or the added (`>`) rows. */
export async function* readParts(
  database: Database,
  { added, deleted }: Pick<Changes, "added" | "deleted">,
  select: (sign: "<" | ">") => string | Promise<string>,
  signal: AbortSignal,
  order: "sha256" | undefined,
): AsyncGenerator<DeltaPart> {
  const sorted = (sql: string) => (order ? `FROM (${sql}) rows(json) ORDER BY left(sha256(json), 8)` : sql);
  const side = async (sign: "<" | ">") => partsOf(database, sorted(await select(sign)), signal);
  if (deleted > 0) for await (const rows of await side("<")) yield { added: [], deleted: rows };
  if (added > 0) for await (const rows of await side(">")) yield { added: rows, deleted: [] };
}

/** Reads `concat(count, row)`. */
export const parseCounted = (text: string): CountedRow => [text.slice(text.indexOf("[")), Number.parseInt(text, 10)];
