// JavaScript values become the text of a `columns` batch. Equal values get equal text, and nothing is rounded.
// Only a time loses digits: those past the microsecond are cut off.

import {
  readDate,
  readDecimal,
  readScaled,
  readTime,
  readTimestamp,
  showValue,
  writeDate,
  writeScaled,
  writeSqlTimestamp,
  writeTime,
} from "../../protocol/records/exact.js";
import { temporal } from "../../protocol/records/field.js";
import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import type { Column } from "../contract.js";

/** Converts a value that is not null to text. Undefined if the value does not fit the type. */
type Writer = (value: unknown) => string | undefined;

const isPlain = (value: object) => [Object.prototype, null].includes(Object.getPrototypeOf(value));

/** The digits of a number from lossless-json or `JSON.rawJSON`. Parsed data with the same members is not one. */
function losslessText(value: unknown): string | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if ((JSON as { isRawJSON?(value: unknown): boolean }).isRawJSON?.(value))
    return (value as { rawJSON: string }).rawJSON;
  return "isLosslessNumber" in value && !isPlain(value) ? String(value) : undefined;
}

/** A whole `number` beyond 2^53 has probably lost digits already, so it counts as no exact number. */
function numberText(value: unknown): string | undefined {
  if (typeof value === "number") return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? String(value) : undefined;
  return typeof value === "string" || typeof value === "bigint" ? String(value) : losslessText(value);
}

function integerWriter([min, max]: readonly [bigint, bigint]): Writer {
  const [low, high] = [Number(min), Number(max)];
  return (value) => {
    if (typeof value === "number" && Number.isSafeInteger(value)) {
      return value >= low && value <= high ? String(value) : undefined;
    }
    const whole = readScaled(numberText(value) ?? "", 0);
    return whole !== undefined && whole >= min && whole <= max ? String(whole) : undefined;
  };
}

function toDouble(value: unknown): number | undefined {
  if (typeof value === "number") return value;
  const text = numberText(value) ?? "";
  if (/^(NaN|-?Infinity)$/.test(text)) return Number(text);
  const double = /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i.test(text) ? Number(text) : Number.NaN;
  if (!Number.isFinite(double) || (double === 0 && readScaled(text, 0) !== 0n)) return undefined;
  // A fraction stands for its nearest double, but a whole number, such as an id, has to keep its digits.
  const whole = /^[-+]?\d+$/.test(text) ? BigInt(text) : undefined;
  return whole === undefined || whole === BigInt(double) || whole === readScaled(String(double), 0)
    ? double
    : undefined;
}

function floatWriter(round: (value: number) => number): Writer {
  return (value) => {
    const double = toDouble(value);
    if (double === undefined || (Number.isFinite(double) && !Number.isFinite(round(double)))) return undefined;
    return Number.isSafeInteger(double) && round(double) !== double ? undefined : String(double);
  };
}

export const truncateToMicros = (text: string) => text.replace(/(\.\d{6})\d+/, "$1");

const timeWriter: typeof temporal = (read, write) => temporal((text) => read(truncateToMicros(text)), write);

