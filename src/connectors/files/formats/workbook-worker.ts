import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import { onAbort } from "../../../util/abort.js";
import { Semaphore } from "../../../util/semaphore.js";
import { Unreadable } from "../file-table.js";

/** A cell that is an object is a formula with no saved result, a date or time, or a string formatted as Text. */
export type Cell =
  | string
  | boolean
  | number
  | null
  | Readonly<{ formula: string }>
  | Readonly<{ serial: number; format: string }>
  | Readonly<{ text: string }>;

/** The first and last row and column of a merged cell, from 0. */
export type Merge = Readonly<{ top: number; left: number; bottom: number; right: number }>;

export interface Sheet {
  readonly rows: readonly (readonly Cell[] | undefined)[];
  readonly merges: readonly Merge[];
  readonly date1904: boolean;
}

export type SheetName = Readonly<{ name: string; hidden: boolean }>;

const HEAP_MB = 1024;
const workers = new Semaphore(2);

// SheetJS parses a whole workbook in one synchronous call. In a thread of its own it can be stopped, its memory has a
// limit, and other queries go on. The thread's code is text so that it runs from the sources and the build alike.
const SCRIPT = String.raw`
  const { parentPort, workerData: { library, paths, sheet, namesOnly } } = require("node:worker_threads");
  const XLSX = require(library);
  const load = (path) => {
    const bytes = require("node:fs").readFileSync(path);
    // SheetJS would take anything else for CSV or HTML.
    if (!/^(504b0304|d0cf11e0)/.test(bytes.toString("hex", 0, 4))) throw new Error("it does not start as one");
    return bytes;
  };
  const sheetsOf = (bytes) => {
    const book = XLSX.read(bytes, { bookSheets: true });
    let hidden;
    if (book.SheetNames.length > 1 && bytes[0] === 0xd0) {
      hidden = XLSX.read(bytes, { sheetRows: 1 }).Workbook.Sheets.map((each) => each.Hidden);
    } else if (book.SheetNames.length > 1) {
      // SheetJS gives the sheets' states only together with all strings, which may not fit in memory.
      const part = XLSX.CFB.find(XLSX.CFB.read(bytes, { type: "buffer" }), "workbook.xml");
      const tags = Buffer.from(part?.content ?? []).toString().match(/<(\w+:)?sheet\s("[^"]*"|'[^']*'|[^>])*>/g);
      hidden = tags?.map((tag) => /\sstate=["'](hidden|veryHidden)["']/.test(tag));
    }
    return book.SheetNames.map((name, at) => ({ name, hidden: !!hidden?.[at] }));
  };
  // The built-in East Asian and Thai formats have a number and no code. SheetJS then gives a cell no format, but has
  // made its text with a stand-in. For a binary workbook it lacks five stand-ins, and keeps those that it is given.
  for (let id = 32; id <= 36; id++) XLSX.SSF.load(id < 36 ? "h:mm:ss" : "yyyy-mm-dd", id);
  const formatOf = ({ z, w = "" }) => {
    if (z !== undefined) return z;
    const isDay = /^\d+\/\d+\/\d|^(\d+-)?[A-Z][a-z]{2}\b/.test(w);
    return (isDay ? "yyyy-mm-dd " : "") + (w.includes(":") ? "h:mm" : "");
  };
  const cellOf = (cell) => {
    if (cell?.f && (cell.t === "z" || cell.v === undefined)) return { formula: cell.f };
    if (!cell || cell.t === "z") return null;
    if (cell.t === "e") return cell.w ?? "#ERROR";
    if (cell.t === "s" && cell.z === "@" && cell.v) return { text: cell.v };
    if (cell.t !== "n") return cell.v ?? null;
    const format = formatOf(cell);
    if (XLSX.SSF.is_date(format)) return { serial: cell.v, format };
    return /^00[0\\ -]*$/.test(format) && Number.isInteger(cell.v) ? XLSX.SSF.format(format, cell.v) : cell.v;
  };
  if (namesOnly) {
    parentPort.postMessage(paths.map((path) => {
      try {
        return sheetsOf(load(path));
      } catch {}
    }));
  } else {
    const bytes = load(paths[0]);
    const name = sheet ?? sheetsOf(bytes).find((each) => !each.hidden)?.name;
    const book = XLSX.read(bytes, { sheets: name, dense: true, cellNF: true, cellHTML: false, sheetStubs: true });
    if (book.SheetNames.includes(name) && !book.Sheets[name]) throw new Error("the sheet is damaged");
    parentPort.postMessage(book.Sheets[name] && {
      rows: (book.Sheets[name]["!data"] ?? []).map((row) => Array.from(row ?? [], cellOf)),
      merges: (book.Sheets[name]["!merges"] ?? []).map(({ s, e }) => ({ top: s.r, left: s.c, bottom: e.r, right: e.c })),
      date1904: !!book.Workbook?.WBProps?.date1904,
    });
  }`;

/** For each workbook its sheets, or undefined if it cannot be opened. */
export function readSheetNames(paths: readonly string[], signal: AbortSignal): Promise<(SheetName[] | undefined)[]> {
  return inWorker({ paths, namesOnly: true }, signal);
}

/** The first visible sheet if none is named. Undefined if the workbook has no such sheet. */
export function readCells(path: string, sheet: string | undefined, signal: AbortSignal): Promise<Sheet | undefined> {
  return inWorker({ paths: [path], sheet }, signal);
}

function inWorker<T>(task: object, signal: AbortSignal): Promise<T> {
  return workers.use(async () => {
    const worker = new Worker(SCRIPT, {
      eval: true,
      execArgv: [],
      workerData: { ...task, library: createRequire(import.meta.url).resolve("@e965/xlsx") },
      resourceLimits: { maxOldGenerationSizeMb: HEAP_MB },
    });
    let stop = () => {};
    try {
      return await new Promise<T>((resolve, reject) => {
        stop = onAbort(signal, () => reject(signal.reason));
        worker.once("message", resolve);
        worker.on("error", (error: NodeJS.ErrnoException) => {
          const tooLarge = error.code === "ERR_WORKER_OUT_OF_MEMORY";
          const cause = tooLarge ? `it needs more than ${HEAP_MB} MB of memory; save it as CSV` : error.message;
          reject(new Unreadable(`it cannot be read as an Excel workbook: ${cause}`));
        });
      });
    } finally {
      stop();
      await worker.terminate();
    }
  }, signal);
}
