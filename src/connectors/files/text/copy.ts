import { writeFile } from "node:fs/promises";
import { quoteText } from "../../../duckdb/quote.js";
import { excerpt, type Input, type Unit, UnreadableFile } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import { type Layout, repeatsHeader } from "./layout.js";
import { IF_QUOTES_ARE_TEXT, isEmptyRow, type Row, shown } from "./records.js";
import { findFooter, findTotals, suspectedTotals, TAIL_ROWS } from "./totals.js";

/** A row whose cells may be absent. */
export type SparseRow = Readonly<{ line: number; cells: readonly (string | undefined)[] }>;

/**
 * Writes rows to a scratch file, and returns the relation for a number of columns: `line`, then `c0`, `c1`, ... as
 * text. It is JSON Lines, in which no text needs a special case and columns can appear late.
 */
export async function writeCopy(
  batches: AsyncIterable<Iterable<SparseRow>>,
  input: Input,
  signal: AbortSignal,
): Promise<(width: number) => string> {
  const path = input.scratchFile();
  let longest = 0;
  async function* texts() {
    for await (const rows of batches) {
      let text = "";
      for (const { line, cells } of rows) {
        const start = text.length;
        text += `{"line":${line}`;
        for (let at = 0; at < cells.length; at++)
          if (cells[at] !== undefined) text += `,"c${at}":${JSON.stringify(cells[at])}`;
        text += "}\n";
        longest = Math.max(longest, text.length - start);
      }
      yield text;
    }
  }
  await writeFile(path, texts(), { signal });
  return (width) => {
    const columns = ["line: 'BIGINT'", ...Array.from({ length: width }, (_, at) => `c${at}: 'VARCHAR'`)];
    return `read_json(${quoteText(path)}, format = 'newline_delimited', records = true, columns = {${columns.join(", ")}},
      maximum_object_size = ${Math.max(1 << 20, 3 * longest)}, hive_partitioning = false)`;
  };
}

/** A copy of a table's data rows. */
export interface Copy {
  readonly from: string;
  /** The layout's, and an empty one for each further field of a long row that was kept. */
  readonly names: readonly string[];
}

/** Copies the data rows of delimited text or a sheet. `read` may be called twice. */
export async function copyTable(
  read: () => AsyncIterable<Iterable<Row>>,
  layout: Layout,
  unit: Unit,
  input: Input,
  signal: AbortSignal,
): Promise<Copy> {
  const { options } = input;
  const names = [...layout.names];
  const tail: Row[] = [];
  function* tracking(rows: Iterable<Row>): Generator<Row> {
    for (const row of rows) {
      while (names.length < row.cells.length && options.longRows === "keep") names.push("");
      if (tail.push(row) > TAIL_ROWS) tail.shift();
      yield row;
    }
  }
  async function* batches() {
    for await (const rows of dataRows(read(), layout, unit, options)) yield tracking(rows);
  }
  const from = (await writeCopy(batches(), input, signal))(names.length);

  const footer = findFooter(tail, layout, options);
  if (footer[0]) {
    const fix = `set "footerRows" to ${footer.length} to leave the footer out, or to 0 to keep it`;
    throw new UnreadableFile(
      `${shown(footer[0])} looks like a note below the table; ${fix}`,
      `${unit} ${footer[0].line}`,
    );
  }
  const edges = new Set(suspectedTotals(tail, layout, options).map(({ line }) => line));
  if (edges.size === 0) return { from, names };
  const { rows: totals, ambiguous } = await findTotals(dataRows(read(), layout, unit, options), edges, layout.head);
  if (ambiguous) {
    const fix = 'set "totalsRow" to "keep", and leave totals out in the query';
    throw new UnreadableFile(
      `the figures do not tell whether ${shown(ambiguous)} is totals or data; ${fix}`,
      `${unit} ${ambiguous.line}`,
    );
  }
  const last = totals.findLast(({ line }) => edges.has(line));
  if (!last) return { from, names };
  if (options.totalsRow === "skip")
    return { from: `(FROM ${from} WHERE line NOT IN (${totals.map(({ line }) => line)}))`, names };
  throw new UnreadableFile(
    `${shown(last)} looks like totals; set "totalsRow" to "skip" or "keep"`,
    `${unit} ${last.line}`,
  );
}

/** The rows between the header and the footer. One of another length is an error unless a setting says otherwise. */
async function* dataRows(
  batches: AsyncIterable<Iterable<Row>>,
  layout: Layout,
  unit: Unit,
  { footerRows = 0, shortRows, longRows }: ReadOptions,
): AsyncGenerator<Iterable<Row>> {
  const { names, firstLine } = layout;
  const named = names.findLastIndex((name) => name !== "") + 1;
  const held: Row[] = [];
  function* kept(rows: Iterable<Row>): Generator<Row> {
    for (const next of rows) {
      // In a table of one column, `""` is how programs write a NULL.
      if (next.line < firstLine || (isEmptyRow(next) && (names.length > 1 || next.cells.length !== 1))) continue;
      if (repeatsHeader(next, layout)) continue;
      const row = held.push(next) > footerRows ? held.shift() : undefined;
      if (!row) continue;
      if (row.fault) throw row.fault;
      const { cells } = row;
      const isShort = cells.length < named;
      const isLong = cells.length > names.length && cells.slice(names.length).some((cell) => cell.trim());
      const policy = isShort ? shortRows : isLong ? longRows : "keep";
      if (policy === undefined) throw wrongLength(row, named, unit);
      if (policy === "keep") yield row;
    }
  }
  for await (const rows of batches) yield kept(rows);
}

function wrongLength({ cells, line, quoted }: Row, named: number, unit: Unit): UnreadableFile {
  const found = `${cells.length} ${cells.length === 1 ? "field" : "fields"} where the header has ${named}`;
  const advice =
    cells.length < named
      ? 'the file may be cut short; if it is whole, set "shortRows" to "keep" or "skip", or leave a footer out with "footerRows"'
      : 'quote a value that holds the delimiter, check "delimiter" and "headerRow", or set "longRows" to "keep" or "skip"';
  const parts = [`${found}, starting with ${excerpt(cells[0] ?? "")}`, advice, ...(quoted ? [IF_QUOTES_ARE_TEXT] : [])];
  return new UnreadableFile(parts.join("; "), `${unit} ${line}`);
}
