import type { WireType } from "./types.js";

/**
 * A type as DuckDB prints it: `BOOLEAN`, `TINYINT` to `HUGEINT` and their `U` forms, `DECIMAL(15,2)`, `FLOAT`,
 * `DOUBLE`, `VARCHAR`, `BLOB`, `UUID`, `JSON`, `DATE`, `TIME`, `TIMESTAMP`, `TIMESTAMP WITH TIME ZONE`, `INTERVAL`,
 * `INTEGER[]`, `STRUCT(a INTEGER)`. Never an alias such as `TEXT`, so types can be compared as strings.
 */
export type SqlType = string;

export const TIMESTAMPTZ: SqlType = "TIMESTAMP WITH TIME ZONE";

export const NUMERIC_SCALE = 21;
/**
 * What stands for PostgreSQL's `numeric` with no declared size. Its values have no scale of their own, so they are
 * written without trailing zeros. The scale holds the 20 places of `1 / 3.0`, and is one that schemas seldom declare.
 */
export const NUMERIC: SqlType = `DECIMAL(38,${NUMERIC_SCALE})`;

const signed = (bits: bigint) => [-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n] as const;
const unsigned = (bits: bigint) => [0n, 2n ** bits - 1n] as const;

const INTEGER_RANGES: ReadonlyMap<SqlType, readonly [bigint, bigint]> = new Map([
  ["TINYINT", signed(8n)],
  ["SMALLINT", signed(16n)],
  ["INTEGER", signed(32n)],
  ["BIGINT", signed(64n)],
  ["HUGEINT", signed(128n)],
  ["UTINYINT", unsigned(8n)],
  ["USMALLINT", unsigned(16n)],
  ["UINTEGER", unsigned(32n)],
  ["UBIGINT", unsigned(64n)],
  ["UHUGEINT", unsigned(128n)],
]);

/** The least and greatest value of an integer type; undefined for any other type. */
export function integerRange(type: SqlType): readonly [bigint, bigint] | undefined {
  return INTEGER_RANGES.get(type);
}

/** The digits of a decimal type, in all and after the point; undefined for any other type. */
export function decimalShape(type: SqlType): { readonly width: number; readonly scale: number } | undefined {
  const match = /^DECIMAL\((\d+),(\d+)\)$/.exec(type);
  return match ? { width: Number(match[1]), scale: Number(match[2]) } : undefined;
}

export function isFloat(type: SqlType): boolean {
  return type === "FLOAT" || type === "DOUBLE";
}

/** Lists, structs, maps and unions. */
export function isNested(type: SqlType): boolean {
  return type.endsWith("]") || /^(STRUCT|MAP|UNION)\b/.test(type);
}

/** Whether every value of `from` is the same value of `to`, so that the cast keeps equality and order. */
export function widens(from: SqlType, to: SqlType): boolean {
  if (from === to) return true;
  // The engine's zone is UTC, so these three are points on one line.
  if (to === TIMESTAMPTZ || to === "TIMESTAMP") return from === "DATE" || from === "TIMESTAMP" || from === TIMESTAMPTZ;
  if (to === "DOUBLE" && from === "FLOAT") return true;
  const target = decimalShape(to);
  const source = decimalShape(from);
  if (source)
    return !!target && target.scale >= source.scale && target.width - target.scale >= source.width - source.scale;
  const range = integerRange(from);
  if (!range) return false;
  const magnitude = target ? 10n ** BigInt(target.width - target.scale) - 1n : to === "DOUBLE" ? 2n ** 53n : undefined;
  const targetRange = magnitude === undefined ? integerRange(to) : ([-magnitude, magnitude] as const);
  return !!targetRange && targetRange[0] <= range[0] && range[1] <= targetRange[1];
}

export function wireTypeOf(type: SqlType): WireType {
  if (isNested(type) || type === "JSON" || type === "VARIANT") return "JSON";
  if (integerRange(type) || type === "BIGNUM") {
    return widens(type, "INTEGER") ? "INTEGER" : widens(type, "BIGINT") ? "BIGINT" : "ANYINT";
  }
  if (decimalShape(type)) return "DECIMAL";
  if (isFloat(type)) return "DOUBLE";
  if (type.startsWith("TIMESTAMP")) return "TIMESTAMP";
  if (type.startsWith("TIME")) return "TIME";
  return type === "BOOLEAN" || type === "DATE" || type === "INTERVAL" || type === "BLOB" ? type : "CASESENSITIVE";
}
