import { parseTypeName } from "../connectors/kit/type-names.js";
import { quoteName } from "../duckdb/quote.js";
import { messageOf } from "../protocol/errors.js";
import { wireTypeOf } from "../protocol/sql-types.js";
import { folded } from "./names.js";
import { schemaError } from "./objects.js";
import { writeDuration } from "./statements/duration.js";
import type { SourceRequest } from "./statements/syntax.js";
import type { SourceDefinition } from "./storage/records.js";

const MAX_COLUMNS = 1000;
const MAX_DURATION_S = 100 * 366 * 86_400;
const COLUMN_NAME = /^[^\p{Cc}\p{Surrogate}]{1,200}$/u;
const KEYWORDS = /^(as|for|from|select|not|null|primary|true|false|default|unique|check|references)$/i;

/** Checks what a client asked for, and settles its names and types. */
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
  const spelled = (wanted: string, role: string) => {
    const column = given.find((column) => folded(column.name) === folded(wanted));
    if (!column) throw refuse(`its ${role} names "${wanted}", which is not one of its columns`);
    return column.name;
  };
  const duration = (seconds: number, role: string) => {
    if (seconds >= 0 && seconds <= MAX_DURATION_S) return seconds;
    throw refuse(`its ${role} has to be from 0 seconds to 100 years`);
  };

  const primaryKey = (request.primaryKey ?? []).map((column) => spelled(column, "primary key"));
  if (repeatedName(primaryKey)) throw refuse("its primary key names a column twice");
  const watermark = request.watermark && {
    column: spelled(request.watermark.column, "watermark"),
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

export function repeatedName(names: readonly string[]): string | undefined {
  const seen = new Set<string>();
  return names.find((name) => seen.size === seen.add(folded(name)).size);
}

/** In quotes only if our own statements need them. */
export function sqlName(name: string): string {
  return /^[a-z_]\w*$/i.test(name) && !KEYWORDS.test(name) ? name : quoteName(name);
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
