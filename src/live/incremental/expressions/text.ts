import type { Int } from "../../values/index.js";
import { EvaluationError } from "../dataflow.js";
import {
  type Functions,
  type Implementation,
  joinTexts,
  reserveCharacters,
  splitText,
  withSignature,
} from "./function.js";

const NOT_ASCII = /[\u0080-\uffff]/;
const SURROGATE = /[\ud800-\udfff]/;
/** The letters that Unicode gave a case after version 15.1, which DuckDB has. */
const NEWER_LETTER = /[\u1c89\ua7cb-\ua7cf\ua7d2\ua7d4\ua7da-\ua7dc\u{10d50}-\u{10d85}\u{16ea0}-\u{16ed3}]/u;
const ONE = "VARCHAR";
const TWO = "VARCHAR,VARCHAR";

/** SQL counts code points. */
const characters = (text: string) => (SURROGATE.test(text) ? [...reserveCharacters(text)] : text);

function slice(text: string, start: number, end?: number): string {
  const part = characters(text).slice(start, end);
  return typeof part === "string" ? part : part.join("");
}

/** DuckDB maps one character to one, whatever its neighbours. `special` has those that JavaScript makes several of. */
function caseMapper(convert: (text: string) => string, special: (char: string) => string): (text: string) => string {
  const ofCharacter = (char: string) => {
    const converted = convert(char);
    if (NEWER_LETTER.test(char + converted)) return char;
    return [...converted].length === 1 ? converted : special(char);
  };
  return (text) => (NOT_ASCII.test(text) ? Array.from(reserveCharacters(text), ofCharacter).join("") : convert(text));
}

const lower = caseMapper(
  (text) => text.toLowerCase(),
  () => "i",
);
const upper = caseMapper(
  (text) => text.toUpperCase(),
  (char) => {
    const code = char.charCodeAt(0);
    // Greek letters with an iota beneath.
    if (code >= 0x1f80 && code <= 0x1faf) return String.fromCharCode(code | 8);
    if (code === 0x1fb3 || code === 0x1fc3 || code === 0x1ff3) return String.fromCharCode(code + 9);
    return char === "ß" ? "ẞ" : char;
  },
);

function checkedCount(count: Int): number {
  if (count >= 2 ** 32 || count < -(2 ** 32)) throw new EvaluationError(`${count} is out of range for a substring`);
  return Number(count);
}

/** A negative `from` counts from the end, and a negative `count` takes what is before it. */
function substring(text: string, from: Int, count: Int = 2 ** 32 - 1): string {
  const { length } = characters(text);
  const [offset, wanted] = [checkedCount(from), checkedCount(count)];
  const start = offset < 0 ? length + offset : offset - 1;
  return slice(text, Math.max(0, Math.min(start, start + wanted)), Math.max(0, start, start + wanted));
}

function trimmer(start: boolean, end: boolean): Functions[string] {
  const trim = (text: string, unwanted?: string) => {
    const isUnwanted = (char: string) => (unwanted === undefined ? /\p{Zs}/u.test(char) : unwanted.includes(char));
    const chars = characters(text);
    let [from, to] = [0, chars.length];
    while (start && from < to && isUnwanted(chars[from] as string)) from++;
    while (end && from < to && isUnwanted(chars[to - 1] as string)) to--;
    return slice(text, from, to);
  };
  return ({ types }) => (types.every((type) => type === ONE) ? trim : undefined);
}

/** Tests a text against a pattern, which is compiled again only when it differs from the last. */
export function likeTest(backslashQuotes: boolean, wanted: boolean, fold: (text: string) => string = String) {
  let last = { pattern: "", matches: likeMatcher("", backslashQuotes) };
  return (text: string, pattern: string) => {
    if (pattern !== last.pattern) last = { pattern, matches: likeMatcher(fold(pattern), backslashQuotes) };
    return last.matches(fold(text)) === wanted;
  };
}

