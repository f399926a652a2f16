import { type RowChange, type Side, Updates } from "../../../protocol/updates.js";
import { HEAP_SHARE } from "../../../util/heap.js";
import type { Delta } from "../../delta.js";

/** Reads a delta from its start. Every reading gives the same rows in the same order, deletions first. */
export type ReadParts = () => Delta["parts"];

/** The deleted rows that are held at once while their additions are looked for. */
const HELD_BYTES = (32 << 20) * Math.min(1, 4 * HEAP_SHARE);
const ENTRY_BYTES = 150;
const MAX_SHARES = 1 << 16;

/** The JSON text of each value of a row. Parsing and writing them again could change their digits. */
export function valuesOf(row: string): string[] {
  const values: string[] = [];
  let [depth, start] = [0, 0];
  for (let at = 0; at < row.length; at++) {
    const char = row[at];
    if (char === '"') {
      for (at++; at < row.length && row[at] !== '"'; at++) if (row[at] === "\\") at++;
    } else if (char === "[" || char === "{") {
      if (depth++ === 0) start = at + 1;
    } else if (char === "," ? depth === 1 : (char === "]" || char === "}") && --depth === 0) {
      values.push(row.slice(start, at));
      start = at + 1;
    }
  }
  return values;
}

/** A delta's rows in batches, always in the same order. With the positions of key columns, updates are paired. */
export async function* changesOf(read: ReadParts, key: readonly number[], heldBytes = HELD_BYTES) {
  if (key.length > 0) return yield* changesOfShare({ read, key, heldBytes }, 0, 1);
  for await (const { deleted, added } of read()) {
    yield deleted.map((before): RowChange<string> => ({ op: "delete", before }));
    yield added.map((after): RowChange<string> => ({ op: "insert", after }));
  }
}

type KeyedDelta = Readonly<{ read: ReadParts; key: readonly number[]; heldBytes: number }>;

/** A share is the rows whose key's hash leaves that remainder. One whose deletions do not fit in memory is halved. */
async function* changesOfShare(delta: KeyedDelta, share: number, shares: number): AsyncGenerator<RowChange<string>[]> {
  const updates = await findUpdates(delta, share, shares);
  if (updates) {
    for await (const rows of rowsOfShare(delta, share, shares)) {
      yield rows.flatMap(([side, key, row]) => updates.change(side, key, row) ?? []);
    }
  } else {
    yield* changesOfShare(delta, share, shares * 2);
    yield* changesOfShare(delta, share + shares, shares * 2);
  }
}

async function findUpdates(delta: KeyedDelta, share: number, shares: number): Promise<Updates<string> | undefined> {
  const updates = new Updates<string>();
  let held = 0;
  for await (const rows of rowsOfShare(delta, share, shares)) {
    for (const [side, key, row] of rows) {
      // Nothing was deleted, as in an initial report.
      if (side === "added" && held === 0) return updates;
      if (!updates.note(side, key, row)) continue;
      if (held > delta.heldBytes && shares < MAX_SHARES) return undefined;
      held += row.length + key.length + ENTRY_BYTES;
    }
  }
  return updates;
}

async function* rowsOfShare({ read, key: positions }: KeyedDelta, share: number, shares: number) {
  for await (const part of read()) {
    const rows: [side: Side, key: string, row: string][] = [];
    for (const side of ["deleted", "added"] as const) {
      for (const row of part[side]) {
        const values = valuesOf(row);
        const key = positions.map((position) => values[position]).join();
        if (shares === 1 || hashOf(key) % shares === share) rows.push([side, key, row]);
      }
    }
    yield rows;
  }
}

/** The upper half of FNV-1a, whose lowest bits mix poorly. It only spreads keys over shares. */
function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return hash >>> 16;
}
