import type { SourceListing } from "../protocol/live.js";
import { RowReader } from "./changes.js";
import { columnListing } from "./running.js";
import { sourceSql } from "./source-definition.js";
import { type SourceDefinition, writeInstant } from "./storage/records.js";
import { Ages } from "./tables/ages.js";
import { MemoryTable } from "./tables/table.js";
import type { Pipeline } from "./transactions/pipeline.js";
import type { Transaction } from "./transactions/transaction.js";
import { type Int, subtract } from "./values/int.js";

const micros = (seconds: number) => Math.round(seconds * 1e6);

/** A table that clients write to. */
export class Source {
  readonly kind = "source";
  readonly name: string;
  readonly definition: SourceDefinition;
  readonly table: MemoryTable;
  readonly reader: RowReader;
  /** The rows that were written and are not durable yet. */
  unsynced = 0;
  /** With a retention, its rows by their event time. */
  #ages: Ages | undefined;

  constructor(definition: SourceDefinition) {
    this.name = definition.name;
    this.definition = definition;
    this.table = new MemoryTable(definition);
    this.table.durable = true;
    const column = definition.columns.findIndex(({ name }) => name === definition.watermark?.column);
    if (column >= 0) this.table.time = { column, source: this.table };
    this.reader = new RowReader(this.table);
  }

  /** Moves the watermark along with the rows that `txn` adds, and notes them for the retention. */
  admit(txn: Transaction): void {
    const { table } = this;
    if (!table.time) return;
    let latest: Int | undefined;
    for (const { row, weight } of txn.changesOf(table)) {
      if (weight < 0) {
        this.#ages?.noteDeleted(row);
        continue;
      }
      const time = row[table.time.column] as Int;
      if (latest === undefined || time > latest) latest = time;
      this.#ages?.add(row);
    }
    if (latest !== undefined) txn.advance(table, subtract(latest, micros(this.definition.watermark?.delay ?? 0)));
  }

  /** Deletes the rows that are older than the retention, but for those that an open window still counts. */
  expire(txn: Transaction, pipeline: Pipeline): void {
    const { table } = this;
    const { retention } = this.definition;
    if (retention === null || !table.time || table.watermark === undefined) return;
    let horizon = subtract(table.watermark, micros(retention));
    for (const dependent of pipeline.dependents) {
      const needed = dependent.needs?.(table);
      if (needed !== undefined && needed < horizon) horizon = needed;
    }
    this.#ages ??= new Ages(table, table.time.column);
    for (const row of this.#ages.takeBefore(horizon)) txn.change(table, row, -table.weightOf(row));
  }

  listing(): SourceListing {
    const { name, columns, primaryKey, watermark, retention } = this.definition;
    return {
      name,
      columns: columns.map((column) => ({ ...columnListing(column), nullable: column.nullable })),
      primaryKey,
      watermarkColumn: watermark?.column ?? null,
      watermarkDelaySeconds: watermark?.delay ?? null,
      watermark: this.table.watermark === undefined ? null : writeInstant(this.table.watermark),
      retentionSeconds: retention,
      rows: this.table.size,
      sql: sourceSql(this.definition),
    };
  }
}
