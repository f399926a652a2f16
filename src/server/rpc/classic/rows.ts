import { type JsonRows, rowsJson } from "../../../engine/rows.js";
import type { ResultColumn } from "../../../engine/statement.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { splitArray } from "../../../protocol/json.js";
import { type RawElements, type RawJson, rawArray } from "../../../protocol/messages.js";
import type { WireType } from "../../../protocol/types.js";

export const SQL_NULL = "*sqlnull*";

const TIME = /^"(\d+):(\d+):([\d.]+)(?:([+-])(\d\d)(?::?(\d\d))?(?::?(\d\d))?)?"$/;
const DAY_MICROS = 86_400_000_000n;
const DURATION = /^"P(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)D)?(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?"$/;
/** The seconds in each unit of `DURATION`. A month is 30 days, as it is when SQL compares intervals. */
const UNIT_SECONDS = [360n * 86_400n, 30n * 86_400n, 86_400n, 3600n, 60n, 1n];

const unquoted = (value: string) => (value.startsWith('"') ? value.slice(1, -1) : value);
const withPoint = (numeral: string) => (/[.e]/i.test(numeral) ? numeral : `${numeral}.0`);
const ifDate = (value: string) => (value.includes("infinity") ? undefined : value);

/** `amounts` end with the seconds. */
function microseconds(amounts: readonly (string | undefined)[]): bigint {
  const units = UNIT_SECONDS.slice(-amounts.length);
  const each = amounts.map((amount = "0", at) => {
    const [whole, fraction = ""] = amount.split(".");
    return BigInt(`${whole}${fraction.padEnd(6, "0").slice(0, 6)}`) * (units[at] ?? 0n);
  });
  return each.reduce((sum, micros) => sum + micros);
}

/** A time with a zone is given in UTC. Java has no 24:00. */
function timeOfDay(value: string, java: boolean): string | undefined {
  const [, hours, minutes, seconds, sign, ...zone] = TIME.exec(value) ?? [];
  if (seconds === undefined) return undefined;
  const local = microseconds([hours, minutes, seconds]);
  if (!sign) return java && local === DAY_MICROS ? undefined : String(local);
  return String((local + (sign === "-" ? 1n : -1n) * microseconds(zone) + DAY_MICROS) % DAY_MICROS);
}

function duration(value: string): string | undefined {
  const amounts = DURATION.exec(value)?.slice(1);
  return amounts && String(microseconds(amounts));
}

/** From a value's native JSON to its classic JSON. Undefined where Java could not read the value. */
const CONVERSIONS: Partial<Record<WireType, (value: string, java: boolean) => string | undefined>> = {
  BOOLEAN: (value) => (value === "true" ? "1" : "0"),
  BIGINT: unquoted,
  ANYINT: unquoted,
  DECIMAL: (value) => withPoint(unquoted(value)),
  DOUBLE: (value) => (value.startsWith('"') ? undefined : withPoint(value)),
  DATE: ifDate,
  TIMESTAMP: ifDate,
  TIME: timeOfDay,
  INTERVAL: duration,
  JSON: (value) => (/^[-\d]/.test(value) ? undefined : value),
};

/**
 * Respells rows without parsing their values, so every digit is kept. A value that would make Java disconnect is an
 * error for Java, and goes to the other clients as the native dialect writes it.
 */
export function classicRows(rows: JsonRows, columns: readonly ResultColumn[], java: boolean): RawJson | RawElements {
  if (!columns.some(({ type }) => CONVERSIONS[type])) return rowsJson(rows);
  const writers = columns.map(({ name, type }) => (value: string) => {
    const convert = CONVERSIONS[type];
    if (value === "null") return type === "JSON" ? `"${SQL_NULL}"` : value;
    const converted = convert ? convert(value, java) : value;
    if (converted !== undefined || !java) return converted ?? value;
    const problem = `the Java client cannot read the ${type} value ${value.slice(0, 50)} of the column ${name}`;
    throw new RpcError(ErrorCode.invalidQuery, `${problem}; cast the column to text`);
  });
  return rawArray(Array.from(rows, (row) => `[${splitArray(row).map((value, at) => writers[at]?.(value.trim()))}]`));
}
