import { sql } from "kysely";
import { type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import {
  ANY_VALUE,
  CONVERSION_ERROR_END,
  CONVERSION_ERROR_START,
  type ColumnMapping,
  conversionErrorText,
  plainTerm,
  type Sql,
  type Term,
} from "../database/sql/dialect.js";
import { SORTED_BYTES, timeAsNumber } from "./dialect.js";
import type { MysqlSettings } from "./settings.js";

const INTEGERS: ReadonlyMap<string, SqlType> = new Map([
  ["tinyint", "TINYINT"],
  ["smallint", "SMALLINT"],
  ["mediumint", "INTEGER"],
  ["int", "INTEGER"],
  ["bigint", "BIGINT"],
]);
const INSTANTS: ReadonlyMap<string, SqlType> = new Map([
  ["date", "DATE"],
  ["datetime", "TIMESTAMP"],
  ["timestamp", TIMESTAMPTZ],
]);

/** A column of which only the values that pass `fits` can be read. An overflow's error quotes its expression. */
function guarded(type: SqlType, label: string, fits: (column: Sql) => Sql, advice?: string): ColumnMapping {
  const message = sql.lit(CONVERSION_ERROR_START + conversionErrorText(label, type, advice) + CONVERSION_ERROR_END);
  const term = (column: Sql): Term => ({
    sql: sql`(CASE WHEN ${fits(column)} THEN ${column} WHEN exp(999 + length(concat(${message}, ${column}))) THEN NULL END)`,
    bare: { sql: column, equality: "wider", order: "wider", family: ANY_VALUE },
  });
  return { type, term };
}

/** `declared` is as SHOW COLUMNS prints it, such as `decimal(10,2) unsigned`. */
export function mappingOf(declared: string, collation: string, label: string, settings: MysqlSettings): ColumnMapping {
  const [, name = "", size = "", fraction = "0"] = /^(\w+)(?:\((\d+)(?:,(\d+))?\))?/.exec(declared) ?? [];
  if (declared === "tinyint(1)" && settings.tinyIntAsBoolean)
    return guarded("BOOLEAN", label, (column) => sql`${column} IN (0, 1)`, "see the setting tinyIntAsBoolean");
  const integer = INTEGERS.get(name);
  if (integer) return { type: declared.includes("unsigned") ? `U${integer}` : integer, term: plainTerm };
  const instant = INSTANTS.get(name);
  if (instant) return instantOf(instant, label, settings);
  const computed = (type: SqlType, write: (column: Sql) => Sql): ColumnMapping => ({
    type,
    term: (column) => ({ sql: write(column) }),
  });

  switch (name) {
    case "decimal":
      return decimalOf(Number(size), Number(fraction), label, settings);
    case "double":
    case "float":
      // A FLOAT is printed with six digits, and a DOUBLE(M,D) is compared only as far as D.
      if (declared === "double") return { type: "DOUBLE", term: plainTerm };
      return computed(name.toUpperCase(), (column) => sql`(${column} * 1e0)`);
    case "year":
      return computed("SMALLINT", (column) => sql`CAST(${column} AS SIGNED)`);
    case "bit":
      return computed(size === "1" ? "BOOLEAN" : "UBIGINT", (column) => sql`CAST(${column} AS UNSIGNED)`);
    case "time":
      return timeOf(Number(size), label);
    case "json":
      return { type: "JSON", term: (column) => ({ sql: column, opaque: "MySQL compares JSON in its own way" }) };
    case "uuid":
      return { type: "UUID", term: uuidTerm };
    default:
      if (collation || name.startsWith("inet")) return textOf(name, Number(size), collation);
      if (!name.endsWith("binary")) return { type: "BLOB", term: blobTerm };
      return { type: "BLOB", term: (column) => ({ ...plainTerm(column), long: Number(size) > SORTED_BYTES - 4 }) };
  }
}

function blobTerm(column: Sql): Term {
  return { sql: sql`CAST(${column} AS BINARY)`, output: column, long: true };
}

const asBytes = (column: Sql) => sql`CAST(CONVERT(${column} USING utf8mb4) AS BINARY)`;

/** MariaDB orders UUIDs by their last group first, so they are compared as text. */
function uuidTerm(column: Sql): Term {
  return {
    sql: asBytes(column),
    output: column,
    bare: { sql: column, equality: "wider", family: "uuid", constant: sql.lit },
  };
}

/** As UTF-8 bytes, which no collation folds or pads. Every collation takes equal bytes for equal, so indexes still help. */
function textOf(name: string, length: number, collation: string): ColumnMapping {
  const [charset = ""] = collation.split("_");
  const isList = name === "enum" || name === "set";
  const long = name.endsWith("text") || name === "set" || 4 * length > SORTED_BYTES - 4;
  // A constant with a character that the column's set lacks would be an error.
  const constant = (value: string) =>
    charset === "utf8mb4" || (/^(utf8|latin1|ascii)/.test(charset) && /^\p{ASCII}*$/u.test(value))
      ? sql.lit(value)
      : sql`CONVERT(${sql.lit(value)} USING ${sql.id(charset)}) COLLATE ${sql.id(collation)}`;
  // In other sets, two different codes can stand for one character.
  const roundTrips = /^(utf|ucs2|latin1|ascii)/.test(charset);
  const term = (column: Sql): Term => ({
    sql: asBytes(column),
    output: column,
    long,
    bare: isList || !roundTrips ? undefined : { sql: column, equality: "wider", family: collation, constant },
  });
  return { type: "VARCHAR", term };
}

function decimalOf(width: number, fraction: number, label: string, { numericScale }: MysqlSettings): ColumnMapping {
  if (width <= 38) return { type: `DECIMAL(${width},${fraction})`, term: plainTerm };
  const scale = Math.min(fraction, Math.max(numericScale, 38 - (width - fraction)));
  const end = sql.raw(`1${"0".repeat(38 - scale)}`);
  const fits = (column: Sql) => sql`${column} = round(${column}, ${sql.lit(scale)}) AND abs(${column}) < ${end}`;
  const { type, term } = guarded(`DECIMAL(38,${scale})`, label, fits, "see the setting numericScale");
  return {
    type,
    term: (column) => ({ ...plainTerm(column), sql: sql`CAST(${term(column).sql} AS ${sql.raw(type)})` }),
  };
}

/** A constant beside the bare column has at least the column's `precision`, without which an IN list would miss it. */
function timeOf(precision: number, label: string): ColumnMapping {
  const { type, term } = guarded("TIME", label, (column) => sql`${column} BETWEEN TIME '00:00:00' AND TIME '24:00:00'`);
  const constant = (value: string) => {
    const [whole, fraction = ""] = value.split(".");
    const digits = fraction.replace(/0+$/, "").padEnd(precision, "0");
    return sql`TIME ${sql.lit(digits ? `${whole}.${digits}` : whole)}`;
  };
  return {
    type,
    term: (column) => ({
      sql: timeAsNumber(term(column).sql),
      output: term(column).sql,
      bare: { sql: column, equality: "wider", order: "wider", family: "time", constant },
    }),
  };
}

function instantOf(type: SqlType, label: string, { zeroDates }: MysqlSettings): ColumnMapping {
  const fits = (column: Sql) => sql`month(${column}) AND dayofmonth(${column})`;
  if (zeroDates === "error") return guarded(type, label, fits, "a zero date; see the setting zeroDates");
  return { type, term: (column) => ({ sql: sql`(CASE WHEN ${fits(column)} THEN ${column} END)`, notNull: false }) };
}
