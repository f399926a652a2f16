import { Worker } from "node:worker_threads";
import { untilAborted } from "../../../util/abort.js";
import { entryPath } from "../../../util/entry.js";
import { Semaphore } from "../../../util/semaphore.js";
import { excerpt, type Format, UnreadableFile } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import { copyTable } from "../text/copy.js";
import { findLayout } from "../text/layout.js";
import { isEmptyRow, type Row } from "../text/records.js";
import { FULL_NORMALIZATION, normalizeText } from "../typing/cells.js";
import { typeCells } from "../typing/typed-table.js";
import { marksOf } from "../typing/value-formats.js";
import { repeatMerged, withMergedHeader, withoutCovered } from "./workbook-merges.js";
import type { Cell, Sheet, SheetName, Task } from "./workbook-thread.js";

const HEAD_ROWS = 200;
const BATCH_ROWS = 2000;
const DAY_MS = 86_400_000;

/** Reads a sheet as the text of its cells, so that it gets the types that the same table gets as CSV. */
export const readSheet: Format = async (input, signal) => {
  const { options } = input;
  const sheet = await inWorker<Sheet | undefined>({ path: input.path, sheet: input.sheet }, signal);
  if (!sheet) throw new UnreadableFile("the workbook no longer has this sheet");
  const width = sheet.rows.reduce(
    (most, row = []) => Math.max(most, row.findLastIndex((cell) => cell !== null) + 1),
    0,
  );
  const numbers = planNumbers(sheet.rows, width, options);
  const rowAt = (index: number, cells: readonly Cell[]): Row => {
    const texts = Array.from({ length: width }, (_, at) => {
      const cell = cells[at] ?? null;
      const text = textOf(cell, sheet.date1904);
      return typeof cell === "number" && numbers[at]?.mark === "," ? text.replace(".", ",") : text;
    });
    const formula = cells.find(isFormula)?.formula;
    const message =
      formula &&
      `the formula ${excerpt(formula)} has no saved result; open the workbook and save it, or leave last rows out with "footerRows"`;
    return {
      line: index + 1,
      cells: texts,
      fault: message ? new UnreadableFile(message, `row ${index + 1}`) : undefined,
    };
  };
  const cells = withoutCovered(sheet);
  const rows = cells.flatMap((row = [], index) => (row.every((cell) => cell === null) ? [] : [rowAt(index, row)]));
  const filled = rows.filter((row) => !isEmptyRow(row));

  const head = filled.slice(0, HEAD_ROWS + (options.firstRow ?? options.headerRow ?? 0));
  const layout = withMergedHeader(findLayout(head, options, "row"), filled, sheet, options);
  const data = repeatMerged(filled, layout, sheet, options);
  async function* batches() {
    for (let at = 0; at < data.length; at += BATCH_ROWS) yield data.slice(at, at + BATCH_ROWS);
  }
  const { from, names } = await copyTable(batches, layout, "row", input, signal);
  const columns = names.map((name, at) => ({
    name,
    text: normalizeText(`c${at}`, FULL_NORMALIZATION, options),
    pointOnly: numbers[at]?.pointOnly ?? false,
    ...(numbers[at]?.areCodes && { families: ["boolean", "date", "time"] as const }),
  }));
  return typeCells({ from, unit: "row", columns, defaultMark: "point" }, input, signal);
};

const isFormula = (cell: Cell) => typeof cell === "object" && cell !== null && "formula" in cell;

function textOf(cell: Cell, date1904: boolean): string {
  if (cell === null) return "";
  // Excel works to 15 digits. Those beyond are what binary arithmetic left behind.
  if (typeof cell === "number") return String(Number.isInteger(cell) ? cell : Number(cell.toPrecision(15)));
  if (typeof cell !== "object") return String(cell);
  if ("text" in cell) return cell.text;
  if ("formula" in cell) return `=${cell.formula}`;
  const { serial, format } = cell;
  const codes = format.replace(/\[.*?\]|".*?"/g, "");
  const ms = Math.round(serial * DAY_MS);
  const isClock = /\[[hms]+\]/i.test(format) || (serial < 1 && !/[dy]/i.test(codes));
  if (isClock && ms >= 0)
    return `${String(Math.floor(ms / 3_600_000)).padStart(2, "0")}${clockOf(new Date(ms)).slice(2)}`;
  // Excel counts a 29 February 1900 that never was.
  const epoch = date1904 ? Date.UTC(1904, 0, 1) : Date.UTC(1899, 11, serial < 61 ? 31 : 30);
  const instant = new Date(epoch + ms);
  if (serial < 0 || !(instant.getUTCFullYear() <= 9999)) return String(serial);
  const day = instant.toISOString().slice(0, 10);
  // Some built-in formats show a time in China and a date in Japan.
  return ms % DAY_MS === 0 && !(/h/i.test(codes) && /[dy]/i.test(codes)) ? day : `${day} ${clockOf(instant)}`;
}

