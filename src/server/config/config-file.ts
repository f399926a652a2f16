import { isUtf8 } from "node:buffer";
import { readFile } from "node:fs/promises";
import { dirname } from "node:path";
import { parse, TomlError } from "smol-toml";
import { expand } from "../../connectors/kit/resolve-settings.js";
import { messageOf } from "../../protocol/errors.js";
import { nearest } from "../../util/nearest.js";
import { readSettings, SERVER_SETTINGS, type Settings } from "./settings.js";

const KUBERNETES = "kubernetes-scheduler";
const FILE_SETTINGS = Object.values(SERVER_SETTINGS).filter(({ name }) => name !== "config");
const keysOf = (table: string | undefined) => FILE_SETTINGS.flatMap((it) => (it.table === table ? it.name : []));
const TABLES = [...new Set(FILE_SETTINGS.flatMap(({ table }) => table ?? []))];
const KEYS = [...keysOf(undefined), ...TABLES, KUBERNETES, "connectors", "triggers"];

export type ConfiguredConnectors = Readonly<Record<string, Record<string, unknown>>>;

/** Each with the members of `create-polled-query`. */
export type ConfiguredTriggers = ConfiguredConnectors;

export interface ConfigFile {
  readonly settings: Settings;
  /** With `${VAR}` unexpanded. */
  readonly connectors: ConfiguredConnectors;
  readonly triggers: ConfiguredTriggers;
  /** The table `[kubernetes-scheduler]`, not yet checked. */
  readonly kubernetes: unknown;
}

/**
 * No error quotes a line of the file, since any line may hold a password. A key whose setting is `overridden` is not
 * used, so its variables need not be set.
 */
export async function readConfigFile(path: string, overridden: Settings = {}): Promise<ConfigFile> {
  try {
    const table = parse(decode(await readFile(path)), { integersAsBigInt: "asNeeded" });
    checkKeys(table);
    const settings = readSettings(dirname(path), ({ name, table: within }, option) => {
      const [holder, source] = within ? [table[within], `${within}.${name}`] : [table, name];
      return [isTable(holder) ? expanded(holder[name], source, option in overridden) : undefined, source];
    });
    return {
      settings,
      connectors: checkTables(table.connectors ?? {}, "connector"),
      triggers: checkTables(table.triggers ?? {}, "trigger"),
      kubernetes: structuredClone(table[KUBERNETES]),
    };
  } catch (error) {
    throw new Error(`${path}: ${problemOf(error)}`);
  }
}

/** Names every one of `given` that is not `known`, each with the nearest that is. */
export function refuseUnknown(given: readonly string[], known: readonly string[], noun: string): void {
  const problems = given
    .filter((name) => !known.includes(name))
    .map((name) => {
      const meant = nearest(name, known);
      const hint = meant ? `Did you mean "${meant}"?` : `The ${noun}s are ${known.join(", ")}.`;
      return `unknown ${noun} ${JSON.stringify(name)}. ${hint}`;
    });
  if (problems.length > 0) throw new Error(problems.join("\n"));
}

const isTable = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);

/** In TOML a key belongs to the table above it, so one in the wrong place is an easy slip. */
function checkKeys(file: Record<string, unknown>): void {
  for (const name of [undefined, ...TABLES]) {
    const table = name ? (file[name] ?? {}) : file;
    if (!isTable(table)) throw new Error(`${name} must be a table: its keys go under [${name}]`);
    const misplaced = FILE_SETTINGS.find((setting) => setting.table !== name && setting.name in table);
    if (misplaced) {
      const place = misplaced.table ? `under [${misplaced.table}]` : "at the top of the file, before any table";
      throw new Error(`the key "${misplaced.name}" belongs ${place}`);
    }
    refuseUnknown(Object.keys(table), name ? keysOf(name) : KEYS, name ? `[${name}] key` : "key");
  }
}

/** Expands `${VAR}`. An unset variable is an error, unless the value is `overridden`. */
export function expanded(given: unknown, name: string, overridden = false): unknown {
  const { value, variables } = expand(given, process.env);
  const unset = variables.find((variable) => process.env[variable] === undefined);
  if (unset && !overridden) throw new Error(`${name} uses the environment variable ${unset}, which is not set`);
  return unset ? undefined : value;
}

function checkTables(tables: unknown, noun: string): ConfiguredConnectors {
  if (!isTable(tables)) throw new Error(`write each ${noun} as a table of its own: [${noun}s.NAME]`);
  const entries = Object.entries(tables).map(([name, settings]) => {
    if (isTable(settings)) return [name, settings] as const;
    throw new Error(`${noun}s.${name} must be a table: a ${noun}'s settings go under [${noun}s.NAME]`);
  });
  // The parser's tables have no prototype, so they would not equal the same settings from a client.
  return structuredClone(Object.fromEntries(entries));
}

/** Decoders drop the byte-order mark. Windows PowerShell writes UTF-16 with one. */
function decode(bytes: Buffer): string {
  const mark = bytes.toString("hex", 0, 2);
  const encoding = mark === "fffe" ? "utf-16le" : mark === "feff" ? "utf-16be" : "utf-8";
  if (encoding === "utf-8" && (!isUtf8(bytes) || bytes.includes(0))) {
    const line = bytes
      .toString()
      .split(/\0|\ufffd/, 1)[0]
      ?.split("\n").length;
    throw new Error(`line ${line} is not UTF-8 text; save the file as UTF-8`);
  }
  return new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, "\n");
}

function problemOf(error: unknown): string {
  if (error instanceof TomlError) return `line ${error.line}, column ${error.column}: ${error.message.split("\n")[0]}`;
  const { code } = error as NodeJS.ErrnoException;
  if (code === "ENOENT") return "there is no such configuration file";
  return code === "EISDIR" ? "it is a folder, not a configuration file" : messageOf(error);
}
