import type { RpcError } from "../../protocol/errors.js";
import { reserve } from "../memory.js";
import type { Change, Row } from "../values/index.js";
import { RowList } from "./row-list.js";
import type { MemoryTable } from "./table.js";

/** A place in a list, and an entry in a `Map`. */
const [WORD_BYTES, ENTRY_BYTES] = [8, 56];

interface Link {
  readonly table: MemoryTable;
  readonly changes: readonly Change[];
  readonly moment: Snapshot;
  /** The failure of the table that ended here. */
  readonly mended: RpcError | undefined;
}

/**
 * Every table as it was at one point. It costs nothing to take: it holds on to the changes made since, and undoes them
 * in what it reads. The changes that no moment precedes are garbage.
 */
export class Snapshot {
  #next: Link | undefined;

  /** The moment after `changes`, whose rows are the stored objects. Only the latest moment can be extended. */
  extend(table: MemoryTable, changes: readonly Change[], mended?: RpcError): Snapshot {
    this.#next = { table, changes, moment: new Snapshot(), mended };
    return this.#next.moment;
  }

  /** A failure of the table at this moment or since. Its rows here may then be out of date beside the others'. */
  failureOf(table: MemoryTable): RpcError | undefined {
    for (let link = this.#next; link; link = link.moment.#next) {
      if (link.table === table && link.mended) return link.mended;
    }
    return table.failure;
  }

  /** With `lookups`, which are rows with a primary key, it may leave out the rows that have none of their keys. */
  rows(table: MemoryTable, lookups?: readonly Row[]): RowList {
    const since = new Map<Row, number>();
    for (let link = this.#next; link; link = link.moment.#next) {
      if (link.table !== table) continue;
      reserve(ENTRY_BYTES * link.changes.length);
      for (const { row, weight } of link.changes) since.set(row, (since.get(row) ?? 0) + weight);
    }
    if (since.size === 0 && lookups) {
      const found = new Set(lookups.map((row) => table.find(row)));
      return new RowList([...found].filter((row) => row !== undefined));
    }
    reserve(2 * WORD_BYTES * table.distinct + ENTRY_BYTES * table.copies.size);
    const present = table.rows();
    const weights = new Map(table.copies);
    if (since.size === 0) return new RowList(present, weights);

    const rows: Row[] = [];
    const keep = (row: Row, weight: number) => {
      if (weight > 0) rows.push(row);
      if (weight > 1) weights.set(row, weight);
      else weights.delete(row);
    };
    for (const row of present) {
      keep(row, table.weightOf(row) - (since.get(row) ?? 0));
      since.delete(row);
    }
    for (const [row, added] of since) keep(row, -added);
    return new RowList(rows, weights);
  }
}
