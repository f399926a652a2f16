import type { Database } from "../../duckdb/database.js";
import { DuckDbError } from "../../duckdb/error.js";
import { quoteText } from "../../duckdb/quote.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ, wireTypeOf } from "../../protocol/sql-types.js";
import { typedNull } from "./bound-query.js";

const DECIMAL = /^([+-]?)(\d*)\.?(\d*)(?:e([+-]?\d{1,3}))?$/i;
const ISO_DURATION =
  /^([+-])?P(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)W)?(?:(-?\d+)D)?(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?$/;
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const INSTANT = /^(\d{4}-\d\d-\d\d)(?:[T ]((?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6})?)Z?)?$/;
const DURATION_UNITS = ["years", "months", "weeks", "days", "hours", "minutes", "seconds"];

const cast = (text: string, type: SqlType) => `CAST(${quoteText(text)} AS ${type})`;

/** The SQL constant for a parameter's value. No value is rounded or wrapped to fit: that is an error. */
export async function parameterSql(
  { name, type }: Readonly<{ name: string; type: SqlType | undefined }>,
  value: unknown,
  binder: Database,
  signal: AbortSignal,
): Promise<string> {
  if (value === undefined) throw new RpcError(ErrorCode.parameter, `the parameter ${name} has no value`);
  if (value === null) return typedNull(type);
  if (!type) return untyped(value);

  const conversionError = () =>
    new RpcError(
      ErrorCode.parameter,
      `the parameter ${name} takes ${type}, and ${stringifyJson(value).slice(0, 100)} is not one`,
    );
  const sql = typed(value, type);
  if (sql === undefined) throw conversionError();
  if (fitsWithoutCheck(value, type)) return sql;
  await binder.all(`SELECT ${sql} IS NULL`, { signal }).catch((error: unknown) => {
    throw error instanceof DuckDbError ? conversionError() : error;
  });
  return sql;
}

/** Whether a value that `typed` accepts is sure to fit, so that DuckDB need not check it. */
function fitsWithoutCheck(value: unknown, type: SqlType): boolean {
  if (type === "VARCHAR" || type === "BOOLEAN" || integerRange(type) || wireTypeOf(type) === "DECIMAL") return true;
  if (type === "DOUBLE") return typeof value === "number" && Number.isFinite(value);
  return typeof value === "string" && plainConstant(value, type) !== undefined;
}

/** A value that `parameterSql` accepted, as a plan spells a constant of `type`. Undefined where that takes DuckDB. */
export function constantOf(value: unknown, type: SqlType): string | undefined {
  if (value === null || typeof value === "object") return undefined;
  const text = String(value);
  if (type === "BOOLEAN") return text;
  if (type === "VARCHAR") return /\p{Surrogate}/u.test(text) ? undefined : text;
  if (integerRange(type)) return String(BigInt(text));
  const scale = decimalShape(type)?.scale;
  if (scale === undefined) return plainConstant(text, type);
  const [, sign, whole, fraction = "", own] =
    /^CAST\('(-?)\+?(\d+)\.(\d*?)0*' AS (.*)\)$/.exec(exactDecimal(text, type) ?? "") ?? [];
  if (own !== type) return undefined;
  return `${Number(text) === 0 ? "" : sign}${whole}${scale > 0 ? "." : ""}${fraction.padEnd(scale, "0")}`;
}

/** A UUID, a date or an instant as a plan spells it, if it is written in the usual way. */
function plainConstant(text: string, type: SqlType): string | undefined {
  if (type === "UUID") return UUID.test(text) ? text.toLowerCase() : undefined;
  const [, day, time] = INSTANT.exec(text) ?? [];
  // `Date` takes the 30th of February for a day in March.
  if (!day || day.startsWith("0000") || new Date(day).toJSON()?.slice(0, 10) !== day) return undefined;
  if (type === "DATE") return time ? undefined : day;
  if (type !== "TIMESTAMP" && type !== TIMESTAMPTZ) return undefined;
  const clock = time?.includes(".") ? time.replace(/\.?0*$/, "") : (time ?? "00:00:00");
  return `${day} ${clock}${type === TIMESTAMPTZ ? "+00" : ""}`;
}

