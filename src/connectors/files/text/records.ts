import { excerpt, UnreadableFile } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import { familyOfText } from "../typing/value-formats.js";

/** A record of delimited text or a row of a sheet. A blank line has no cells, whereas `""` is one empty cell. */
export interface Row {
  /** Where it starts, from 1. */
  readonly line: number;
  readonly cells: readonly string[];
  /** The record as it was written, if it has quotes. */
  readonly quoted?: string | undefined;
  /** Why a cell has no value. It fails the read unless the row is left out. */
  readonly fault?: UnreadableFile | undefined;
}

export type Quoting = Partial<Pick<ReadOptions, "quote" | "escape">>;

export const cellOf = (row: Row, at: number) => row.cells[at]?.trim() ?? "";
/** The positions of the cells that are not empty. */
export const filledIn = (row: Row) => row.cells.flatMap((_, at) => (cellOf(row, at) ? [at] : []));
export const filledCells = (row: Row) => filledIn(row).map((at) => cellOf(row, at));
/** A row as a message shows it. */
export const shown = (row: Row) => excerpt(filledCells(row).join(", "));

export function isEmptyRow(row: Row): boolean {
  return row.cells.every((cell) => cell.trim() === "");
}

/** The first records of `text` that are not empty, up to any fault. */
export function trySplit(
  text: string,
  splitter: RecordSplitter,
  last: boolean,
  count = Number.POSITIVE_INFINITY,
): Row[] {
  const rows: Row[] = [];
  try {
    for (const row of splitter.split(text, last)) if (!isEmptyRow(row) && rows.push(row) === count) break;
  } catch {
    // The wrong delimiter trips over quotes. With the right one, the real read reports the fault.
  }
  return rows;
}

export const QUOTE = 34;
export const LF = 10;
export const CR = 13;
const QUOTES = { double: QUOTE, single: 39, none: -1 };
const BACKSLASH = 92;

export const IF_QUOTES_ARE_TEXT = 'if its quotes are ordinary characters, set "quote" to "none"';

/**
 * Splits delimited text, fed in pieces, as DuckDB's strict reader does. Besides, it takes any mix of line ends, rows of
 * any length and spaces around quotes. The parsers on npm either refuse a quote inside a bare field (`5" nail`) or
 * accept one after a closing quote, which merges two rows when a quote is missing.
 */
export class RecordSplitter {
  readonly #delimiter: number;
  readonly #quotedEmpty: string;
  readonly #quote: number;
  readonly #backslash: boolean;
  readonly #quoting: Quoting | undefined;
  #rest = "";
  #line = 1;

  /**
   * `quotedEmpty` is the cell that `""` gives, for a caller that tells it from a bare empty field. A caller that has no
   * `quoting` settings gets RFC 4180, and errors that name none.
   */
  constructor(delimiter: string, quotedEmpty = "", quoting?: Quoting) {
    this.#quoting = quoting;
    this.#quote = QUOTES[quoting?.quote ?? "double"];
    this.#backslash = quoting?.escape === "backslash";
    this.#quotedEmpty = quotedEmpty;
    this.#delimiter = delimiter.charCodeAt(0);
  }

