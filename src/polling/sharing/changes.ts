import { hash } from "node:crypto";
import type { JsonRow } from "../../engine/statement.js";

const NONE: readonly JsonRow[] = [];

function bySha256(rows: readonly JsonRow[]): JsonRow[] {
  const keyed = rows.map((row) => ({ row, key: Number.parseInt(hash("sha256", row).slice(0, 8), 16) }));
  return keyed.sort((one, other) => one.key - other.key).map(({ row }) => row);
}

type Part = Readonly<{ added: readonly JsonRow[]; deleted: readonly JsonRow[] }>;

/** The parts of a delta that is small enough for one a side. They are at hand, so they can be read without waiting. */
export class SmallParts implements Iterable<Part>, AsyncIterable<Part> {
  readonly #parts: Part[] = [];

  constructor({ added, deleted }: Part, order: "sha256" | undefined) {
    if (deleted.length > 0) this.#parts.push({ added: NONE, deleted: order ? bySha256(deleted) : deleted });
    if (added.length > 0) this.#parts.push({ added: order ? bySha256(added) : added, deleted: NONE });
  }

  [Symbol.iterator](): Iterator<Part> {
    return this.#parts.values();
  }

  async *[Symbol.asyncIterator](): AsyncIterator<Part> {
    yield* this.#parts;
  }
}