function clockOf(instant: Date): string {
  return instant.toISOString().slice(11, 23).replace(".000", "");
}

const HEAP_MB = 1024;
const workers = new Semaphore(2);

/** For each workbook its sheets, or undefined if it cannot be opened. */
export function readSheetNames(paths: readonly string[], signal: AbortSignal): Promise<(SheetName[] | undefined)[]> {
  return inWorker({ paths }, signal);
}

/**
 * SheetJS parses a whole workbook in one synchronous call. In a thread of its own it can be stopped, its memory has a
 * limit, and other queries go on.
 */
function inWorker<T>(task: Task, signal: AbortSignal): Promise<T> {
  return workers.use(async () => {
    const worker = new Worker(entryPath("connectors/files/formats/workbook-thread"), {
      execArgv: [],
      workerData: task,
      resourceLimits: { maxOldGenerationSizeMb: HEAP_MB },
    });
    const result = new Promise<T>((resolve, reject) => {
      worker.once("message", resolve);
      worker.on("error", (error: NodeJS.ErrnoException) => {
        const tooLarge = error.code === "ERR_WORKER_OUT_OF_MEMORY";
        const cause = tooLarge ? `it needs more than ${HEAP_MB} MB of memory; save it as CSV` : error.message;
        reject(new UnreadableFile(`it cannot be read as an Excel workbook: ${cause}`));
      });
    });
    return untilAborted(result, signal).finally(() => worker.terminate());
  }, signal);
}

/** How to read the numbers of a column, which a sheet may hold as numbers, as strings, or as both. */
interface NumberPlan {
  /** The decimal mark to write its true numbers with, so that they agree with its strings. */
  readonly mark: "." | ",";
  /** The column has numeric cells with fractions, which are written with a point. */
  readonly pointOnly: boolean;
  /** The column's strings look like numbers, but as numbers they would lose their spelling: `1.1` and `1.10`. */
  readonly areCodes: boolean;
}

const FRACTION = /^-?\d+\.\d+$/;

/** A plan for each column. */
function planNumbers(rows: Sheet["rows"], width: number, { decimalMark }: ReadOptions): NumberPlan[] {
  const columns = Array.from({ length: width }, (_, at) => {
    const strings = new Set<string>();
    let [hasFractions, isText] = [false, false];
    for (const row of rows) {
      const cell = row?.[at] ?? null;
      if (typeof cell === "number") hasFractions ||= !Number.isInteger(cell);
      const text = (
        typeof cell === "string" ? cell : typeof cell === "object" && cell && "text" in cell ? cell.text : ""
      ).trim();
      if (marksOf(text).length === 0) continue;
      strings.add(text);
      isText ||= typeof cell === "object";
    }
    return { strings: [...strings], hasFractions, isText };
  });
  const usesCommas = decimalMark
    ? decimalMark === ","
    : columns.some(({ strings }) => strings.some((text) => !marksOf(text).includes(".")));

  return columns.map(({ strings, hasFractions, isText }) => {
    const marked = strings.filter((text) => /[.,]/.test(text));
    const mark = usesCommas && marked.length > 0 && marked.every((text) => marksOf(text).includes(",")) ? "," : ".";
    const isPlain = mark === "." && marked.every((text) => FRACTION.test(text));
    const places = new Set(strings.map((text) => text.split(".")[1]?.length ?? 0));
    // A decimal column has one scale, of at least two places.
    const isRespelled =
      (marked.length > 0 && (places.size > 1 || places.has(1))) || strings.some((text) => /\de/i.test(text));
    const collides = new Set(marked.map(Number)).size < marked.length;
    return { mark, pointOnly: hasFractions && mark === ".", areCodes: isPlain && (isText ? isRespelled : collides) };
  });
}
