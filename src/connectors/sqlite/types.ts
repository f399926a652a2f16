import { sql } from "kysely";
import { decimalShape, type SqlType } from "../../protocol/sql-types.js";
import {
  ANY_VALUE,
  CONVERSION_ERROR_END,
  CONVERSION_ERROR_START,
  conversionErrorText,
  numeral,
  type Sql,
  type Term,
} from "../database/sql/dialect.js";

const DAY_MS = 86_400_000;

/** The type that a declaration stands for, or undefined if only the values can tell. */
export function declaredType(declaration: string, numericScale: number): SqlType | undefined {
  const declared = declaration.toUpperCase();
  const [, name = "", width, fraction = "0"] = /^(\w*)\s*(?:\(\s*(\d+)\s*(?:,\s*(\d+)\s*)?\))?/.exec(declared) ?? [];
  if (/^BOOL(EAN)?$/.test(name)) return "BOOLEAN";
  if (name === "DATE" || name === "TIME" || name === "JSON") return name;
  if (/^(DATETIME|TIMESTAMP)/.test(name)) return "TIMESTAMP";
  if (name === "DECIMAL" || name === "NUMERIC") {
    const fits = Number(width) >= 1 && Number(width) <= 38 && Number(fraction) <= Number(width);
    return fits ? `DECIMAL(${Number(width)},${Number(fraction)})` : `DECIMAL(38,${numericScale})`;
  }
  // The rest follow SQLite's rules of affinity, which would also take POINT and INTERVAL for integers.
  if (/INT(EGER|\d*)\b/.test(declared) && name !== "POINT") return "BIGINT";
  if (hasTextAffinity(declared) || name === "UUID") return "VARCHAR";
  if (declared.includes("BLOB")) return "BLOB";
  return /REAL|FLOA|DOUB/.test(declared) ? "DOUBLE" : undefined;
}

function hasTextAffinity(declaration: string): boolean {
  return /CHAR|CLOB|TEXT/i.test(declaration) && !/INT/i.test(declaration);
}

/** The type for values of these storage classes. */
export function inferredType(classes: readonly string[]): SqlType {
  const allAre = (...some: string[]) => classes.length > 0 && classes.every((each) => some.includes(each));
  return allAre("integer") ? "BIGINT" : allAre("integer", "real") ? "DOUBLE" : allAre("blob") ? "BLOB" : "VARCHAR";
}

interface ColumnContext {
  readonly label: string;
  readonly declaration: string;
  /** False if comparing the column would need a collation that only its own app has. */
  readonly comparable: boolean;
}

/** Any column can hold any value, so each is checked wherever it is used. A CASE also sheds the column's collation. */
export function termOf(column: Sql, type: SqlType, { label, declaration, comparable }: ColumnContext): Term {
  const start = sql.lit(`${CONVERSION_ERROR_START}${conversionErrorText(label, type)}: `);
  const shown = sql`iif(typeof(${column}) = 'blob', 'a BLOB', substr(${column}, 1, 80))`;
  const otherwise = sql`WHEN ${column} IS NOT NULL THEN json_extract('0', ${start} || ${shown} || ${sql.lit(CONVERSION_ERROR_END)})`;
  const stored = (storage: string) => sql`WHEN typeof(${column}) = ${sql.lit(storage)} THEN ${column}`;
  const guarded = (cases: Sql, order?: "wider"): Term => ({
    sql: sql`(CASE ${cases} ${otherwise} END)`,
    bare: comparable ? { sql: column, equality: "wider", order, family: ANY_VALUE } : undefined,
  });
  const opaque = `SQLite does not store ${type} in one form`;

  switch (type) {
    case "BIGINT":
      return guarded(
        sql`${stored("integer")} WHEN ${isWhole(column, "real")} THEN CAST(${column} AS INTEGER)`,
        "wider",
      );
    case "DOUBLE":
      return guarded(sql`${stored("real")} WHEN ${isWhole(column, "integer")} THEN CAST(${column} AS REAL)`, "wider");
    case "BLOB":
      return guarded(stored("blob"), "wider");
    case "BOOLEAN": {
      const word = sql`lower(${column})`;
      const cases = sql`WHEN ${word} IN ('1', 't', 'true') THEN 1 WHEN ${word} IN ('0', 'f', 'false') THEN 0`;
      return { sql: guarded(cases).sql };
    }
    case "VARCHAR":
      if (hasTextAffinity(declaration)) return guarded(stored("text"));
      return { sql: wholeText(column), opaque: "the column may hold numbers as well as text" };
    case "JSON":
      return { sql: wholeText(column), opaque };
    case "DATE":
    case "TIMESTAMP":
      return { sql: column, opaque, inexactRange: (low, high) => inexactDateRange(column, low, high) };
    default:
      return {
        sql: column,
        opaque,
        ...(decimalShape(type) && { inexactRange: (low, high) => inexactNumberRange(column, low, high) }),
      };
  }
}

/** The driver cuts text off at a zero byte, so such text travels as a BLOB. */
export function wholeText(value: Sql): Sql {
  return sql`iif(instr(${value}, char(0)), CAST(${value} AS BLOB), ${value})`;
}

/** A number that is the same as an integer and as a double. */
function isWhole(column: Sql, storage: string): Sql {
  const converted = sql`CAST(${column} AS ${sql.raw(storage === "real" ? "INTEGER" : "REAL")})`;
  return sql`typeof(${column}) = ${sql.lit(storage)} AND ${column} = ${converted}`;
}

/** Values that do not fit pass too, so that they are reported and not left out. */
function within(column: Sql, low: Sql | undefined, high: Sql | undefined, misfits: Sql): Sql | undefined {
  const bounds = [low && sql`${column} >= ${low}`, high && sql`${column} <= ${high}`].filter((bound) => !!bound);
  return bounds.length > 0 ? sql`(${sql.join(bounds, sql` AND `)} OR ${misfits})` : undefined;
}

/** A date range, widened for the time of day and for any time zone. */
function inexactDateRange(column: Sql, low: string | undefined, high: string | undefined): Sql | undefined {
  const day = (instant: string | undefined, shift: number) => {
    const text = new Date(Date.parse(instant?.slice(0, 10) ?? "") + shift * DAY_MS).toJSON();
    return /^\d{4}-/.test(text) ? sql.lit(text.slice(0, 10)) : undefined;
  };
  return within(column, day(low, -1), day(high, 2), sql`${column} NOT GLOB '[0-9][0-9][0-9][0-9]-*'`);
}

/** A numeric range, widened for a double's rounding. */
function inexactNumberRange(column: Sql, low: string | undefined, high: string | undefined): Sql | undefined {
  const bound = (value: string | undefined, side: number) =>
    value === undefined ? undefined : numeral(String(Number(value) + side * Math.abs(Number(value)) * 1e-13));
  return within(column, bound(low, -1), bound(high, 1), sql`${column} >= ''`);
}
