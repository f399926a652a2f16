import { ZONE_HOURS } from "../../duckdb/macros/time.js";
import { quoteText } from "../../duckdb/quote.js";
import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import type { Expression } from "./expressions.js";
import type { Context } from "./rule.js";

// Strings that PostgreSQL and DuckDB convert to a type in different ways, and their respelling for DuckDB.

const MAX_SCALAR_TEXT = 100;

const MONTHS =
  "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? sep(?:t|tember)? oct(?:ober)? nov(?:ember)? dec(?:ember)?".split(
    " ",
  );
const MONTH = `(?<month>${MONTHS.join("|")})`;
const DATES = [
  String.raw`(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)`,
  String.raw`(?<month>\d\d?)[-/.](?<day>\d\d?)[-/.](?<year>\d{4}|\d\d?)`,
  String.raw`(?<year>\d{4})\.(?<month>\d\d?)\.(?<day>\d\d?)`,
  String.raw`(?:[a-z]{3,9},? )?${MONTH}[- ](?<day>\d\d?),?[- ](?<year>\d{4})`,
  String.raw`(?:[a-z]{3,9},? )?(?<day>\d\d?)[- ]${MONTH},?[- ](?<year>\d{4})`,
  String.raw`(?<year>\d{4})-${MONTH}-(?<day>\d\d?)`,
].map((date) => new RegExp(`^${date}(?=$|[ T])`, "i"));

const RELATIVE_DATES: ReadonlyMap<string, string> = new Map([
  ["now", "now()"],
  ["today", "current_date"],
  ["tomorrow", "(current_date + 1)"],
  ["yesterday", "(current_date - 1)"],
]);

/** Minutes east of UTC, for a zone that is a fixed offset. As in POSIX, the `+` of `UTC+2` is west. */
export function zoneOffset(zone: string): number | undefined {
  const [, sign, hours, minutes = 0] = /^(?:[a-z]{3})?([-+]?)(\d\d?)(?::(\d\d))?$/i.exec(zone) ?? [];
  if (hours) return (sign === "-" ? 1 : -1) * (60 * Number(hours) + Number(minutes));
  const fixed = ZONE_HOURS.get(zone.toUpperCase());
  return fixed === undefined ? undefined : 60 * fixed;
}

const twoDigits = (value: number) => String(value).padStart(2, "0");

function isoTime(text: string): string {
  return text
    .replace(/\b(0?\d|1[0-2])(:\d\d(?::[\d.]+)?) ?([ap])m\b/i, (_, hour, rest, half) => {
      return twoDigits((Number(hour) % 12) + (/p/i.test(half) ? 12 : 0)) + rest;
    })
    .replace(/(?<=:\d\d)(\.\d{7,})/, (fraction) => {
      const rounded = Number(fraction).toFixed(6);
      return rounded.startsWith("0") ? rounded.slice(1) : fraction;
    });
}

function isoTimestamp(text: string): string {
  const date = DATES.find((pattern) => pattern.test(text));
  const { year = "", month = "", day = "" } = date?.exec(text)?.groups ?? {};
  const century = year.length > 2 ? "" : Number(year) < 70 ? "20" : "19";
  const monthNumber = Number(month) || MONTHS.findIndex((name) => new RegExp(`^${name}$`, "i").test(month)) + 1;
  const dated = date
    ? text.replace(date, `${century}${year.padStart(2, "0")}-${twoDigits(monthNumber)}-${twoDigits(Number(day))}`)
    : text;
  // DuckDB takes a zone only after the seconds.
  return isoTime(dated)
    .replace(/^(\S+)(.*) BC$/i, "$1 (BC)$2")
    .replace(/(?<=:\d\d ?[-+])\d$/, "0$&")
    .replace(
      /([ T]\d\d?:\d\d)(:[\d.]+)? ?([a-z]{3}[-+][\d:]+|[a-z][\w/]*|[-+][\d:]+)$/i,
      (whole, time, seconds, zone) => {
        const offset = /^[-+]/.test(zone) ? undefined : zoneOffset(zone);
        const clock = `${time}${seconds ?? ":00"}`;
        if (offset === undefined) return /^[-+]|^z$/i.test(zone) ? clock + zone : seconds ? whole : `${clock} ${zone}`;
        const minutes = Math.abs(offset);
        return `${clock}${offset < 0 ? "-" : "+"}${twoDigits(Math.floor(minutes / 60))}:${twoDigits(minutes % 60)}`;
      },
    );
}

