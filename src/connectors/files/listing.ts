import { readdir, stat } from "node:fs/promises";
import { basename, extname, join } from "node:path";
import { confine } from "../confine.js";
import type { FileAccess, TableName } from "../contract.js";
import type { Format } from "./file-table.js";
import { delimited } from "./formats/delimited.js";
import { readJson } from "./formats/json.js";
import { readParquet } from "./formats/parquet.js";
import { readSheet, readSheetNames } from "./formats/workbook.js";
import type { SheetName } from "./formats/workbook-thread.js";
import { versionOf } from "./version.js";

export interface FileTableName extends TableName {
  /** Without its folder. */
  readonly file: string;
  readonly sheet?: string | undefined;
}

interface Found {
  readonly file: string;
  readonly real: string;
  readonly kind: FileKind;
}

/** Names the tables of a file or a folder. */
export class Listing {
  readonly #path: string;
  readonly #isFolder: boolean;
  readonly #access: FileAccess;
  #sheets = new Map<string, { id: string | undefined; names: readonly SheetName[] }>();

  constructor(path: string, isFolder: boolean, access: FileAccess) {
    this.#path = path;
    this.#isFolder = isFolder;
    this.#access = access;
  }

  pathOf(file: string): string {
    return this.#isFolder ? join(this.#path, file) : this.#path;
  }

  async tables(signal: AbortSignal): Promise<FileTableName[]> {
    const files = this.#isFolder ? await readdir(await confine(this.#path, this.#access)) : [basename(this.#path)];
    const found = (await Promise.all(files.sort().map((file) => this.#find(file)))).flat();
    const workbooks = found.filter(({ kind }) => kind.hasSheets);
    await this.#listSheets(workbooks, signal);
    return found.flatMap(({ file }) => this.#namesOf(file));
  }

  async #find(file: string): Promise<Found[]> {
    const kind = kindOf(file);
    // Names with these starts belong to editors, to Excel's locks and to copies that are under way.
    if (!kind || (this.#isFolder && (kind.onlyByName || /^(\.|~\$)/.test(file)))) return [];
    try {
      const real = await confine(this.pathOf(file), this.#access);
      return (await stat(real)).isFile() ? [{ file, real, kind }] : [];
    } catch {
      // A connector to one file keeps its table, so that a query is told what is wrong with the file.
      return this.#isFolder ? [] : [{ file, real: "", kind }];
    }
  }

  /** A workbook that cannot be opened at present keeps the sheets that it last had. */
  async #listSheets(workbooks: readonly Found[], signal: AbortSignal): Promise<void> {
    const looks = workbooks.map(async ({ file, real }) => {
      const version = await versionOf(real).catch(() => undefined);
      const id = version && Date.now() - version.changedAt > version.tickMs ? version.id : undefined;
      const before = this.#sheets.get(file);
      return { file, real, id, names: before?.names ?? [], stale: !!version && (!id || id !== before?.id) };
    });
    const all = await Promise.all(looks);
    const stale = all.filter((workbook) => workbook.stale);
    const paths = stale.map(({ real }) => real);
    const names = paths.length > 0 ? await readSheetNames(paths, signal) : [];
    for (const [at, workbook] of stale.entries()) workbook.names = names[at] ?? workbook.names;
    this.#sheets = new Map(all.map(({ file, id, names }) => [file, { id, names }]));
  }

  #namesOf(file: string): FileTableName[] {
    const stem = basename(file, extname(file));
    const own = [stem, file, `${stem}_${extname(file).slice(1)}`];
    const sheets = this.#sheets.get(file)?.names ?? [];
    if (sheets.length === 0) return [named(own, file)];
    const first = sheets.find(({ hidden }) => !hidden) ?? sheets[0];
    return sheets.map(({ name: sheet }) => {
      const ofSheet = [...own.map((name) => `${name}_${sheet}`), ...(this.#isFolder ? [] : [sheet])];
      const names = sheets.length === 1 ? [...own, ...ofSheet] : [...ofSheet, ...(sheet === first?.name ? own : [])];
      return named(names, file, sheet);
    });
  }
}

/** A name is composed as a keyboard types it, though macOS stores accents apart. */
function named(names: readonly string[], file: string, sheet?: string): FileTableName {
  const [name = file, ...aliases] = new Set(names.map((each) => each.normalize("NFC")));
  return { name, aliases, file, sheet };
}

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