/**
 * The SQL of a value with no declared type, as if it had been written in the query. Text stays a bare literal, which
 * DuckDB fits to its place.
 */
function untyped(value: unknown): string {
  if (typeof value === "string") return quoteText(value);
  if (typeof value === "boolean") return cast(String(value), "BOOLEAN");
  if (Array.isArray(value))
    return `[${value.map((element) => (element === null ? "NULL" : untyped(element))).join(", ")}]`;
  if (typeof value !== "number" && typeof value !== "bigint") return cast(stringifyJson(value), "JSON");
  const text = String(value);
  const integer = ["INTEGER", "BIGINT", "HUGEINT"].find((type) => fitsInteger(text, type));
  if (!integer && typeof value === "bigint") return cast(text, "BIGNUM");
  return integer ? cast(text, integer) : (exactDecimal(text) ?? cast(text, "DOUBLE"));
}

function typed(value: unknown, type: SqlType): string | undefined {
  const isNumber = typeof value === "number" || typeof value === "bigint";
  const text = typeof value === "string" ? value : undefined;
  const numeral = isNumber ? String(value) : text;
  switch (wireTypeOf(type)) {
    case "BOOLEAN":
      return typeof value === "boolean" ? cast(String(value), type) : undefined;
    case "INTEGER":
    case "BIGINT":
    case "ANYINT":
      return numeral !== undefined && fitsInteger(numeral, type) ? cast(numeral, type) : undefined;
    case "DECIMAL":
      // `price > :least` types :least as the price is, but 9.995 must not become 10.00.
      return numeral === undefined ? undefined : exactDecimal(numeral, type);
    case "DOUBLE":
      return numeral === undefined ? undefined : cast(numeral, type);
    case "JSON":
      return `CAST(${cast(stringifyJson(value), "JSON")} AS ${type})`;
    case "INTERVAL":
      return numeral === undefined ? undefined : cast(isNumber ? `${numeral} seconds` : intervalText(numeral), type);
    case "TIMESTAMP":
      // A cast straight to TIMESTAMP would drop an offset.
      return text === undefined ? undefined : `CAST(${cast(text, TIMESTAMPTZ)} AS ${type})`;
    case "BLOB":
      return text === undefined ? undefined : `from_base64(${quoteText(text)})`;
    default:
      return text === undefined ? undefined : cast(text, type);
  }
}

function fitsInteger(text: string, type: SqlType): boolean {
  const range = integerRange(type);
  return /^-?\d+$/.test(text) && (!range || (range[0] <= BigInt(text) && BigInt(text) <= range[1]));
}

/** The number as `preferred` if that holds it, and otherwise as a DECIMAL with just the digits that it needs. */
function exactDecimal(text: string, preferred = "DECIMAL(0,0)"): string | undefined {
  const [, sign, before = "", after = "", exponent = "0"] = DECIMAL.exec(text) ?? [];
  if (before + after === "") return undefined;
  const point = before.length + Number(exponent);
  const digits = "0".repeat(Math.max(0, -point)) + (before + after).padEnd(point, "0");
  const whole = digits.slice(0, Math.max(0, point)).replace(/^0+/, "");
  const fraction = digits.slice(Math.max(0, point)).replace(/0+$/, "");
  const [width = 0, scale = 0] = preferred.match(/\d+/g)?.map(Number) ?? [];
  if (whole.length + fraction.length > 38) return undefined;
  const fits = width > 0 && fraction.length <= scale && whole.length <= width - scale;
  const own = `DECIMAL(${Math.min(38, Math.max(1, whole.length) + fraction.length)},${fraction.length})`;
  return cast(`${sign}${whole || "0"}.${fraction || "0"}`, fits ? preferred : own);
}

/** DuckDB reads `1 day`, but not ISO 8601's `P1D`. */
function intervalText(text: string): string {
  const [, sign, ...amounts] = ISO_DURATION.exec(text) ?? [];
  const parts = amounts.flatMap((amount, at) => (amount ? [`${amount} ${DURATION_UNITS[at]}`] : []));
  return parts.length === 0 ? text : `${parts.join(" ")}${sign === "-" ? " ago" : ""}`;
}
