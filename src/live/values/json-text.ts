import { splitArray, stringifyJson } from "../../protocol/json.js";
import { reserve } from "../memory.js";

/** What one element or member takes as a string of its own, as a parsed container, and while it is being written. */
export const ELEMENT_BYTES = 40;
const CONTAINER_BYTES = 64;
const WRITTEN_MEMBER_BYTES = 200;
const PIECE_LENGTH = 1 << 16;
const [QUOTE, BACKSLASH, COMMA] = [0x22, 0x5c, 0x2c];

/** `splitArray`, within the live memory. */
export const elementsOf = (array: string) => splitArray(array, reserveElement);

const reserveElement = () => reserve(ELEMENT_BYTES);

/** As DuckDB writes it, which is with upper-case hex in an escape. */
export function quoteJson(text: string): string {
  const json = JSON.stringify(text);
  if (!json.includes("\\u00")) return json;
  // In place, since `replace` would hold an object for each escape.
  const bytes = Buffer.from(json);
  for (let at = bytes.indexOf(BACKSLASH); at >= 0; at = bytes.indexOf(BACKSLASH, at + 2)) {
    for (let digit = at + 2; bytes[at + 1] === 0x75 && digit < at + 6; digit++) {
      if ((bytes[digit] as number) >= 0x61) bytes[digit] = (bytes[digit] as number) - 0x20;
    }
  }
  return bytes.toString();
}

/** The length of `quoteJson(text)`, without making it. */
export function quotedLength(text: string): number {
  let length = 2;
  for (let at = 0; at < text.length; at += PIECE_LENGTH)
    length += JSON.stringify(text.slice(at, at + PIECE_LENGTH)).length - 2;
  return length;
}

/** Reserves what parsing `text` takes, by a parser that needs `characterBytes` for each character of a string. */
export function reserveParse(text: string, characterBytes = 2): void {
  let bytes = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      const start = at;
      for (at++; at < text.length && text.charCodeAt(at) !== QUOTE; at++) if (text.charCodeAt(at) === BACKSLASH) at++;
      bytes += characterBytes * (at - start);
    } else if (code === 0x5b || code === 0x7b) bytes += CONTAINER_BYTES;
    else if (code === COMMA || code === 0x0a) bytes += ELEMENT_BYTES / 2;
  }
  reserve(bytes);
}

/** `stringifyJson`, which holds every member's text apart until the whole is read. */
export function writeJson(value: unknown): string {
  reserve(WRITTEN_MEMBER_BYTES * countMembers(value));
  return stringifyJson(value);
}

function countMembers(value: unknown): number {
  if (typeof value !== "object" || value === null) return 1;
  let count = 1;
  for (const member of Array.isArray(value) ? value : Object.values(value)) count += countMembers(member);
  return count;
}

/** A copy that does not keep alive the longer text that it was cut from. */
export function detached(text: string): string {
  if (text.length < 13) return text;
  // Escapes could make a long text six times as long on its way, and a buffer lies outside the heap.
  return text.length < PIECE_LENGTH || /\p{Surrogate}/u.test(text)
    ? JSON.parse(JSON.stringify(text))
    : Buffer.from(text).toString();
}
