import { reserve } from "../memory.js";
import type { Snapshot } from "../tables/snapshot.js";
import type { MemoryTable } from "../tables/table.js";
import { CHANGE_BYTES, type Change, consolidate, type Int, type Row, sameRow } from "../values/index.js";

/** A transaction that is durable, and that queries now see. */
export interface Commit {
  /** Grows with each transaction, from 1 at the start of the server. */
  readonly number: number;
  readonly time: Date;
  /** The tables right after it. */
  readonly snapshot: Snapshot;
}

const NONE: readonly Change[] = [];

interface Touched {
  readonly changes: Change[];
  hasDeletions: boolean;
  net?: readonly Change[] | undefined;
}

/** Changes to tables that take effect together. They are made in place, and earlier snapshots do not show them. */
export class Transaction {
  time = new Date();
  readonly before: Snapshot;
  /** The tables with the changes so far. */
  head: Snapshot;
  /** Journal records, written ahead of the changes to durable tables. With no journal, they are never read. */
  readonly records: Iterable<string>[] = [];
  /** The sources whose watermark it moves, with the watermark before. */
  readonly advanced = new Map<MemoryTable, Int | undefined>();
  /** The tables whose query has failed or recovered in it. */
  readonly statusChanged = new Set<MemoryTable>();
  /** For each source, the most rows that one view has found late. */
  readonly late = new Map<MemoryTable, number>();
  readonly #touched = new Map<MemoryTable, Touched>();
  readonly #actions: ((commit: Commit) => void)[] = [];

  constructor(head: Snapshot) {
    this.before = head;
    this.head = head;
  }

  /** Adds `row`, or with a negative weight deletes it. In a table with a primary key, a deletion needs only the key. */
  change(table: MemoryTable, row: Row, weight: number): void {
    let touched = this.#touched.get(table);
    if (!touched) {
      touched = { changes: [], hasDeletions: false };
      this.#touched.set(table, touched);
      this.head = this.head.extend(table, touched.changes);
    }
    touched.changes.push({ row: table.adjust(row, weight), weight });
    touched.hasDeletions ||= weight < 0;
    touched.net = undefined;
  }

  /** Adds `row`, in the place of any with its primary key. */
  put(table: MemoryTable, row: Row): void {
    const old = table.key.length > 0 ? table.find(row) : undefined;
    if (old && sameRow(old, row)) return;
    if (old) this.change(table, old, -1);
    this.change(table, row, 1);
  }

  /** Deletes the row that `table.find` gives, and says whether there was one. */
  remove(table: MemoryTable, row: Row): boolean {
    const old = table.find(row);
    if (old) this.change(table, old, -1);
    return old !== undefined;
  }

  /** Applies net changes, deletions first. */
  merge(table: MemoryTable, changes: readonly Change[]): void {
    for (const { row, weight } of changes) if (weight < 0) this.change(table, row, weight);
    for (const { row, weight } of changes) if (weight > 0) this.change(table, row, weight);
  }

  /** Ends the table's failure, if it has one. Earlier snapshots keep it. */
  clearFailure(table: MemoryTable): void {
    if (!table.failure) return;
    this.head = this.head.extend(table, NONE, table.failure);
    this.statusChanged.add(table);
    table.failure = undefined;
  }

  /** A watermark never goes back. */
  advance(source: MemoryTable, watermark: Int): void {
    if (source.watermark !== undefined && watermark <= source.watermark) return;
    if (!this.advanced.has(source)) this.advanced.set(source, source.watermark);
    source.watermark = watermark;
  }

  tables(): Iterable<MemoryTable> {
    return this.#touched.keys();
  }

  /** The net changes to the table so far. An added row may be there more than once. */
  changesOf(table: MemoryTable): readonly Change[] {
    const touched = this.#touched.get(table);
    if (!touched?.hasDeletions) return touched?.changes ?? NONE;
    touched.net ??= consolidate(touched.changes);
    return touched.net;
  }

  /** Runs `action` once the transaction is durable, after those of earlier transactions. */
  onPublished(action: (commit: Commit) => void): void {
    this.#actions.push(action);
  }

  get actions(): readonly ((commit: Commit) => void)[] {
    return this.#actions;
  }

  undo(): void {
    this.head = this.before;
    for (const [table, { changes }] of this.#touched) {
      for (const { row, weight } of changes.splice(0).reverse()) table.adjust(row, -weight);
    }
    for (const [source, watermark] of this.advanced) source.watermark = watermark;
  }
}

/** The net changes that leave the table with just `rows`. */
export function difference(table: MemoryTable, rows: readonly Change[]): Change[] {
  reserve(CHANGE_BYTES * (2 * table.distinct + rows.length));
  return consolidate(negated(table.entries()).concat(rows));
}

export function negated(changes: readonly Change[]): Change[] {
  return changes.map(({ row, weight }) => ({ row, weight: -weight }));
}

/** The number of rows that are added or deleted. */
export function countRows(changes: readonly Change[]): number {
  let rows = 0;
  for (const { weight } of changes) rows += Math.abs(weight);
  return rows;
}
