import { parse } from "lossless-json";
import { messageOf } from "../../../protocol/errors.js";
import { excerpt, UnreadableFile } from "../file-table.js";
import { MAX_RECORD_LENGTH } from "../text/records.js";

/** A number as it was written. */
export class JsonNumber {
  constructor(readonly text: string) {}
}

export type Json = null | boolean | string | JsonNumber | Json[] | { [key: string]: Json };

const MAX_DEPTH = 200;
/** Python writes these words for doubles that are not finite. */
const STRING_OR_SPECIAL = /"[^"\\]*(?:\\.[^"\\]*)*"|NaN|-?Infinity/g;

export function isObject(value: Json): value is { [key: string]: Json } {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof JsonNumber);
}

export function printJson(value: Json): string {
  if (value instanceof JsonNumber) return value.text;
  if (Array.isArray(value)) return `[${value.map(printJson).join(",")}]`;
  if (!isObject(value)) return JSON.stringify(value);
  return `{${Object.entries(value)
    .map(([key, member]) => `${JSON.stringify(key)}:${printJson(member)}`)
    .join(",")}}`;
}

/**
 * Finds the records in JSON text that is fed in pieces, so that only one is in memory at a time. They are the elements
 * of one array, or else values that follow each other.
 */
export class JsonSplitter {
  #outer: "start" | "values" | "element" | "comma" | "closed";
  readonly #nullWords: readonly string[];
  #line = 1;
  #previous = "";
  /** The record that is being scanned. */
  #open: { line: number; text: string; depth: number; inString: boolean; escaped: boolean } | undefined;

  /** `isSequence` says that an array at the start is a record. `nulls` may list `NaN` and the infinities. */
  constructor(isSequence: boolean, nulls: readonly string[]) {
    this.#outer = isSequence ? "values" : "start";
    this.#nullWords = nulls.filter((text) => /^(?:NaN|-?Infinity)$/.test(text));
  }

  *split(piece: string): Generator<{ line: number; value: Json }> {
    let from = 0;
    for (let at = 0; at < piece.length; at++) {
      const char = piece[at] as string;
      // A number or a word ends only with the character after it.
      if (this.#open?.depth === 0 && !this.#open.inString && /[\s,\]]/.test(char))
        yield this.#close(piece.slice(from, at));
      if (char === "\r" || (char === "\n" && this.#previous !== "\r")) this.#line++;
      this.#previous = char;
      if (!this.#open) {
        if (!this.#startsRecord(char)) continue;
        this.#open = { line: this.#line, text: "", depth: 0, inString: false, escaped: false };
        from = at;
      }
      const open = this.#open;
      let ends = false;
      if (open.escaped) open.escaped = false;
      else if (char === '"') {
        open.inString = !open.inString;
        ends = !open.inString;
      } else if (open.inString) open.escaped = char === "\\";
      else if (char === "{" || char === "[") open.depth++;
      else if (char === "}" || char === "]") ends = open.depth-- > 0;
      if (open.depth > MAX_DEPTH)
        throw new UnreadableFile(`a record is nested more than ${MAX_DEPTH} deep`, `line ${open.line}`);
      if (ends && open.depth === 0) yield this.#close(piece.slice(from, at + 1));
    }
    if (!this.#open) return;
    this.#open.text += piece.slice(from);
    if (this.#open.text.length > MAX_RECORD_LENGTH)
      throw new UnreadableFile("a record is longer than 64 MB", `line ${this.#open.line}`);
  }

  *end(): Generator<{ line: number; value: Json }> {
    if (this.#outer === "start") throw new UnreadableFile("it holds nothing but spaces");
    if (this.#open?.depth === 0 && !this.#open.inString && this.#outer === "values") yield this.#close("");
    if (this.#open || this.#outer === "element" || this.#outer === "comma") {
      throw new UnreadableFile(
        "the JSON is never closed; the file may be cut short",
        `line ${this.#open?.line ?? this.#line}`,
      );
    }
  }

  /** Takes a character between records. A comma after the last record is let pass. */
  #startsRecord(char: string): boolean {
    const outer = this.#outer;
    if (char === " " || char === "\n" || char === "\r" || char === "\t") return false;
    if (outer === "start") this.#outer = char === "[" ? "element" : "values";
    if (outer === "start" || outer === "values") return this.#outer === "values";
    if (char === "]" && outer !== "closed") this.#outer = "closed";
    else if (char === "," && outer === "comma") this.#outer = "element";
    else if (outer === "element") this.#outer = "comma";
    else {
      const expected = outer === "comma" ? "a comma" : "the end of the file after the array";
      throw new UnreadableFile(`invalid JSON: expected ${expected}, but found ${excerpt(char)}`, `line ${this.#line}`);
    }
    return this.#outer === "comma";
  }

  #close(last: string): { line: number; value: Json } {
    const { line = 0, text: first = "" } = this.#open ?? {};
    const asNull = (token: string) => (this.#nullWords.includes(token) ? "null" : token);
    const text = this.#nullWords.length > 0 ? (first + last).replace(STRING_OR_SPECIAL, asNull) : first + last;
    this.#open = undefined;
    // The parser would make this key the object's prototype.
    if (/"__proto__"\s*:/.test(text)) throw new UnreadableFile('the key "__proto__" cannot be read', `line ${line}`);
    try {
      return { line, value: parse(text, null, (digits) => new JsonNumber(digits)) as Json };
    } catch (error) {
      const position = Number(/at position (\d+)/.exec(messageOf(error))?.[1] ?? 0);
      const [special] =
        /^-?(?:NaN|Infinity)/.exec(text.slice(text[position - 1] === "-" ? position - 1 : position)) ?? [];
      const cause = special
        ? `JSON has no ${special}; to read it as NULL, set "nulls" to ["${special}"]`
        : messageOf(error).replace(/ at position \d+/, "");
      const below = text.slice(0, position).split("\n").length - 1;
      throw new UnreadableFile(
        `invalid JSON near ${excerpt(text.slice(Math.max(0, position - 20), position + 20))}: ${cause}`,
        `line ${line + below}`,
      );
    }
  }
}
