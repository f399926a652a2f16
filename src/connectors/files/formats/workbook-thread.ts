// The entry of the thread that runs one `Task` with SheetJS and posts its result.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { parentPort, workerData } from "node:worker_threads";
import type { CellObject } from "@e965/xlsx";

/** Lists the sheets of several workbooks, or reads one sheet: by default the first visible. A missing one is undefined. */
export type Task = Readonly<{ paths: readonly string[] } | { path: string; sheet: string | undefined }>;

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

// Only the CommonJS build has the code pages that old workbooks need.
const XLSX: typeof import("@e965/xlsx") = createRequire(import.meta.url)("@e965/xlsx");

// The built-in East Asian and Thai formats have a number and no code. SheetJS then gives a cell no format, but has
// made its text with a fallback. For a binary workbook it lacks five fallbacks, and keeps those that it is given.
for (let id = 32; id <= 36; id++) XLSX.SSF.load(id < 36 ? "h:mm:ss" : "yyyy-mm-dd", id);

function load(path: string): Buffer {
  const bytes = readFileSync(path);
  // SheetJS would take anything else for CSV or HTML.
  if (!/^(504b0304|d0cf11e0)/.test(bytes.toString("hex", 0, 4))) throw new Error("it does not start as one");
  return bytes;
}

function sheetsOf(bytes: Buffer): SheetName[] {
  const names = XLSX.read(bytes, { bookSheets: true }).SheetNames;
  const hidden = names.length > 1 ? hiddenFlags(bytes) : [];
  return names.map((name, at) => ({ name, hidden: !!hidden?.[at] }));
}

function hiddenFlags(bytes: Buffer): boolean[] | undefined {
  if (bytes[0] === 0xd0) return XLSX.read(bytes, { sheetRows: 1 }).Workbook?.Sheets?.map((each) => !!each.Hidden);
  // SheetJS gives the sheets' states only together with all strings, which may not fit in memory.
  const part = XLSX.CFB.find(XLSX.CFB.read(bytes, { type: "buffer" }), "workbook.xml");
  const xml = Buffer.from(part?.content ?? []).toString();
  return xml
    .match(/<(\w+:)?sheet\s("[^"]*"|'[^']*'|[^>])*>/g)
    ?.map((tag) => /\sstate=["'](hidden|veryHidden)["']/.test(tag));
}

function formatOf({ z, w = "" }: CellObject): string {
  if (z !== undefined) return String(z);
  const isDay = /^\d+\/\d+\/\d|^(\d+-)?[A-Z][a-z]{2}\b/.test(w);
  return (isDay ? "yyyy-mm-dd " : "") + (w.includes(":") ? "h:mm" : "");
}

function cellOf(cell: CellObject | undefined): Cell {
  if (cell?.f && (cell.t === "z" || cell.v === undefined)) return { formula: cell.f };
  if (!cell || cell.t === "z") return null;
  if (cell.t === "e") return cell.w ?? "#ERROR";
  if (cell.t === "s" && cell.z === "@" && cell.v) return { text: String(cell.v) };
  // Without the option `cellDates`, no value is a Date.
  if (cell.t !== "n") return (cell.v ?? null) as Cell;
  const [value, format] = [cell.v as number, formatOf(cell)];
  if (XLSX.SSF.is_date(format)) return { serial: value, format };
  return /^00[0\\ -]*$/.test(format) && Number.isInteger(value) ? XLSX.SSF.format(format, value) : value;
}

function readSheet(bytes: Buffer, name = sheetsOf(bytes).find(({ hidden }) => !hidden)?.name ?? ""): Sheet | undefined {
  const book = XLSX.read(bytes, { sheets: name, dense: true, cellNF: true, cellHTML: false, sheetStubs: true });
  const sheet = book.Sheets[name];
  if (!sheet && book.SheetNames.includes(name)) throw new Error("the sheet is damaged");
  if (!sheet) return undefined;
  return {
    rows: (sheet["!data"] ?? []).map((row) => Array.from(row ?? [], cellOf)),
    merges: (sheet["!merges"] ?? []).map(({ s, e }) => ({ top: s.r, left: s.c, bottom: e.r, right: e.c })),
    date1904: !!book.Workbook?.WBProps?.date1904,
  };
}

function trySheetsOf(path: string): SheetName[] | undefined {
  try {
    return sheetsOf(load(path));
  } catch {
    return undefined;
  }
}

const task = workerData as Task;
parentPort?.postMessage("paths" in task ? task.paths.map(trySheetsOf) : readSheet(load(task.path), task.sheet));
