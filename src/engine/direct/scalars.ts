import { decimalShape, integerRange, NUMERIC, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";

/**
 * Writes the field `input[from..to)` of COPY text at `output[at]`, as the JSON that DuckDB would make of it, and
 * returns the offset after that. It knows only the usual spellings, and returns `UNSUPPORTED` for any other, valid or
 * not.
 */
export type FieldWriter = (input: Buffer, from: number, to: number, output: Buffer, at: number) => number;

export const UNSUPPORTED = -1;

/** What a writer may need of `output`: this much for each byte of the field, and this much besides. */
export const OUTPUT_BYTES = { perByte: 6, perField: 48 };

const code = (char: string) => char.charCodeAt(0);
const QUOTE = code('"');
const BACKSLASH = code("\\");
const MINUS = code("-");
const POINT = code(".");
const COLON = code(":");
const SPACE = code(" ");
const ZERO = code("0");
const DAYS = [0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];

const BOOLEANS = new Map(
  Object.entries({ t: "true", 1: "true", true: "true", f: "false", 0: "false", false: "false" }),
);
const NOT_FINITE = new Map(["NaN", "Infinity", "-Infinity"].map((name) => [name, `"${name}"`]));
const NUMERAL = /^-?\d+(\.\d+)?(e[-+]?\d+)?$/;
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const INTERVAL = /^(-?\d{1,9}) months (-?\d{1,9}) days (-?\d{1,15}) microseconds$/;
const UNESCAPES: Readonly<Record<string, string>> = { "\\": "\\", t: "\t", n: "\n", r: "\n" };
/** JSON that JavaScript takes and DuckDB may not: half of a surrogate pair, or a number beyond any double. */
const DOUBTFUL_JSON = /\\ud[89a-f]|\de\+?\d{3}|\d{200}/i;

/** The letters that follow a backslash in both COPY text and JSON. */
const SHARED_ESCAPES = new Uint8Array(256);
for (const letter of "\\tnrbf") SHARED_ESCAPES[code(letter)] = 1;
const CONTROLS: Readonly<Record<number, string>> = { [code("v")]: "\\u000B", [ZERO]: "\\u0000" };

/** Undefined for a type that only DuckDB can write. */
export function fieldWriter(type: SqlType): FieldWriter | undefined {
  const [range, shape] = [integerRange(type), decimalShape(type)];
  if (range) return integer(range[0], range[1]);
  if (shape) return decimal(shape.width - shape.scale, shape.scale, type !== NUMERIC);
  return WRITERS.get(type);
}

const WRITERS = new Map<SqlType, FieldWriter>([
  ["VARCHAR", text],
  ["DATE", date],
  ["TIME", time],
  ["TIMESTAMP", timestamp(false)],
  [TIMESTAMPTZ, timestamp(true)],
  ["BOOLEAN", respelled((field) => BOOLEANS.get(field))],
  ["DOUBLE", respelled((field) => NOT_FINITE.get(field) ?? double(field))],
  ["FLOAT", respelled((field) => NOT_FINITE.get(field) ?? float(field))],
  ["UUID", respelled((field) => (UUID.test(field) ? `"${field}"` : undefined))],
  ["BLOB", respelled(blob)],
  ["INTERVAL", respelled(interval)],
  ["JSON", respelled(json)],
]);

function respelled(spell: (field: string) => string | undefined): FieldWriter {
  return (input, from, to, output, at) => {
    const spelled = spell(input.toString("utf8", from, to));
    return spelled === undefined ? UNSUPPORTED : at + output.write(spelled, at);
  };
}

/** The offset of the first byte from `from` on that is no digit. A tab or a line's end follows every field. */
function skipDigits(input: Buffer, from: number): number {
  let at = from;
  while (((input[at] as number) - ZERO) >>> 0 <= 9) at++;
  return at;
}

/** For a few bytes, this is much quicker than `Buffer.copy`. */
function copy(input: Buffer, from: number, to: number, output: Buffer, at: number): number {
  for (let next = from; next < to; next++) output[at++] = input[next] as number;
  return at;
}

function integer(low: bigint, high: bigint): FieldWriter {
  const sureDigits = Math.min(15, String(high).length - 1);
  const signed = low < 0n;
  return (input, from, to, output, at) => {
    const first = input[from] === MINUS ? from + 1 : from;
    if (first === to || skipDigits(input, first) !== to || (input[first] === ZERO && to > from + 1)) return UNSUPPORTED;
    if (to - first <= sureDigits && (signed || first === from)) return copy(input, from, to, output, at);
    const digits = input.toString("latin1", from, to);
    if (digits.length > 40 || BigInt(digits) < low || BigInt(digits) > high) return UNSUPPORTED;
    return at + output.write(Number.isSafeInteger(Number(digits)) ? digits : `"${digits}"`, at);
  };
}

function decimal(wholeDigits: number, scale: number, padded: boolean): FieldWriter {
  return (input, from, to, output, at) => {
    const first = input[from] === MINUS ? from + 1 : from;
    const point = skipDigits(input, first);
    const places = point === to ? 0 : to - point - 1;
    if (point === first || places > scale) return UNSUPPORTED;
    if (point < to && (input[point] !== POINT || places === 0 || skipDigits(input, point + 1) !== to))
      return UNSUPPORTED;
    if (input[first] === ZERO ? point > first + 1 : point - first > wholeDigits) return UNSUPPORTED;
    if (first > from && input[first] === ZERO && Number(input.toString("latin1", from, to)) === 0) return UNSUPPORTED;
    output[at++] = QUOTE;
    at = copy(input, from, to, output, at);
    if (padded) {
      if (point === to && scale > 0) output[at++] = POINT;
      for (let place = places; place < scale; place++) output[at++] = ZERO;
    } else if (point < to) {
      while (output[at - 1] === ZERO) at--;
      if (output[at - 1] === POINT) at--;
    }
    output[at++] = QUOTE;
    return at;
  };
}

function text(input: Buffer, from: number, to: number, output: Buffer, at: number): number {
  output[at++] = QUOTE;
  for (let next = from; next < to; next++) {
    const byte = input[next] as number;
    if (byte > QUOTE ? byte !== BACKSLASH : byte >= SPACE && byte !== QUOTE) {
      output[at++] = byte;
      continue;
    }
    const letter = byte === BACKSLASH ? (input[++next] as number) : byte;
    if (byte === QUOTE || (byte === BACKSLASH && SHARED_ESCAPES[letter])) {
      output[at++] = BACKSLASH;
      output[at++] = letter;
    } else {
      const escaped = byte === BACKSLASH ? CONTROLS[letter] : control(byte);
      if (!escaped) return UNSUPPORTED;
      at += output.write(escaped, at);
    }
  }
  output[at++] = QUOTE;
  return at;
}

function control(byte: number): string | undefined {
  if (byte === 0 || byte === code("\r")) return undefined;
  if (byte === code("\b") || byte === code("\f")) return byte === code("\b") ? "\\b" : "\\f";
  return `\\u${byte.toString(16).toUpperCase().padStart(4, "0")}`;
}

/** The number that two digits spell, or one that is out of every range. */
function pair(input: Buffer, at: number): number {
  const tens = (input[at] as number) - ZERO;
  const ones = (input[at + 1] as number) - ZERO;
  return tens >>> 0 <= 9 && ones >>> 0 <= 9 ? tens * 10 + ones : 10_000;
}

/** Whether the ten bytes are a day of the years 1 to 9999. */
function isDay(input: Buffer, from: number): boolean {
  const year = pair(input, from) * 100 + pair(input, from + 2);
  const month = pair(input, from + 5);
  const day = pair(input, from + 8);
  if (input[from + 4] !== MINUS || input[from + 7] !== MINUS || year < 1 || year > 9999 || month > 12) return false;
  if (month === 2 && day === 29) return year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
  return day >= 1 && day <= (DAYS[month] as number);
}

/** Where a time of day ends without the zeros after its fraction, or `UNSUPPORTED`. */
function endOfTime(input: Buffer, from: number, to: number): number {
  const point = from + 8;
  if (to < point || input[from + 2] !== COLON || input[from + 5] !== COLON) return UNSUPPORTED;
  if (pair(input, from) > 23 || pair(input, from + 3) > 59 || pair(input, from + 6) > 59) return UNSUPPORTED;
  if (to === point) return to;
  if (input[point] !== POINT || to === point + 1 || to > point + 7 || skipDigits(input, point + 1) !== to)
    return UNSUPPORTED;
  let end = to;
  while (input[end - 1] === ZERO) end--;
  return end === point + 1 ? point : end;
}

function quoted(input: Buffer, from: number, to: number, output: Buffer, at: number): number {
  output[at] = QUOTE;
  const end = copy(input, from, to, output, at + 1);
  output[end] = QUOTE;
  return end + 1;
}

function date(input: Buffer, from: number, to: number, output: Buffer, at: number): number {
  return to - from === 10 && isDay(input, from) ? quoted(input, from, to, output, at) : UNSUPPORTED;
}

function time(input: Buffer, from: number, to: number, output: Buffer, at: number): number {
  const end = endOfTime(input, from, to);
  return end === UNSUPPORTED ? UNSUPPORTED : quoted(input, from, end, output, at);
}

function timestamp(zoned: boolean): FieldWriter {
  const [plus, t, z] = [code("+"), code("T"), code("Z")];
  return (input, from, to, output, at) => {
    if (to - from < 19 || input[from + 10] !== SPACE || !isDay(input, from)) return UNSUPPORTED;
    const saysUtc = zoned && input[to - 3] === plus && pair(input, to - 2) === 0;
    const end = endOfTime(input, from + 11, saysUtc ? to - 3 : to);
    if (end === UNSUPPORTED) return UNSUPPORTED;
    const next = quoted(input, from, end, output, at);
    output[at + 11] = t;
    output[next - 1] = z;
    output[next] = QUOTE;
    return next + 1;
  };
}

function double(field: string): string | undefined {
  return NUMERAL.test(field) ? printNumber(Number(field)) : undefined;
}

/** The number as DuckDB prints it. Very large and very small ones, which it prints differently, are left to it. */
function printNumber(number: number): string | undefined {
  const size = Math.abs(number);
  if (size >= 1e15 || size < 1e-300) return Object.is(number, 0) ? "0.0" : undefined;
  if (size < 1e-4) return number.toExponential().replace(/-(\d)$/, "-0$1");
  return Number.isInteger(number) ? `${number}.0` : String(number);
}

/** Prints a FLOAT with the fewest digits that give the same FLOAT again. */
function float(field: string): string | undefined {
  const value = NUMERAL.test(field) ? Math.fround(Number(field)) : Number.NaN;
  if (Number(field) === 0) return double(field);
  // Beyond these, going through a double can round a text to the wrong FLOAT.
  if (!(Math.abs(value) >= 1e-10 && Math.abs(value) < 1e7) || field.length > 24) return undefined;
  for (let digits = 6; digits <= 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) !== value) continue;
    const isTie = short !== value && Number(value.toPrecision(digits + 1)) === value;
    return isTie ? undefined : printNumber(short);
  }
  return undefined;
}

