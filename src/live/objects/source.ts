import { parseTypeName } from "../../connectors/kit/type-names.js";
import { messageOf } from "../../protocol/errors.js";
import type { SourceListing } from "../../protocol/live.js";
import { wireTypeOf } from "../../protocol/sql-types.js";
import { RowReader } from "../ingest/row-reader.js";
import { folded, repeatedName, schemaError, sqlName } from "../names.js";
import { type SourceDefinition, writeInstant } from "../storage/records.js";
import { ExpiryQueue } from "../tables/expiry-queue.js";
import { columnListing, MemoryTable } from "../tables/table.js";
import type { Pipeline } from "../transactions/pipeline.js";
import type { Transaction } from "../transactions/transaction.js";
import { type Int, subtract } from "../values/int.js";
import { MAX_DURATION_S, writeDuration } from "./duration.js";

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
  #expiry: ExpiryQueue | undefined;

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
  onWrite(txn: Transaction): void {
    const { table } = this;
    if (!table.time) return;
    let latest: Int | undefined;
    for (const { row, weight } of txn.changesOf(table)) {
      if (weight < 0) {
        this.#expiry?.noteDeleted(row);
        continue;
      }
      const time = row[table.time.column] as Int;
      if (latest === undefined || time > latest) latest = time;
      this.#expiry?.add(row);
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
      const needed = dependent.retainFrom?.(table);
      if (needed !== undefined && needed < horizon) horizon = needed;
    }
    this.#expiry ??= new ExpiryQueue(table, table.time.column);
    for (const row of this.#expiry.popBefore(horizon)) txn.change(table, row, -table.weightOf(row));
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

const MAX_COLUMNS = 1000;
const COLUMN_NAME = /^[^\p{Cc}\p{Surrogate}]{1,200}$/u;

/** A source as a client asked for it: nothing in it has been checked. Durations are in seconds. */
export interface SourceRequest {
  readonly name: string;
  readonly columns: readonly Readonly<{ name: string; type: string; nullable?: boolean | undefined }>[];
  readonly primaryKey?: readonly string[] | undefined;
  readonly watermark?: Readonly<{ column: string; delay?: number | undefined }> | undefined;
  readonly retention?: number | undefined;
}

/** Validates a request, and normalizes its names and types. */
export function defineSource(request: SourceRequest): SourceDefinition {
  const { name } = request;
  const refuse = (problem: string) => schemaError(name, `${name}: ${problem}`);
  const given = request.columns;
  if (given.length === 0 || given.length > MAX_COLUMNS) throw refuse(`a source has 1 to ${MAX_COLUMNS} columns`);
  if (!given.every((column) => COLUMN_NAME.test(column.name))) {
    throw refuse("a column's name has 1 to 200 characters, with no control character among them");
  }
  const twice = repeatedName(given.map((column) => column.name));
  if (twice) throw refuse(`two columns are named "${twice}", and names ignore case`);
  const columnName = (wanted: string, role: string) => {
    const column = given.find((column) => folded(column.name) === folded(wanted));
    if (!column) throw refuse(`its ${role} names "${wanted}", which is not one of its columns`);
    return column.name;
  };
  const duration = (seconds: number, role: string) => {
    if (seconds >= 0 && seconds <= MAX_DURATION_S) return seconds;
    throw refuse(`its ${role} has to be from 0 seconds to 100 years`);
  };

  const primaryKey = (request.primaryKey ?? []).map((column) => columnName(column, "primary key"));
  if (repeatedName(primaryKey)) throw refuse("its primary key names a column twice");
  const watermark = request.watermark && {
    column: columnName(request.watermark.column, "watermark"),
    delay: duration(request.watermark.delay ?? 0, "watermark's delay"),
  };
  if (request.retention !== undefined && !watermark) {
    throw refuse("a retention is counted back from the watermark, so it needs WATERMARK FOR a column");
  }
  const columns = given.map(({ name, type: written, nullable = true }) => {
    let type: string;
    try {
      type = parseTypeName(written);
    } catch (error) {
      throw refuse(`column "${name}": ${messageOf(error)}`);
    }
    if (name === watermark?.column && wireTypeOf(type) !== "TIMESTAMP") {
      throw refuse(`its watermark's column has to be a TIMESTAMP, and "${name}" is ${type}`);
    }
    return { name, type, nullable: nullable && name !== watermark?.column && !primaryKey.includes(name) };
  });
  const retention = request.retention === undefined ? null : duration(request.retention, "retention");
  return { name, columns, primaryKey, watermark: watermark ?? null, retention };
}

export function sourceSql({ name, columns, primaryKey, watermark, retention }: SourceDefinition): string {
  const elements = columns.map(({ name, type, nullable }) => `${sqlName(name)} ${type}${nullable ? "" : " NOT NULL"}`);
  if (primaryKey.length > 0) elements.push(`PRIMARY KEY (${primaryKey.map(sqlName).join(", ")})`);
  if (watermark) {
    const column = sqlName(watermark.column);
    const delay = watermark.delay > 0 ? ` AS ${column} - INTERVAL '${writeDuration(watermark.delay)}'` : "";
    elements.push(`WATERMARK FOR ${column}${delay}`);
  }
  const options = retention === null ? "" : ` WITH (retention = '${writeDuration(retention)}')`;
  return `CREATE SOURCE ${sqlName(name)} (${elements.join(", ")})${options}`;
}