function like(fold: (text: string) => string, wanted: boolean): Functions[string] {
  return (call) => binary(likeTest(false, wanted, fold))(call);
}

const unary = (implementation: Implementation) => withSignature(ONE, implementation);
const binary = (implementation: Implementation) => withSignature(TWO, implementation);
const aliased = (names: string, definition: Functions[string]): Functions =>
  Object.fromEntries(names.split(" ").map((name) => [name, definition]));

const length = (text: string) => characters(text).length;
const startsWith = (text: string, part: string) => text.startsWith(part);
const endsWith = (text: string, part: string) => text.endsWith(part);
const left = (text: string, count: Int) => slice(text, 0, count < 0 ? Number(count) : checkedCount(count));
const right = (text: string, count: Int) => (count === 0 ? "" : slice(text, -Number(count)));
const replace = (text: string, part: string, other: string) =>
  part === "" ? text : joinTexts(splitText(text, part), other);
const substr: Functions[string] = (call) =>
  withSignature("VARCHAR,BIGINT", substring)(call) ?? withSignature("VARCHAR,BIGINT,BIGINT", substring)(call);

function position(text: string, part: string): number {
  const at = text.indexOf(part);
  return at < 0 ? 0 : length(text.slice(0, at)) + 1;
}

export const TEXT: Functions = {
  "||": binary((a: string, b: string) => a + b),
  ...aliased("lower lcase", unary(lower)),
  ...aliased("upper ucase", unary(upper)),
  ...aliased("length len char_length character_length", unary(length)),
  strlen: unary((text: string) => Buffer.byteLength(text)),
  ...aliased("substr substring", substr),
  left: withSignature("VARCHAR,BIGINT", left),
  right: withSignature("VARCHAR,BIGINT", right),
  trim: trimmer(true, true),
  ltrim: trimmer(true, false),
  rtrim: trimmer(false, true),
  replace: withSignature(`${TWO},${ONE}`, replace),
  contains: binary((text: string, part: string) => text.includes(part)),
  ...aliased("prefix starts_with ^@", binary(startsWith)),
  ...aliased("suffix ends_with", binary(endsWith)),
  ...aliased("instr strpos position", binary(position)),
  "~~": like(String, true),
  "!~~": like(String, false),
  "~~*": like(lower, true),
  "!~~*": like(lower, false),
};

const ANY_TEXT = -1;
const ANY_CHARACTER = -2;
const LAST_BACKSLASH = -3;

const widthOf = (codePoint: number) => (codePoint > 0xffff ? 2 : 1);

/** Tests text against a LIKE pattern. A regular expression could take exponential time over one with many `%`. */
export function likeMatcher(pattern: string, backslashQuotes: boolean): (text: string) => boolean {
  const steps = (reserveCharacters(pattern).match(backslashQuotes ? /\\?./gsu : /./gsu) ?? []).map((piece) => {
    if (piece === "%" || piece === "_") return piece === "%" ? ANY_TEXT : ANY_CHARACTER;
    return piece.codePointAt(backslashQuotes && piece.startsWith("\\") ? 1 : 0) ?? LAST_BACKSLASH;
  });
  return (text) => {
    let step = 0;
    // Only the latest % ever needs to take more.
    let retryStep = -1;
    let retryAt = 0;
    for (let at = 0; at < text.length; ) {
      const found = text.codePointAt(at) as number;
      const wanted = steps[step++];
      if (wanted === LAST_BACKSLASH) throw new EvaluationError("a LIKE pattern cannot end with its escape character");
      if (wanted === ANY_TEXT) {
        if (step === steps.length) return true;
        retryStep = step;
        retryAt = at;
      } else if (wanted === ANY_CHARACTER || wanted === found) at += widthOf(found);
      else if (retryStep < 0) return false;
      else {
        retryAt += widthOf(text.codePointAt(retryAt) as number);
        at = retryAt;
        step = retryStep;
      }
    }
    while (steps[step] === ANY_TEXT) step++;
    return step === steps.length;
  };
}