const ISO_INTERVAL =
  /^P(?=.)(?:(-?[\d.]+)Y)?(?:(-?[\d.]+)M)?(?:(-?[\d.]+)W)?(?:(-?[\d.]+)D)?(?:T(?=.)(?:(-?[\d.]+)H)?(?:(-?[\d.]+)M)?(?:(-?[\d.]+)S)?)?$/;
const UNITS = ["years", "months", "weeks", "days", "hours", "minutes", "seconds"];

function spelledInterval(text: string): string {
  const amounts = ISO_INTERVAL.exec(text)?.slice(1);
  if (amounts) return amounts.flatMap((amount, at) => (amount ? `${amount} ${UNITS[at]}` : [])).join(" ");
  return text
    .replace(/(?<=^| )\+(?=\d)/g, "")
    .replace(/^(-?)(\d+)-(\d\d?)(?=$| )/, "$1$2 years $1$3 months")
    .replace(/(?<=^| )(-?\d+) (?=-?\d+:)/, "$1 days ");
}

export function arraySql(elements: ArrayLiteral): string {
  const element = (each: ArrayLiteral[number]) =>
    each === null ? "NULL" : typeof each === "string" ? quoteText(each) : arraySql(each);
  return `[${elements.map(element).join(", ")}]`;
}

function bytes(text: string): string | undefined {
  // One `\x41` is the same in both. DuckDB marks each byte, and PostgreSQL only the first.
  if (/^\\x(\s*[\da-f]{2})*$/i.test(text)) return `unhex('${text.slice(2).replace(/\s/g, "")}')`;
  if (!/[^\0-\x7f]|\\[\\0-3]/.test(text) || text.includes("\\x")) return undefined;
  const latin = Buffer.from(text).toString("latin1");
  const plain = latin.replace(/\\(\\|[0-3][0-7]{2})/g, (_, code) =>
    code === "\\" ? code : String.fromCharCode(Number.parseInt(code, 8)),
  );
  return `unhex('${Buffer.from(plain, "latin1").toString("hex")}')`;
}

/** A document as jsonb keeps it: the last of equal keys, shorter keys first, and one space after each mark. */
export function jsonbText(json: string): string {
  const write = (value: unknown): string => {
    if (Array.isArray(value)) return `[${value.map(write).join(", ")}]`;
    if (typeof value === "string") return value.startsWith("n") ? value.slice(1) : JSON.stringify(value.slice(1));
    if (typeof value !== "object" || value === null) return String(value);
    const members = Object.entries(value).map(([key, each]) => ({
      bytes: Buffer.from(key),
      text: `${write(key)}: ${write(each)}`,
    }));
    members.sort((a, b) => a.bytes.length - b.bytes.length || a.bytes.compare(b.bytes));
    return `{${members.map(({ text }) => text).join(", ")}}`;
  };
  // Numbers keep their digits as strings, which a first letter tells from the real ones.
  const tagged = json.replace(/"(?:[^"\\]+|\\.)*"|-?\d[-+.eE\d]*/g, (piece) =>
    piece.startsWith('"') ? `"s${piece.slice(1)}` : `"n${piece}"`,
  );
  return write(JSON.parse(tagged));
}

/** SQL for the value of `type` that PostgreSQL reads in `text`, or undefined if DuckDB needs no help. */
export function respell(text: string, type: SqlType): string | undefined {
  const cast = (value: string | undefined) => value && `CAST(${value} AS ${type})`;
  const changed = (spelling: string) => (spelling === text.trim() ? undefined : cast(quoteText(spelling)));
  if (type.endsWith("[]")) {
    const elements = readArray(text);
    return cast(elements && arraySql(elements));
  }
  if (type === "BLOB") return bytes(text);
  if (text.length > MAX_SCALAR_TEXT) return undefined;
  const word = text.trim().toLowerCase();
  switch (type) {
    case "BOOLEAN":
      if (/^(t|true|y|yes|1|f|false|n|no|0)$/i.test(text)) return undefined;
      return /^(t(r(ue?)?)?|y(es?)?|on|1)$/.test(word)
        ? "true"
        : /^(f(a(l(se?)?)?)?|no?|off?|0)$/.test(word)
          ? "false"
          : undefined;
    case "DATE":
    case "TIMESTAMP":
    case TIMESTAMPTZ:
      return cast(RELATIVE_DATES.get(word)) ?? changed(isoTimestamp(text.trim()));
    case "TIME":
      return changed(isoTime(text.trim()));
    case "INTERVAL":
      return changed(spelledInterval(text.trim()));
    default:
      return undefined;
  }
}

