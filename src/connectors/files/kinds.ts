import { extname } from "node:path";
import type { Format } from "./file-table.js";
import { delimited } from "./formats/delimited.js";
import { readJson } from "./formats/json.js";
import { readParquet } from "./formats/parquet.js";
import { readSheet } from "./formats/workbook.js";

export interface FileKind {
  readonly format: Format;
  /** A prefix of such a file can be valid too, so only time can tell that it is complete. */
  readonly openEnded?: boolean;
  readonly hasSheets?: boolean;
  /** Most files of this kind are not tables, so a folder's are left out. */
  readonly onlyByName?: boolean;
}

const json = { format: readJson, openEnded: true };
const workbook = { format: readSheet, hasSheets: true };

const KINDS = new Map<string, FileKind>([
  [".csv", { format: delimited(","), openEnded: true }],
  [".tsv", { format: delimited("\t"), openEnded: true }],
  [".txt", { format: delimited("\t"), openEnded: true, onlyByName: true }],
  [".json", json],
  [".jsonl", json],
  [".ndjson", json],
  [".parquet", { format: readParquet }],
  [".xlsx", workbook],
  [".xlsm", workbook],
  [".xls", workbook],
]);

export const EXTENSIONS = [...KINDS.keys()];

export function kindOf(file: string): FileKind | undefined {
  return KINDS.get(extname(file).toLowerCase());
}
