import { stat } from "node:fs/promises";
import { quoteText } from "../../../duckdb/quote.js";
import type { ReadOptions } from "../settings.js";
import type { Normalization } from "../typing/cells.js";
import { wholeLines } from "./encoding.js";
import type { Layout } from "./layout.js";
import { CR, countFields, LF, mayBeSeveralRows, QUOTE, RecordSplitter, trySplit } from "./records.js";
import { findFooter, suspectedTotals, TAIL_ROWS } from "./totals.js";

const MAX_LINE_LENGTH = 2 << 20;
const TAIL_BYTES = 1 << 16;

export interface Direct extends Omit<Normalization, "unicode"> {
  /** A relation of `c0`, `c1`, ... as text. */
  readonly from: string;
  /** How many rows the relation must have. DuckDB can drop or merge rows without an error, so the caller compares. */
  readonly rows: number;
}

/**
 * A UTF-8 file with its header on line 1, as DuckDB reads it, which is several times as fast as our own reader.
 * Undefined if the file has something that DuckDB would silently read in another way than we do.
 */
export async function readDirectly(
  path: string,
  delimiter: string,
  layout: Layout,
  options: ReadOptions,
  signal: AbortSignal,
): Promise<Direct | undefined> {
  const width = layout.names.length;
  const space = delimiter === "\t" ? " " : " \\t";
  const [before, after] = [`[${delimiter}\\n]`, `(?:[${delimiter}\\r\\n]|$)`];
  const padding = new RegExp(`[${space}](?:(?<=[${delimiter}\\n"].)|(?=["${delimiter}\\r\\n]|$))`);
  const paddedQuote = new RegExp(`${before}[${space}]+"|"[${space}]+(?:${after}|")`);
  // The high bytes are those of Unicode's spaces.
  const emptyRow = new RegExp(`\\n[${delimiter} \\t\\v\\f"\\x80-\\xbf\\xc2\\xe1-\\xe3\\xef]+(?:\\r?\\n|$)`);
  const counter = new RecordCounter(delimiter, width);
  let padded = false;
  let crlf: boolean | undefined;
  let header: string | undefined;
  let tail = "";
  for await (const bytes of wholeLines(path, signal)) {
    const text = `\n${bytes.toString("latin1")}`;
    const isFirst = header === undefined;
    header ??= /^\n[^\r\n]*\r?\n?/.exec(text)?.[0] ?? "";
    if (text.includes(header, isFirst ? 1 : 0)) return undefined;
    crlf ??= text.includes("\r");
    if (crlf ? /\r(?!\n)|[^\r]\n/.test(text) : text.includes("\r")) return undefined;
    if (text.includes("\0") || emptyRow.test(text)) return undefined;
    if (padding.test(text)) {
      if (paddedQuote.test(text)) return undefined;
      padded = true;
    }
    counter.add(bytes, text);
    tail = (tail + text.slice(Math.max(1, text.length - TAIL_BYTES))).slice(-TAIL_BYTES);
  }
  // Each line is split by itself, since the tail may start inside quotes.
  const lastLines = Buffer.from(tail, "latin1")
    .toString()
    .replace(/[\r\n]+$/, "")
    .split("\n")
    .slice(1)
    .slice(-TAIL_ROWS);
  const lastRows = lastLines.flatMap((text, line) =>
    trySplit(text, new RecordSplitter(delimiter), true).flatMap(({ cells }) =>
      cells.length === width ? [{ line, cells }] : [],
    ),
  );
  const edges = [...findFooter(lastRows, layout, options), ...suspectedTotals(lastRows, layout, options)];
  if (counter.inQuotes || (counter.mayJoinRows && !options.quote) || edges.length > 0) return undefined;

  const longest = Math.min((await stat(path)).size + 64, MAX_LINE_LENGTH);
  const columns = Array.from({ length: width }, (_, at) => `c${at}: 'VARCHAR'`);
  // Given `new_line`, DuckDB finds no rows in a file whose lines end in CRLF.
  const from = `read_csv(${quoteText(path)}, auto_detect = false, header = true, strict_mode = true, compression = 'none',
    columns = {${columns.join(", ")}}, delim = ${quoteText(delimiter)}, quote = '"', escape = '"',
    max_line_size = ${longest}, buffer_size = ${4 * longest}, hive_partitioning = false)`;
  return {
    // A blank line is no row, even where DuckDB could take it for a NULL.
    from: width === 1 ? `(FROM ${from} WHERE c0 IS NOT NULL)` : from,
    rows: counter.records - 1,
    padded,
    returns: !!crlf && counter.hasQuotedBreak,
  };
}

/** Counts the lines that are not blank and start outside quotes. A quote inside a bare field throws it off. */
class RecordCounter {
  records = 0;
  inQuotes = false;
  hasQuotedBreak = false;
  mayJoinRows = false;
  readonly #delimiter: string;
  readonly #width: number;
  /** Whether each line of the record so far, but the first, has a row's fields. Few do. */
  #isRowLike = true;
  /** The part of an unfinished record that earlier pieces held. */
  #begun = "";

  constructor(delimiter: string, width: number) {
    this.#delimiter = delimiter;
    this.#width = width;
  }

  /** `bytes` starts where a line does. `lines` is a line feed and then their text, which is faster to search. */
  add(bytes: Buffer, lines: string): void {
    let quote = lines.indexOf('"');
    let recordStart = 1;
    for (let start = 1; start < lines.length; ) {
      const next = lines.indexOf("\n", start) + 1 || lines.length;
      const continues = this.inQuotes;
      const isBlank = lines.charCodeAt(start) === LF || lines.charCodeAt(start) === CR;
      if (continues) {
        this.hasQuotedBreak = true;
        this.#isRowLike &&= isBlank || countFields(lines.slice(start, next), this.#delimiter) === this.#width;
      } else {
        recordStart = start;
        this.#isRowLike = true;
        if (!isBlank) this.records++;
      }
      if (quote >= 0 && quote < next) {
        let quotes = 0;
        for (let at = quote; at < next; at++) if (bytes[at - 1] === QUOTE) quotes++;
        if (quotes % 2 === 1) this.inQuotes = !this.inQuotes;
        quote = lines.indexOf('"', next);
      }
      if (continues && !this.inQuotes) {
        const record = this.#isRowLike && this.#begun + lines.slice(recordStart, next);
        if (record && mayBeSeveralRows(record, this.#delimiter, this.#width)) this.mayJoinRows = true;
        this.#begun = "";
      }
      start = next;
    }
    // DuckDB refuses a longer record.
    if (this.inQuotes && this.#begun.length < MAX_LINE_LENGTH) this.#begun += lines.slice(recordStart);
  }
}
