import { parseJson } from "../../protocol/json.js";
import { decimalShape, integerRange, NUMERIC, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import { reserve } from "../memory.js";
import {
  DATE_RANGE,
  dayOf,
  isInfinite,
  parseInstant,
  parseTime,
  printDate,
  printInstant,
  printTime,
  TIMESTAMP_RANGE,
  timeOf,
} from "./calendar.js";
import { type Int, negate, powerOfTen, subtract, toInt } from "./int.js";
import { parseInterval, printIsoInterval, printSqlInterval } from "./intervals.js";
import { detached, quoteJson, reserveParse, writeJson } from "./json-text.js";
import { parseDouble, parseScaled, printDouble, printFloat, printScaled } from "./numbers.js";
import type { Value } from "./value.js";

/** How the values of a type, NULL apart, are read and written. A reader gives undefined for what does not fit. */
export interface Format<Stored extends Value = Value> {
  parse(text: string): Stored | undefined;
  /** Reads a JSON value. Without it, only a string fits, and is parsed. */
  accept?(value: unknown): Stored | undefined;
  /** Reads JSON text that `json` wrote. Without it, that is unquoted and parsed. */
  wire?(json: string): Stored | undefined;
  json(value: Stored): string;
  /** As a connector's batch has it. */
  text(value: Stored): string;
}

const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
const UUID = /^([\da-f]{8})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{12})$/;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** What `replace` holds for each match until its function has been called. */
const MATCH_BYTES = 60;

const same = (text: string) => text;
const quoted = (text: string) => `"${text}"`;
const isNumeral = (value: unknown) => ["string", "number", "bigint"].includes(typeof value);

/** The least and greatest `Int` of an integer or a decimal type. */
export function rangeOf(type: SqlType): readonly [Int, Int] | undefined {
  const range = integerRange(type);
  if (range) return [toInt(range[0]), toInt(range[1])];
  const shape = decimalShape(type);
  const max = shape && subtract(powerOfTen(shape.width), 1);
  return max === undefined ? undefined : [negate(max), max];
}

function exactFormat([min, max]: readonly [Int, Int], scale: number | undefined, padded: boolean): Format<Int> {
  const within = (value: Int | undefined) => (value !== undefined && value >= min && value <= max ? value : undefined);
  const parse = (text: string) => within(parseScaled(text.trim(), scale ?? 0));
  const text = (value: Int) => printScaled(value, scale ?? 0);
  return {
    parse,
    accept(value) {
      if (typeof value === "number" && !scale && Number.isSafeInteger(value)) return within(value + 0);
      // A larger number has lost digits on its way here.
      if (typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER) return undefined;
      return isNumeral(value) ? parse(String(value)) : undefined;
    },
    json(value) {
      if (scale === undefined && typeof value === "number") return String(value);
      return quoted(padded ? text(value) : text(value).replace(/\.?0+$/, ""));
    },
    text,
  };
}

function floatFormat(round: (value: number) => number, text: (value: number) => string): Format<number> {
  const fit = (value: number | undefined) =>
    value === undefined || Number.isFinite(value) !== Number.isFinite(round(value)) ? undefined : round(value) + 0;
  const parse = (written: string) => fit(parseDouble(written.trim()));
  return {
    parse,
    accept: (value) => (typeof value === "number" ? fit(value) : isNumeral(value) ? parse(String(value)) : undefined),
    json: (value) => (Number.isFinite(value) ? text(value) : quoted(String(value))),
    text,
  };
}

/** A number counts milliseconds since 1970, as `Date.now()` does. */
function instantFormat<Stored extends Int>(
  fit: (micros: Int) => Stored | undefined,
): Pick<Format<Stored>, "parse" | "accept"> {
  const checked = (micros: Int | undefined) => (micros === undefined ? undefined : fit(micros));
  const parse = (text: string) => checked(parseInstant(text.trim()));
  return {
    parse,
    accept(value) {
      if (typeof value === "string") return parse(value);
      return typeof value === "number" || value instanceof Date ? checked(parseScaled(String(+value), 3)) : undefined;
    },
  };
}

function timestampFormat(zone: string): Format<Int> {
  const [min, max] = TIMESTAMP_RANGE;
  const fits = (micros: Int) => typeof micros === "number" || (micros >= min && micros <= max);
  return {
    ...instantFormat((micros) => (fits(micros) ? micros : undefined)),
    json: (value) => quoted(printInstant(value, "iso", "Z")),
    text: (value) => printInstant(value, "sql", zone),
  };
}

