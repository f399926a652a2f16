import { sql } from "kysely";
import { NUMERIC_SCALE, type SqlType } from "../../protocol/sql-types.js";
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
import { output, SAME_TYPES } from "./dialect.js";
import type { PostgresSettings } from "./settings.js";

export interface PostgresType {
  readonly name: string;
  /** As in `atttypmod`. For `money`, its scale. */
  readonly modifier: number;
  readonly element: PostgresType | undefined;
  readonly dimensions: number;
}

export type NumericSettings = Pick<PostgresSettings, "numericScale" | "roundNumerics">;

interface ColumnContext extends NumericSettings {
  readonly label: string;
  /** An OID, or 0 for a type that has none. */
  readonly collation: string;
  /** The scale that suits this column's values, if it is a `numeric` with no declared size. */
  readonly chosenScale: number | undefined;
}

const DEFAULT_COLLATION = "100";
/** The places that a `numeric` of more than 38 digits keeps at least, unless `numericScale` is given. */
const WIDE_SCALE = 16;

function opaque(type: SqlType, write: (column: Sql) => Sql): ColumnMapping {
  return { type, term: (column) => ({ sql: write(column), opaque: `PostgreSQL compares ${type} in its own way` }) };
}

/** A text that fails the statement. Since it depends on `value`, it is not constant-folded. */
function fail(message: string, value: Sql): Sql {
  const text = sql`${sql.lit(`${CONVERSION_ERROR_START}${message}: `)} || left(${value}::text, 80) || ${sql.lit(CONVERSION_ERROR_END)}`;
  return sql`(${text})::numeric`;
}

export function mappingOf(type: PostgresType, context: ColumnContext): ColumnMapping {
  if (type.element) return arrayOf(type.element, type.dimensions, context);
  const same = SAME_TYPES.get(type.name);
  if (same) return { type: same, term: plainTerm };
  switch (type.name) {
    case "numeric":
      return numericOf(type.modifier, context);
    case "money":
      return { type: `DECIMAL(19,${type.modifier})`, term: (column) => ({ sql: sql`${column}::numeric` }) };
    case "oid":
      return { type: "BIGINT", term: (column) => ({ sql: sql`${column}::int8` }) };
    case "json":
    case "jsonb":
      return opaque("JSON", (column) => sql`${column}::text`);
    case "interval":
      return opaque("INTERVAL", intervalText);
    default:
      return { type: "VARCHAR", term: (column) => textOf(column, type.name, context.collation) };
  }
}

/** Text in the database's default collation, under which equality is always that of bytes. */
function textOf(column: Sql, name: string, collation: string): Term {
  const isText = name === "text" || name === "varchar";
  if (isText && collation === DEFAULT_COLLATION)
    return { sql: column, bare: { sql: column, equality: "exact", family: ANY_VALUE } };
  if (name === "enum") return { sql: sql`${column}::text` };
  if (!isText && name !== "bpchar" && name !== "citext") {
    // A cast to text is not always what the type prints, and IS NULL is true of a row of NULLs.
    return { sql: sql`(CASE WHEN num_nulls(${column}) = 0 THEN format('%s', ${column}) END COLLATE "default")` };
  }
  return {
    // The cast drops the padding of char(n).
    sql: sql`(${column}::text COLLATE "default")`,
    bare: { sql: column, equality: "wider", family: `${name} ${collation}` },
  };
}

export function isUnconstrained({ name, modifier }: PostgresType): boolean {
  return name === "numeric" && modifier < 0;
}

function numericOf(modifier: number, context: ColumnContext): ColumnMapping {
  const { label, numericScale, roundNumerics, chosenScale = NUMERIC_SCALE } = context;
  const precision = (modifier - 4) >> 16;
  // Eleven bits, with a sign.
  const declared = (((modifier - 4) & 0x7ff) ^ 0x400) - 0x400;
  const whole = Math.max(precision - declared, 0);
  const fraction = Math.max(declared, 0);
  if (modifier >= 0 && whole + fraction <= 38)
    return { type: `DECIMAL(${whole + fraction},${fraction})`, term: plainTerm };

  const scale =
    modifier < 0 ? (numericScale ?? chosenScale) : Math.min(fraction, Math.max(numericScale ?? WIDE_SCALE, 38 - whole));
  const type = `DECIMAL(38,${scale})`;
  const message = conversionErrorText(label, type, "see the settings numericScale and roundNumerics");
  const term = (column: Sql): Term => {
    const rounded = sql`round(${column}, ${sql.lit(scale)})`;
    const value = roundNumerics ? rounded : column;
    const misfits = sql`${value} <> ${rounded} OR abs(${value}) >= ${sql.raw(`1e${38 - scale}`)}`;
    return { ...plainTerm(value), sql: sql`(CASE WHEN ${misfits} THEN ${fail(message, column)} ELSE ${value} END)` };
  };
  return { type, term };
}

function intervalText(column: Sql): Sql {
  const part = (field: string) => sql`extract(${sql.raw(field)} FROM ${column})::int8`;
  const micros = sql`${part("hour")} * 3600000000 + ${part("minute")} * 60000000 + ${part("microseconds")}`;
  return sql`((${part("year")} * 12 + ${part("month")}) || ' months ' || ${part("day")} || ' days ' || (${micros}) || ' microseconds')`;
}

/** A list as JSON whose items are all text, since a JSON number would pass through a double. */
function arrayOf(element: PostgresType, dimensions: number, context: ColumnContext): ColumnMapping {
  const item = mappingOf(element, context);
  const printsAsRead = /^(bool|int[248]|float[48]|uuid|text|varchar|bpchar|enum)$/.test(element.name);
  if (element.element || item.type === "JSON" || (dimensions > 1 && !printsAsRead))
    return opaque("JSON", (column) => sql`to_json(${column})::text`);

  const type = item.type + "[]".repeat(dimensions);
  const term = item.term(sql.id("item"));
  const text = term.opaque ? term.sql : output(term.sql, item.type);
  return opaque(type, (column) => {
    // In the select list, unnest keeps a composite item whole.
    const items = printsAsRead
      ? sql`${column}::text[]`
      : sql`ARRAY(SELECT (${text})::text FROM (SELECT unnest(${column}) AS item) AS items)`;
    // PostgreSQL does not enforce the dimensions that a column declares.
    const misfit = sql`array_ndims(${column}) <> ${sql.lit(dimensions)} THEN ${fail(conversionErrorText(context.label, type), column)}::text`;
    return sql`(CASE WHEN ${misfit} WHEN ${column} IS NOT NULL THEN to_json(${items})::text END)`;
  });
}