const RESPELLED_TYPES = ["VARCHAR[]", "BLOB", "BOOLEAN", "TIMESTAMP", "INTERVAL"];
const NUMBER = /^\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*$/i;

export const isNumeral = ({ kind, name }: Expression) =>
  kind === "string" && name.length <= MAX_SCALAR_TEXT && NUMBER.test(name);

/** A string that stands for a value of another type with no cast, as in `price < '1.54'`. */
export function coerce(string: Expression, context: Context): string | undefined {
  const text = string.name;
  const isNumber = isNumeral(string);
  if (!isNumber && !RESPELLED_TYPES.some((type) => respell(text, type))) return undefined;
  const type = context.targetOf(string);
  if (!type) return undefined;
  // DuckDB would round it to the other operand's digits.
  if (isNumber && decimalShape(type)) return `(${text.trim()})`;
  if (isNumber && integerRange(type) && !Number.isInteger(Number(text)))
    throw context.refuse(string, `${quoteText(text)} is not an integer; write ${text.trim()} without quotes`);
  return respell(text, type);
}

const ESCAPES: Readonly<Record<string, string>> = { b: "\b", f: "\f", n: "\n", r: "\r", t: "\t" };

/** The value of a string token. Undefined if it is not closed, or spells out bytes that are not ASCII. */
export function readString(token: string): string | undefined {
  if (token.startsWith("$")) {
    const tag = token.slice(0, token.indexOf("$", 1) + 1);
    return token.length >= 2 * tag.length && token.endsWith(tag) ? token.slice(tag.length, -tag.length) : undefined;
  }
  const body = token.slice(token.indexOf("'") + 1);
  const pieces = token.startsWith("'")
    ? /''?/g
    : /''?|\\(?:u[\dA-Fa-f]{4}|U[\dA-Fa-f]{8}|x[\dA-Fa-f]{1,2}|[0-7]{1,3}|.)/gs;
  let [isClosed, isText] = [false, true];
  const value = body.replace(pieces, (piece) => {
    if (piece.startsWith("'")) {
      isClosed = piece === "'";
      return piece.slice(1);
    }
    const mark = piece.charAt(1);
    const isOctal = /[0-7]/.test(mark);
    if (!isOctal && piece.length === 2) return ESCAPES[mark] ?? mark;
    const code = Number.parseInt(piece.slice(isOctal ? 1 : 2), isOctal ? 8 : 16);
    isText &&= code > 0 && code <= (/u/i.test(mark) ? 0x10ffff : 0x7f);
    return isText ? String.fromCodePoint(code) : "";
  });
  return isClosed && isText ? value : undefined;
}

export type ArrayLiteral = readonly (string | null | ArrayLiteral)[];

const MAX_DIMENSIONS = 6;

/** The elements of an array in PostgreSQL's spelling, such as `{a,"b c",NULL}`. Undefined for any other text. */
export function readArray(text: string): ArrayLiteral | undefined {
  if (!/^\s*\{/.test(text)) return undefined;
  const pieces = text.match(/[{},]|"[^"\\]*(?:\\.[^"\\]*)*"|(?:[^\s{},"\\]|\\.)(?:\s*(?:[^\s{},"\\]|\\.))*|\S/gs) ?? [];
  let at = 0;
  const read = (depth: number): ArrayLiteral[number] | undefined => {
    const piece = pieces[at++] ?? "}";
    if (/^[},"\\]$/.test(piece) || depth > MAX_DIMENSIONS) return undefined;
    if (piece !== "{") return /^null$/i.test(piece) ? null : piece.replace(/\\(.)|"/gs, "$1");
    const elements: ArrayLiteral[number][] = [];
    if (pieces[at] === "}") at++;
    else {
      do {
        const element = read(depth + 1);
        if (element === undefined) return undefined;
        elements.push(element);
      } while (pieces[at++] === ",");
    }
    return pieces[at - 1] === "}" ? elements : undefined;
  };
  const elements = read(0);
  return at === pieces.length && Array.isArray(elements) ? elements : undefined;
}
