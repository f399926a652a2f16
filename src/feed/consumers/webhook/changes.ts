import { splitArray } from "../../../protocol/json.js";
import { type RowChange, type Side, Updates } from "../../../protocol/updates.js";
import { HEAP_SHARE } from "../../../util/heap.js";
import type { Parts } from "../../delta.js";

/** Reads a delta from its start. Every reading gives the same rows in the same order, deletions first. */
export type ReadParts = () => Parts;

/** The memory for deleted rows that wait to be paired with their additions. */
const BUFFER_BYTES = (32 << 20) * Math.min(1, 4 * HEAP_SHARE);
const ENTRY_BYTES = 150;
const MAX_PARTITIONS = 1 << 16;

/** A delta's rows in batches, always in the same order. With the positions of key columns, updates are paired. */
export async function* changesOf(read: ReadParts, key: readonly number[], bufferBytes = BUFFER_BYTES) {
  if (key.length > 0) return yield* changesOfPartition({ read, key, bufferBytes }, 0, 1);
  for await (const { deleted, added } of read()) {
    yield deleted.map((before): RowChange<string> => ({ op: "delete", before }));
    yield added.map((after): RowChange<string> => ({ op: "insert", after }));
  }
}

type KeyedDelta = Readonly<{ read: ReadParts; key: readonly number[]; bufferBytes: number }>;

/** A partition is the rows whose key's hash leaves that remainder. One whose deletions do not fit in memory is halved. */
async function* changesOfPartition(
  delta: KeyedDelta,
  partition: number,
  partitions: number,
): AsyncGenerator<RowChange<string>[]> {
  const updates = await findUpdates(delta, partition, partitions);
  if (updates) {
    for await (const rows of rowsOfPartition(delta, partition, partitions)) {
      yield rows.flatMap(([side, key, row]) => updates.change(side, key, row) ?? []);
    }
  } else {
    yield* changesOfPartition(delta, partition, partitions * 2);
    yield* changesOfPartition(delta, partition + partitions, partitions * 2);
  }
}

async function findUpdates(
  delta: KeyedDelta,
  partition: number,
  partitions: number,
): Promise<Updates<string> | undefined> {
  const updates = new Updates<string>();
  let buffered = 0;
  for await (const rows of rowsOfPartition(delta, partition, partitions)) {
    for (const [side, key, row] of rows) {
      // Nothing was deleted, as in an initial report.
      if (side === "added" && buffered === 0) return updates;
      if (!updates.note(side, key, row)) continue;
      if (buffered > delta.bufferBytes && partitions < MAX_PARTITIONS) return undefined;
      buffered += row.length + key.length + ENTRY_BYTES;
    }
  }
  return updates;
}

async function* rowsOfPartition({ read, key: positions }: KeyedDelta, partition: number, partitions: number) {
  for await (const part of read()) {
    const rows: [side: Side, key: string, row: string][] = [];
    for (const side of ["deleted", "added"] as const) {
      for (const row of part[side]) {
        const values = splitArray(row);
        const key = positions.map((position) => values[position]).join();
        if (partitions === 1 || hashOf(key) % partitions === partition) rows.push([side, key, row]);
      }
    }
    yield rows;
  }
}

/** The upper half of FNV-1a, whose lowest bits mix poorly. It only spreads keys over partitions. */
function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return hash >>> 16;
}
