import { DuckDbError } from "../../../duckdb/error.js";
import { type Format, memoizer } from "../file-table.js";
import { type Copy, copyTable } from "../text/copy.js";
import { readDirectly } from "../text/direct.js";
import { bytesAt, textOf, toUtf8 } from "../text/encoding.js";
import { findLayout } from "../text/layout.js";
import { isEmptyRow, type Quoting, RecordSplitter, type Row, trySplit } from "../text/records.js";
import { FULL_NORMALIZATION, type Normalization, normalizeText } from "../typing/cells.js";
import { typeCells } from "../typing/typed-table.js";

const DELIMITERS = [",", ";", "\t", "|"];
const HEAD_ROWS = 200;
const TRIAL_BYTES = 1 << 18;
/** Excel's way to name the delimiter, on a line of its own. */
const SEP_LINE = /^"?sep=(.)"?[\r\n]/i;
/** A first line of several names, each in single quotes. */
const SINGLE_QUOTED = /^'[^'\r\n]*'(?:[,;\t|]'[^'\r\n]*')+(?:[\r\n]|$)/;

/** Reads CSV and other delimited text. `usual` is the delimiter that the file's name suggests. */
export const delimited =
  (usual: string): Format =>
  async (input, signal) => {
    const { options } = input;
    const { path, ascii } = await toUtf8(input, signal);
    const start = await bytesAt(path, 0, TRIAL_BYTES);
    const [, declared] = SEP_LINE.exec(start.toString("utf8", 0, 16)) ?? [];
    const given = options.delimiter ?? declared;
    const quoting = {
      ...options,
      quote: options.quote ?? (SINGLE_QUOTED.test(start.toString()) ? "single" : undefined),
    };
    const layoutWith = async (delimiter: string) => {
      const head = await headOf(
        rowsOf(path, delimiter, quoting, signal),
        HEAD_ROWS + (options.firstRow ?? options.headerRow ?? 0),
      );
      return { delimiter, layout: findLayout(declared ? head.slice(1) : head, options, "line") };
    };
    let found = await layoutWith(given ?? likeliestDelimiter(start, usual, quoting));
    // A header of one name is a table of one column, whose values happen to hold some delimiter.
    if (!given && found.layout.names.length === 1) found = await layoutWith(usual);
    const { delimiter, layout } = found;

    const once = memoizer<Copy>();
    const copy = (signal: AbortSignal) =>
      once("", () => copyTable(() => rowsOf(path, delimiter, quoting, signal), layout, "line", input, signal));
    const withLines = async (signal: AbortSignal) => (await copy(signal)).from;
    const typed = ({ from, names }: Copy, normalization: Normalization) => {
      const columns = names.map((name, at) => ({ name, text: normalizeText(`c${at}`, normalization, options) }));
      const defaultMark = delimiter === ";" ? "unknown" : delimiter === "," ? "point" : "point unless others differ";
      return typeCells({ from, withLines, unit: "line", columns, defaultMark }, input, signal);
    };

    const direct =
      !declared &&
      DELIMITERS.includes(delimiter) &&
      layout.firstLine === 2 &&
      options.headerRow !== 0 &&
      !options.footerRows &&
      (quoting.quote ?? "double") === "double" &&
      options.escape !== "backslash" &&
      (await readDirectly(path, delimiter, layout, options, signal));
    if (direct) {
      try {
        const table = await typed({ from: direct.from, names: layout.names }, { ...direct, unicode: !ascii });
        if (table.rows === direct.rows) return table;
      } catch (error) {
        // Our own reader either copes, or says what is wrong and where.
        if (!(error instanceof DuckDbError) || error.type !== "Invalid Input") throw error;
      }
    }
    return typed(await copy(signal), FULL_NORMALIZATION);
  };

async function* rowsOf(
  path: string,
  delimiter: string,
  quoting: Quoting,
  signal: AbortSignal,
): AsyncGenerator<Iterable<Row>> {
  const splitter = new RecordSplitter(delimiter, "", quoting);
  for await (const piece of textOf(path, signal)) yield splitter.split(piece, false);
  yield splitter.split("", true);
}

async function headOf(batches: AsyncIterable<Iterable<Row>>, count: number): Promise<Row[]> {
  const head: Row[] = [];
  for await (const rows of batches) {
    for (const row of rows) if (!isEmptyRow(row) && head.push(row) === count) return head;
  }
  return head;
}

/** The one that gives the most records the same number of fields, and among those the most fields. */
function likeliestDelimiter(start: Buffer, usual: string, quoting: Quoting): string {
  const text = start.toString();
  const scores = [usual, ...DELIMITERS].map((delimiter) => {
    const splitter = new RecordSplitter(delimiter, "", { ...quoting, quote: quoting.quote ?? "double" });
    const rows = trySplit(text, splitter, start.length < TRIAL_BYTES, HEAD_ROWS);
    const counts = new Map<number, number>();
    for (const { cells } of rows) if (cells.length > 1) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1);
    const [width = 0, records = 0] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [];
    return { delimiter, records, width };
  });
  return scores.sort((a, b) => b.records - a.records || b.width - a.width)[0]?.delimiter ?? usual;
}
