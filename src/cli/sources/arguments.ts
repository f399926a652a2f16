import { existsSync } from "node:fs";
import { open, realpath, stat } from "node:fs/promises";
import { basename, dirname, resolve } from "node:path";
import { pathOfUrl } from "../../address/url.js";
import { messageOf } from "../../protocol/errors.js";
import { UsageError } from "../usage.js";
import { splitSettings } from "./path.js";

/** One `--source`, as a connector to activate. */
export interface SourceArgument {
  readonly name: string;
  readonly settings: Readonly<Record<string, string>>;
  /** The path and its settings, as they were typed. */
  readonly typed?: string;
  /** The folder that the server has to be allowed to read for it. */
  readonly root?: string;
}

const KIND_OF_SCHEME = new Map([
  ["postgres", "postgres"],
  ["postgresql", "postgres"],
  ["mysql", "mysql"],
  ["mariadb", "mysql"],
]);
const SQLITE_MAGIC = "SQLite format 3\0";

/** Reads `[NAME=]PATH[?SETTINGS]` and `[NAME=]URL` arguments. A source with no name is called after its file, folder or database. */
export async function parseSources(args: readonly string[]): Promise<SourceArgument[]> {
  const given = args.map(splitName);
  const taken = new Set<string>();
  for (const { name } of given) {
    if (name === undefined) continue;
    if (taken.has(name.toLowerCase())) throw new UsageError(`two sources are named ${name}`);
    taken.add(name.toLowerCase());
  }
  const sources: SourceArgument[] = [];
  for (const { name, location } of given) {
    const source = (namesPath(location) ? undefined : fromUrl(location)) ?? (await withSettings(location));
    sources.push({ ...source, name: name ?? claimName(source.name, taken) });
  }
  return sources;
}

/** Whether an argument is a file or a folder that exists, with or without settings. */
export function namesPath(argument: string): boolean {
  return existsSync(splitSettings(argument).path);
}

function splitName(argument: string): { name?: string | undefined; location: string } {
  const [, name, location] = /^([A-Za-z_]\w*)=(.*)$/s.exec(argument) ?? [];
  // A folder of a partitioned data set is called `year=2027`.
  return location === undefined || namesPath(argument) ? { location: argument } : { name, location };
}

function claimName(preferred: string, taken: Set<string>): string {
  const base =
    preferred
      .replace(/\W+/g, "_")
      .replace(/^_+|_+$/g, "")
      .replace(/^(?=\d)/, "source_") || "source";
  let name = base;
  for (let count = 2; taken.has(name.toLowerCase()); count++) name = `${base}_${count}`;
  taken.add(name.toLowerCase());
  return name;
}

/** No message repeats the URL, which may hold a password. */
function fromUrl(url: string): SourceArgument | undefined {
  const scheme = /([a-z][a-z\d+]*):\/\//i.exec(url);
  if (!scheme) return undefined;
  if (scheme.index > 0) throw new UsageError("a source's name is letters, digits and underscores, as in shop=URL");
  const type = KIND_OF_SCHEME.get(scheme[1]?.toLowerCase() ?? "");
  if (!type) throw new UsageError(`--source takes a path, a postgres:// URL or a mysql:// URL, not ${scheme[0]}`);
  const database = pathOfUrl(url);
  return { name: database || type, settings: { type, url } };
}

async function withSettings(typed: string): Promise<SourceArgument> {
  const { path, query } = splitSettings(typed);
  const source = await fromPath(path);
  const { parseQuery } = await import("./settings.js");
  return { ...source, typed, settings: { ...(query === undefined ? {} : parseQuery(query)), ...source.settings } };
}

async function fromPath(location: string): Promise<SourceArgument> {
  if (location === "") throw new UsageError("a --source is empty");
  try {
    const path = await realpath(location);
    const name = basename(resolve(location)).replace(/(?<=.)\..*$/, "");
    const info = await stat(path);
    if (info.isDirectory()) return { name, settings: { type: "files", path }, root: path };
    if (!info.isFile()) throw new Error("it is not a file or a folder");
    return { name, settings: { type: (await isSqlite(path)) ? "sqlite" : "files", path }, root: dirname(path) };
  } catch (error) {
    const missing = (error as NodeJS.ErrnoException).code === "ENOENT";
    throw new Error(`cannot read the source ${location}: ${missing ? "no such file or folder" : messageOf(error)}`);
  }
}

async function isSqlite(path: string): Promise<boolean> {
  await using file = await open(path);
  const { buffer } = await file.read(Buffer.alloc(SQLITE_MAGIC.length), 0, SQLITE_MAGIC.length, 0);
  return buffer.toString("latin1") === SQLITE_MAGIC;
}
