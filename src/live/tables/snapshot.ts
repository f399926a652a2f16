import type { RpcError } from "../../protocol/errors.js";
import { reserve } from "../memory.js";
import type { Change, Row } from "../values/index.js";
import type { MemoryTable } from "./table.js";

/** A place in a list, and an entry in a `Map`. */
const [WORD_BYTES, ENTRY_BYTES] = [8, 56];

interface Link {
  readonly table: MemoryTable;
  readonly changes: readonly Change[];
  readonly snapshot: Snapshot;
  /** The table's failure that was cleared at this point. */
  readonly clearedFailure: RpcError | undefined;
}

/**
 * Every table as it was at one point. A snapshot copies nothing: it keeps the changes made since, and undoes them
 * in what it reads. The changes that no snapshot precedes are garbage.
 */
export class Snapshot {
  #next: Link | undefined;

  /** The snapshot after `changes`, whose rows are the stored objects. Only the latest snapshot can be extended. */
  extend(table: MemoryTable, changes: readonly Change[], clearedFailure?: RpcError): Snapshot {
    this.#next = { table, changes, snapshot: new Snapshot(), clearedFailure };
    return this.#next.snapshot;
  }

  /** A failure of the table at this snapshot or since. Its rows here may then be out of date beside the others'. */
  failureOf(table: MemoryTable): RpcError | undefined {
    for (let link = this.#next; link; link = link.snapshot.#next) {
      if (link.table === table && link.clearedFailure) return link.clearedFailure;
    }
    return table.failure;
  }

  /** With `lookups`, which are rows with a primary key, it may leave out the rows that have none of their keys. */
  rows(table: MemoryTable, lookups?: readonly Row[]): RowList {
    const since = new Map<Row, number>();
    for (let link = this.#next; link; link = link.snapshot.#next) {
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

/** Distinct rows with their counts, at a word for each. A row becomes a `Change` only when it is read. */
export class RowList implements Iterable<Change> {
  readonly #rows: readonly Row[];
  readonly #weights: ReadonlyMap<Row, number>;

  /** A row that `weights` leaves out is there once. */
  constructor(rows: readonly Row[], weights: ReadonlyMap<Row, number> = new Map()) {
    this.#rows = rows;
    this.#weights = weights;
  }

  get length(): number {
    return this.#rows.length;
  }

  slice(from?: number, to?: number): Change[] {
    return this.#rows.slice(from, to).map((row) => this.#changeOf(row));
  }

  *[Symbol.iterator](): Iterator<Change> {
    for (const row of this.#rows) yield this.#changeOf(row);
  }

  #changeOf(row: Row): Change {
    return { row, weight: this.#weights.get(row) ?? 1 };
  }
}
