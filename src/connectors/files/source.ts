import { stat } from "node:fs/promises";
import { basename, extname } from "node:path";
import iconv from "iconv-lite";
import { messageOf } from "../../protocol/errors.js";
import { confine } from "../confine.js";
import type { Column, Reader, Source, SourceContext, Table, TableName } from "../contract.js";
import { SettingsError } from "../settings.js";
import { indexOfColumn, UnreadableFile } from "./file-table.js";
import { EXTENSIONS, type FileTableName, kindOf, Listing } from "./listing.js";
import { type FilesSettings, readOptions } from "./settings.js";
import { type Lease, Snapshots } from "./snapshots.js";

export async function openFiles(settings: FilesSettings, context: SourceContext): Promise<Source> {
  const { path } = settings;
  const optionsFor = readOptions(settings, iconv.encodingExists);
  const isFolder = (await stat(await confine(path, context.files))).isDirectory();
  if (!isFolder && !kindOf(path)) throw new SettingsError(`${path} has none of the endings ${EXTENSIONS.join(", ")}`);
  const listing = new Listing(path, isFolder, context.files);
  const snapshots = new Snapshots(context, settings.settle);

  const acquire = async ({ file, sheet, name, aliases = [] }: FileTableName, signal: AbortSignal) => {
    const kind = kindOf(file);
    if (!kind) throw new UnreadableFile("it is of no known format");
    const stem = basename(file, extname(file));
    const options = optionsFor([stem, file, ...[name, ...aliases].filter((each) => each !== stem && each !== file)]);
    return snapshots.acquire({ ...kind, path: listing.pathOf(file), sheet, options }, signal);
  };

  return {
    local: true,
    listTables: (signal) => listing.tables(signal),
    async describe(name, signal, keep = []): Promise<Table & FileTableName> {
      const own = ownName(name);
      const lease = await withFileName(own, () => acquire(own, signal));
      lease.release();
      return { ...own, columns: withKeptColumns(keep, lease.table.columns), estimatedRows: lease.table.rows };
    },
    support: () => ({ level: "unsupported", reason: "the engine filters a file as it reads it" }),
    showScan: ({ table }) => `read ${labelOf(ownName(table))}`,
    async version(tables) {
      const asked = tables
        .map(ownName)
        .map(({ file, sheet }) => snapshots.version({ path: listing.pathOf(file), sheet }));
      const versions = await Promise.all(asked);
      return versions.includes(undefined) ? undefined : versions.join();
    },
    read: async () => reader(acquire),
    close: async () => {},
  };
}

/** All of a query's scans of one table see one version of it. */
function reader(acquire: (name: FileTableName, signal: AbortSignal) => Promise<Lease>): Reader {
  const leases = new Map<string, Promise<Lease>>();
  // The engine may close the reader in the middle of a scan, and before or after it releases the batches.
  let references = 0;
  const retain = () => {
    let released = false;
    references++;
    return () => {
      if (released) return;
      released = true;
      if (--references > 0) return;
      for (const lease of leases.values()) lease.then(({ release }) => release()).catch(() => {});
      leases.clear();
    };
  };
  const close = retain();
  return {
    async *scan({ table, columns }, signal) {
      const release = retain();
      try {
        const name = ownName(table);
        const acquiring = leases.get(labelOf(name)) ?? acquire(name, signal);
        leases.set(labelOf(name), acquiring);
        const { table: version, verify: check } = await withFileName(name, () => acquiring);
        const verify = check && (() => withFileName(name, check));
        const select = await withFileName(name, () => version.select(columns, signal)).finally(verify);
        yield { kind: "file", select, ...(verify && { verify }), release };
      } catch (error) {
        release();
        throw error;
      }
    },
    close: async () => close(),
  };
}

/** A kept column stays even if the file has lost it: that fails only the queries that read it. */
function withKeptColumns(keep: readonly Column[], columns: readonly Column[]): Column[] {
  const kept = new Set(keep.map((column) => indexOfColumn(columns, column.name)));
  return [...keep, ...columns.filter((_, at) => !kept.has(at))];
}

function ownName(table: TableName): FileTableName {
  const { name, aliases, file, sheet } = table as FileTableName;
  return { name, aliases, file, sheet };
}

function labelOf({ file, sheet }: FileTableName): string {
  return sheet === undefined ? file : `${file}, sheet "${sheet}"`;
}

async function withFileName<T>(name: FileTableName, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    const place = error instanceof UnreadableFile && error.place ? `, ${error.place}` : "";
    const message = messageOf(error).split(/\n\s*\n/)[0];
    throw new Error(`${labelOf(name)}${place}: ${message}`, { cause: error });
  }
}