function blob(field: string): string | undefined {
  const bytes = Buffer.from(field, "hex");
  return bytes.length * 2 === field.length && !/[^\da-f]/i.test(field) ? `"${bytes.toString("base64")}"` : undefined;
}

function interval(field: string): string | undefined {
  const [months, days, micros] = INTERVAL.exec(field)?.slice(1).map(Number) ?? [];
  if (months === undefined || days === undefined || micros === undefined) return undefined;
  const part = (amount: number, mark: string) => (amount === 0 ? "" : `${amount}${mark}`);
  const whole = (amount: number, unit: number) => (amount - (amount % unit)) / unit;
  const hours = part(whole(micros, 3_600_000_000), "H");
  const minutes = part(whole(micros % 3_600_000_000, 60_000_000), "M");
  const clock = hours + minutes + part((micros % 60_000_000) / 1_000_000, "S");
  const all = part(whole(months, 12), "Y") + part(months % 12, "M") + part(days, "D") + (clock && `T${clock}`);
  return `"P${all || "T0S"}"`;
}

/** The text passes as it is, with a blank for each line break. */
function json(field: string): string | undefined {
  // Any other escape is of a character that JSON cannot hold bare, as it cannot hold a zero byte.
  const written = field.replace(/\\(.?)/gs, (_, letter: string) => UNESCAPES[letter] ?? "\0");
  if (DOUBTFUL_JSON.test(written) || field.includes("\r")) return undefined;
  try {
    JSON.parse(written);
  } catch {
    return undefined;
  }
  return written.replaceAll("\n", " ");
}