const DURATION =
  /^P(?=.)(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)W)?(?:(-?\d+)D)?(?:T(?=.)(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?$/;

function writeInterval(value: unknown): string | undefined {
  const match = typeof value === "string" ? DURATION.exec(truncateToMicros(value)) : null;
  const seconds = readScaled(match?.[7] ?? "0", 6);
  if (!match || seconds === undefined) return undefined;
  const part = (index: number) => BigInt(match[index] ?? 0);
  const micros = (part(5) * 60n + part(6)) * 60_000_000n + seconds;
  return `${part(1) * 12n + part(2)} months ${part(3) * 7n + part(4)} days ${micros} microseconds`;
}

/** Half of a surrogate pair has no spelling in UTF-8. */
const wellFormed = (text: string) => (/\p{Surrogate}/u.test(text) ? undefined : text);
const MAX_JSON_DEPTH = 200;

function joined(open: string, parts: readonly (string | undefined)[], close: string): string | undefined {
  return parts.includes(undefined) ? undefined : open + parts.join(",") + close;
}

function writeJson(value: unknown, depth = 0): string | undefined {
  if (value === null || value === undefined) return "null";
  if (typeof value === "string") return wellFormed(value) === undefined ? undefined : JSON.stringify(value);
  if (typeof value === "number") return Number.isFinite(value) ? String(value) : undefined;
  if (typeof value === "boolean" || typeof value === "bigint") return String(value);
  if (typeof value !== "object" || depth > MAX_JSON_DEPTH) return undefined;
  const digits = losslessText(value);
  if (digits !== undefined) return digits;
  const inner = (item: unknown) => writeJson(item, depth + 1);
  if (Array.isArray(value)) return joined("[", Array.from(value, inner), "]");
  if (value instanceof Uint8Array) return `"${Buffer.from(value).toString("base64")}"`;
  if (value instanceof Date && Number.isNaN(value.getTime())) return undefined;
  if ("toJSON" in value && typeof value.toJSON === "function") return inner(value.toJSON());
  // A Map, a Set or a promise has no members of its own, and would pass for an empty object.
  if (Object.prototype.toString.call(value) !== "[object Object]") return undefined;
  const members = Object.entries(value).filter(([, item]) => item !== undefined);
  const parts = members.map(([key, item]) => {
    const [name, text] = [inner(key), inner(item)];
    return name && text && `${name}:${text}`;
  });
  return joined("{", parts, "}");
}

function listWriter(element: SqlType): Writer {
  const write = writerOf(element);
  // Other elements go as JSON strings, since a JSON number would be read as a double.
  const bare = element === "JSON" || element.endsWith("[]");
  const item = (value: unknown) => {
    if (value === null || value === undefined) return "null";
    const text = write(value);
    return bare || text === undefined ? text : JSON.stringify(text);
  };
  return (value) => (Array.isArray(value) ? joined("[", Array.from(value, item), "]") : undefined);
}

const BOOLEANS = new Map([
  ["true", "true"],
  ["1", "true"],
  ["false", "false"],
  ["0", "false"],
]);

const WRITERS: Readonly<Record<SqlType, Writer>> = {
  BOOLEAN: (value) => (typeof value === "boolean" ? String(value) : BOOLEANS.get(numberText(value) ?? "")),
  VARCHAR: (value) =>
    typeof value === "string" ? wellFormed(value) : typeof value === "boolean" ? String(value) : numberText(value),
  DOUBLE: floatWriter((value) => value),
  FLOAT: floatWriter(Math.fround),
  BLOB: (value) => (value instanceof Uint8Array ? Buffer.from(value).toString("hex") : undefined),
  UUID: (value) =>
    typeof value === "string" && /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(value)
      ? value.toLowerCase()
      : undefined,
  JSON: (value) => writeJson(value),
  DATE: timeWriter(readDate, writeDate),
  TIME: timeWriter(readTime, writeTime),
  TIMESTAMP: timeWriter(readTimestamp, writeSqlTimestamp),
  [TIMESTAMPTZ]: timeWriter(readTimestamp, (micros) => `${writeSqlTimestamp(micros)}+00`),
  INTERVAL: writeInterval,
};

export function writerOf(type: SqlType): Writer {
  if (type.endsWith("[]")) return listWriter(type.slice(0, -2));
  const range = integerRange(type);
  if (range) return integerWriter(range);
  const shape = decimalShape(type);
  if (shape) {
    return (value) => {
      const scaled = readDecimal(numberText(value) ?? "", shape.width, shape.scale);
      return scaled === undefined ? undefined : writeScaled(scaled, shape.scale);
    };
  }
  const writer = WRITERS[type];
  if (!writer) throw new TypeError(`JavaScript values cannot be converted to ${type}`);
  return writer;
}

function hintFor(value: unknown, type: SqlType): string | undefined {
  const exact = integerRange(type) || decimalShape(type) || type === "VARCHAR";
  if (exact && Number.isInteger(value) && !Number.isSafeInteger(value)) {
    return "a number this large may have lost digits: give a bigint or text";
  }
  return /^(DATE|TIME|INTERVAL)[^[]*$/.test(type) ? "it takes ISO 8601 text" : undefined;
}

export interface CellColumn extends Pick<Column, "name" | "type"> {
  /** The setting that lets a value be read which does not fit, for the error to name. */
  readonly advice?: string | undefined;
}

/** Converts the values of one column. Null and undefined are NULL; a value that does not fit throws, naming both. */
export function cellWriter(table: string, column: CellColumn): (value: unknown) => string | null {
  const write = writerOf(column.type);
  return (value) => {
    if (value === null || value === undefined) return null;
    const text = write(value);
    if (text !== undefined) return text;
    const shown = losslessText(value) ?? showValue(value);
    const hints = [hintFor(value, column.type), column.advice].filter(Boolean).join("; ");
    throw new Error(
      `column "${column.name}" of table "${table}": ${shown} does not fit ${column.type}${hints && ` (${hints})`}`,
    );
  };
}