  /** Yields the records that are complete. `last` says that the text ends here. */
  *split(piece: string, last: boolean): Generator<Row> {
    const text = this.#rest + piece;
    let at = 0;
    while (at < text.length) {
      const record = this.#record(text, at, last);
      if (!record) break;
      if (record.lines > 1) this.#checkJoined(record.quoted ?? "", record.cells.length, record.lines);
      yield { line: this.#line, cells: record.cells, quoted: record.quoted };
      this.#line += record.lines;
      at = record.end;
    }
    this.#rest = text.slice(at);
    if (this.#rest.length > MAX_RECORD_LENGTH)
      throw this.#error("a record is longer than 64 MB, so a quote may be left open");
  }

  #record(text: string, start: number, last: boolean) {
    const delimiter = this.#delimiter;
    const cells: string[] = [];
    let lines = 1;
    let quoted = false;
    for (let at = start; ; at++) {
      const opening = this.#skipPadding(text, at);
      if (text.charCodeAt(opening) === this.#quote) {
        const quote = text.charAt(opening);
        const closing = this.#closingQuote(text, opening);
        if (closing < 0 && !last) return undefined;
        if (closing < 0) throw this.#error("a quote is never closed; the file may be cut short");
        const value = text.slice(opening + 1, closing);
        cells.push(this.#unescaped(value, quote) || this.#quotedEmpty);
        lines += countLines(value);
        quoted = true;
        at = this.#skipPadding(text, closing + 1);
      } else {
        const from = at;
        for (; at < text.length; at++) {
          const code = text.charCodeAt(at);
          if (code === delimiter || code === LF || code === CR) break;
        }
        cells.push(text.slice(from, at));
      }
      const next = text.charCodeAt(at);
      if (next === delimiter) continue;
      if (!last && at + (next === CR ? 1 : 0) >= text.length) return undefined;
      if (at < text.length && next !== LF && next !== CR) {
        throw this.#error(
          `text follows a closing quote in ${excerpt(text.slice(opening, at + 10))}; a quote inside quotes is written twice`,
          text.charCodeAt(at - 2) === BACKSLASH
            ? 'if a backslash stands for that, set "escape" to "backslash"'
            : undefined,
        );
      }
      const blank = !quoted && cells.length === 1 && cells[0]?.trim() === "";
      const end = at + (next === CR && text.charCodeAt(at + 1) === LF ? 2 : 1);
      return { cells: blank ? [] : cells, lines, end, quoted: quoted ? text.slice(start, at) : undefined };
    }
  }

  #checkJoined(record: string, fields: number, lines: number): void {
    if (!this.#quoting || this.#quoting.quote) return;
    if (!mayBeSeveralRows(record, String.fromCharCode(this.#delimiter), fields)) return;
    throw this.#error(
      `quotes join ${lines} lines that look like rows, in ${excerpt(record)}`,
      `${IF_QUOTES_ARE_TEXT}, or else to "double"`,
    );
  }

  /** -1 if the text has none. */
  #closingQuote(text: string, opening: number): number {
    const quote = text.charAt(opening);
    let at = text.indexOf(quote, opening + 1);
    while (at >= 0) {
      let run = at;
      while (this.#backslash && text.charCodeAt(run - 1) === BACKSLASH) run--;
      const isEscaped = (at - run) % 2 === 1;
      if (!isEscaped && text[at + 1] !== quote) break;
      at = text.indexOf(quote, at + (isEscaped ? 1 : 2));
    }
    return at;
  }

  #unescaped(value: string, quote: string): string {
    if (!this.#backslash) return value.replaceAll(quote + quote, quote);
    return value.replace(quote === '"' ? /\\[\\"]|""/g : /\\[\\']|''/g, (pair) => pair.charAt(1));
  }

  #skipPadding(text: string, from: number): number {
    let at = from;
    for (let code = text.charCodeAt(at); (code === 32 || code === 9) && code !== this.#delimiter; )
      code = text.charCodeAt(++at);
    return at;
  }

  #error(message: string, fix = IF_QUOTES_ARE_TEXT): UnreadableFile {
    return new UnreadableFile(this.#quoting ? `${message}; ${fix}` : message, `line ${this.#line}`);
  }
}

/** The longest line or record. An unclosed quote would otherwise draw the whole file into memory. */
export const MAX_RECORD_LENGTH = 64 << 20;

export function countLines(text: string): number {
  return text.match(/\r\n?|\n/g)?.length ?? 0;
}

/**
 * Whether a record that spans lines may be as many rows, which two quotes meant as text have joined: ditto marks, or
 * one that opens a title and one that stands for inches. `fields` is how many it has as a single record.
 */
export function mayBeSeveralRows(record: string, delimiter: string, fields: number): boolean {
  const lines = record.split(record.includes("\n") ? "\n" : "\r").filter((line) => line !== "" && line !== "\r");
  const width = countFields(lines[0] ?? "", delimiter);
  if (lines.length < 2 || width < fields || lines.some((line) => countFields(line, delimiter) !== width)) return false;
  const [first = [], ...others] = lines.map((line) => line.split(delimiter));

  if ([first, ...others].flat().every((cell) => !cell.includes('"') || cell.trim() === '"')) return true;
  // Besides ditto marks: prose has commas, but neither tabs nor a value of the column's kind at the same place in each line.
  if (delimiter === "\t" && first.length > 1) return true;
  // A space after the delimiter is prose too, as in `Via Roma, 5`.
  return first.some((cell, at) => {
    const family = familyOfText(cell.trim());
    const isValue = (text = "") => !text.startsWith(" ") && familyOfText(text.trim()) === family;
    return family && isValue(cell) && others.every((cells) => isValue(cells[at]));
  });
}

export function countFields(line: string, delimiter: string): number {
  let count = 1;
  for (let at = line.indexOf(delimiter); at >= 0; at = line.indexOf(delimiter, at + 1)) count++;
  return count;
}
