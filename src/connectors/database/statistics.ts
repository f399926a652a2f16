import { LRUCache } from "lru-cache";
import type { Table } from "../contract.js";
import type { ColumnStatistics, TableStatistics } from "../statistics.js";
import type { DatabaseTable } from "./sql/dialect.js";

/** A database's own statistics of a table's columns, by column name. */
export type Samples = ReadonlyMap<string, Omit<ColumnStatistics, "indexed">>;

const TTL_MS = 60_000;
const MAX_COLUMNS = 2000;
/** A table that has grown or shrunk by this factor has most likely been analysed again. */
const GROWTH = 1.2;

/** `Source.statistics` for a database. Where `sample` is missing or fails, only the indexes are known. */
export function cachedStatistics(sample: (table: DatabaseTable, signal: AbortSignal) => Promise<Samples | undefined>) {
  const cache = new LRUCache<string, { samples: Samples | undefined; rows: number }>({
    maxSize: MAX_COLUMNS,
    ttl: TTL_MS,
  });
  return async (given: Table, signal: AbortSignal): Promise<TableStatistics> => {
    const table = given as DatabaseTable;
    const [key, rows] = [JSON.stringify([table.schema, table.name]), table.estimatedRows ?? 0];
    let entry = cache.get(key);
    if (!entry || rows > entry.rows * GROWTH || rows < entry.rows / GROWTH) {
      const samples = await sample(table, signal).catch(() => void signal.throwIfAborted());
      entry = { samples, rows };
      cache.set(key, entry, { size: 1 + (samples?.size ?? 0) });
    }
    const { samples } = entry;
    return new Map([...table.stored].map(([name, { indexed }]) => [name, { ...samples?.get(name), indexed }]));
  };
}
