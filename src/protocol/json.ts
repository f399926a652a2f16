import { randomUUID } from "node:crypto";
import { stringify } from "lossless-json";

const LONG_INTEGER = /(?:^|[[,:])\s*-?\d{16,}\s*(?:[,\]}]|$)/;
const QUOTE_OR_NUMBER = /"|-?\d[\d.eE+-]*/g;
const LONG_DIGITS = /^-?[1-9]\d{15,}$/;
/** Beyond this an integer is no value of any type, and converting it would take long. It becomes a number. */
const MAX_DIGITS = 10_000;

/**
 * `JSON.parse`, except that an integer beyond ±(2^53-1) becomes a `bigint` and keeps its digits. Such integers are
 * passed through it as marked strings: lossless-json's parser takes 32 bytes of heap for each character of a string.
 */
export function parseJson(text: string): unknown {
  const plain: unknown = JSON.parse(text);
  if (!hasSixteenDigits(text) || !LONG_INTEGER.test(text)) return plain;
  const mark = randomUUID();
  let marked = "";
  let copied = 0;
  QUOTE_OR_NUMBER.lastIndex = 0;
  for (let match = QUOTE_OR_NUMBER.exec(text); match; match = QUOTE_OR_NUMBER.exec(text)) {
    const [found] = match;
    if (found === '"') QUOTE_OR_NUMBER.lastIndex = endOfString(text, match.index);
    if (found.length > MAX_DIGITS || !LONG_DIGITS.test(found) || Number.isSafeInteger(Number(found))) continue;
    marked += `${text.slice(copied, match.index)}"${mark}${found}"`;
    copied = match.index + found.length;
  }
  return copied === 0 ? plain : revived(JSON.parse(marked + text.slice(copied)), mark);
}

/** Looks at about one character in ten, where a regular expression would look at each. */
function hasSixteenDigits(text: string): boolean {
  for (let end = 15; end < text.length; ) {
    let at = end;
    while (at > end - 16 && (text.charCodeAt(at) - 48) >>> 0 <= 9) at--;
    if (at === end - 16) return true;
    end = at + 16;
  }
  return false;
}

/** The offset after the string that opens at `open`, in valid JSON. */
function endOfString(text: string, open: number): number {
  for (let quote = text.indexOf('"', open + 1); ; quote = text.indexOf('"', quote + 1)) {
    let backslashes = 0;
    while (text[quote - backslashes - 1] === "\\") backslashes++;
    if (backslashes % 2 === 0) return quote + 1;
  }
}

function revived(value: unknown, mark: string): unknown {
  if (typeof value === "string") return value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value;
  if (typeof value !== "object" || value === null) return value;
  const members = value as Record<string | number, unknown>;
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value))
    members[key] = revived(members[key], mark);
  return value;
}

/** `JSON.stringify`, except that a `bigint` is written as its digits. */
export function stringifyJson(value: unknown): string {
  const isPlain =
    typeof value === "number" || typeof value === "string" || typeof value === "boolean" || value === null;
  return isPlain ? JSON.stringify(value) : (stringify(value) ?? "null");
}

const [QUOTE, BACKSLASH, COMMA] = [0x22, 0x5c, 0x2c];

/** The text of each element of a well-formed JSON array. Parsing it would lose digits, and the spelling of JSON values. */
export function splitArray(array: string, onElement?: () => void): string[] {
  const elements: string[] = [];
  let start = 1;
  let depth = 0;
  for (let at = 1; at < array.length - 1; at++) {
    const code = array.charCodeAt(at);
    if (code === QUOTE) {
      for (at++; at < array.length && array.charCodeAt(at) !== QUOTE; at++) {
        if (array.charCodeAt(at) === BACKSLASH) at++;
      }
    } else if (code === 0x5b || code === 0x7b) depth++;
    else if (code === 0x5d || code === 0x7d) depth--;
    else if (code === COMMA && depth === 0) {
      onElement?.();
      elements.push(array.slice(start, at));
      start = at + 1;
    }
  }
  if (array.length > 2) elements.push(array.slice(start, -1));
  return elements;
}