const date: Format<number> = {
  ...instantFormat((micros) => {
    if (isInfinite(micros)) return micros;
    return timeOf(micros) === 0 && Math.abs(dayOf(micros)) <= DATE_RANGE[1] ? dayOf(micros) : undefined;
  }),
  json: (value) => quoted(printDate(value, "iso")),
  text: (value) => printDate(value, "sql"),
};

function parseBoolean(text: string): boolean | undefined {
  if (/^\s*(t|true|y|yes|1)\s*$/i.test(text)) return true;
  return /^\s*(f|false|n|no|0)\s*$/i.test(text) ? false : undefined;
}

const boolean: Format<boolean> = {
  parse: parseBoolean,
  accept: (value) => (typeof value === "boolean" ? value : isNumeral(value) ? parseBoolean(String(value)) : undefined),
  json: String,
  text: String,
};

const wellFormed = (text: string) => (LONE_SURROGATE.test(text) ? undefined : text);

const varchar: Format<string> = {
  parse: (text) => wellFormed(detached(text)),
  accept: (value) => (typeof value === "string" ? wellFormed(value) : undefined),
  wire: (json) => JSON.parse(json),
  json: quoteJson,
  text: same,
};

/** Base64, or hex after `\x` as PostgreSQL writes it. */
function parseBlob(text: string): string | undefined {
  if (text.startsWith("\\x"))
    return /^[\da-f]*$/i.test(text.slice(2)) && text.length % 2 === 0
      ? detached(text.slice(2).toLowerCase())
      : undefined;
  return BASE64.test(text) && text.length % 4 === 0 ? Buffer.from(text, "base64").toString("hex") : undefined;
}

const blob: Format<string> = {
  parse: parseBlob,
  accept(value) {
    if (value instanceof Uint8Array) return Buffer.from(value).toString("hex");
    return typeof value === "string" ? parseBlob(value) : undefined;
  },
  json: (value) => quoted(Buffer.from(value, "hex").toString("base64")),
  text: same,
};

/** The value of JSON text; undefined if it is not JSON. */
export function tryJson(text: string): unknown {
  reserveParse(text);
  try {
    return parseJson(text);
  } catch {
    return undefined;
  }
}

/** DuckDB refuses JSON with half a surrogate pair in it, which JavaScript writes as an escape. */
function checkedJson(text: string): string | undefined {
  if (!/\\ud[89a-f]/i.test(text)) return wellFormed(text);
  reserve(MATCH_BYTES * (text.length / 2));
  const unescaped = text.replace(/\\(?:u(....)|.)/g, (_, hex = "20") => String.fromCharCode(Number.parseInt(hex, 16)));
  return wellFormed(unescaped) && text;
}

const json: Format<string> = {
  parse: (text) => (tryJson(text) === undefined ? undefined : checkedJson(detached(text))),
  accept: (value) => checkedJson(writeJson(value)),
  wire: detached,
  json: (value) => value.replace(/[\n\r]/g, " "),
  text: same,
};

const FORMATS = new Map<SqlType, Format>([
  ["BOOLEAN", boolean],
  ["FLOAT", floatFormat(Math.fround, printFloat)],
  ["DOUBLE", floatFormat((value) => value, printDouble)],
  ["VARCHAR", varchar],
  ["BLOB", blob],
  ["JSON", json],
  ["UUID", { parse: (text) => UUID.exec(text.trim().toLowerCase())?.slice(1).join("-"), json: quoted, text: same }],
  ["DATE", date],
  [
    "TIME",
    { parse: (text) => parseTime(text.trim()), json: (value: number) => quoted(printTime(value)), text: printTime },
  ],
  ["TIMESTAMP", timestampFormat("")],
  [TIMESTAMPTZ, timestampFormat("+00")],
  [
    "INTERVAL",
    {
      parse: (text) => parseInterval(text.trim()),
      json: (value: string) => quoted(printIsoInterval(value)),
      text: printSqlInterval,
    },
  ],
]);

/** Undefined for a list, and for a type that is only carried as its JSON text. */
export function scalarFormat(type: SqlType): Format | undefined {
  const range = rangeOf(type);
  return range ? exactFormat(range, decimalShape(type)?.scale, type !== NUMERIC) : FORMATS.get(type);
}
