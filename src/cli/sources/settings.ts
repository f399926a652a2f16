import { unescape as percentDecode } from "node:querystring";
import { readSettings } from "../../connectors/files/settings.js";
import { UsageError } from "../usage.js";
import { splitSettings } from "./path.js";

const READING_KEYS = Object.keys(readSettings).join("|");
/** A table's name may have points, so it ends at the first that a setting's name follows. */
const OF_TABLE = new RegExp(`^tables\\.(.+?)\\.((?:${READING_KEYS})(?:\\..*)?|[^.]+)$`, "s");
const VALUE = `(?:\\[?"(?!(?:${READING_KEYS})")([^"]+)"|(\\d+|true))`;
/** A setting, a value for it, and the value that is the other choice. */
const ADVICE = new RegExp(
  `\\b(?:set|check|with|and) "(${READING_KEYS})"(?: to ${VALUE}(?:[^;"]*? or (?:else )?(?:to )?${VALUE})?)?`,
);

/** Each setting as the text that an environment variable would hold, which is JSON for a list or a table. */
export function parseQuery(query: string): Record<string, string> {
  // An & that no name follows belongs to the value.
  const pairs = query.split(/&(?=[A-Za-z][^&=]*=)/).map((pair): [string, string] => {
    const [, key, value = ""] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (key === undefined) throw new UsageError(`a source's setting is written ${pair}=VALUE`);
    if (/^(?:type|path|active)$/.test(key)) throw new UsageError(`a --source cannot set "${key}"`);
    // %d is a day, and %Y%m no byte.
    return [percentDecode(key), /(?:^|\.)dateFormat$/.test(key) ? value.replaceAll("%20", " ") : percentDecode(value)];
  });
  const entries = Object.entries(nest(pairs));
  return Object.fromEntries(
    entries.map(([key, value]) => [key, typeof value === "string" ? value : JSON.stringify(value)]),
  );
}

/** Gathers `types.COLUMN`, `tables.TABLE.KEY` and each `nulls`. */
function nest(pairs: readonly (readonly [string, string])[]): Record<string, unknown> {
  const plain = new Map<string, unknown>();
  const nulls: string[] = [];
  const types: [string, string][] = [];
  const tables = new Map<string, [string, string][]>();
  for (const [key, value] of pairs) {
    const [, table, ofTable = ""] = OF_TABLE.exec(key) ?? [];
    if (table !== undefined) tables.set(table, [...(tables.get(table) ?? []), [ofTable, value]]);
    else if (key.startsWith("types.")) types.push([key.slice("types.".length), value]);
    else if (key === "nulls" && !/^\[\s*["\]]/.test(value)) nulls.push(value);
    else set(key, value);
  }
  if (nulls.length > 0) set("nulls", nulls);
  if (types.length > 0) set("types", Object.fromEntries(types));
  if (tables.size > 0) set("tables", Object.fromEntries([...tables].map(([name, own]) => [name, nest(own)])));
  return Object.fromEntries(plain);

  function set(key: string, value: unknown): void {
    if (plain.has(key)) throw new UsageError(`a source has the setting "${key}" twice`);
    plain.set(key, value);
  }
}

/**
 * How to give the first setting that a file's error names, with each value that it offers, where `argument` is its
 * source. Undefined if it names none.
 */
export function settingHint(message: string, argument: string): string | undefined {
  const [, key, ...groups] = ADVICE.exec(message) ?? [];
  if (key === undefined) return undefined;
  const offered = groups.filter((value) => value !== undefined);
  const values = offered.length > 0 ? offered : ["VALUE"];
  const settings = key === "types" ? ["types.COLUMN=TYPE"] : values.map((value) => `${key}=${value}`);
  const { path, query } = splitSettings(argument);
  const others = query?.split("&").filter((pair) => !pair.startsWith(`${key}=`)) ?? [];
  const sources = settings.map((setting) => `${path}?${[...others, setting].join("&")}`.replaceAll("'", "'\\''"));
  return `A setting goes after the path: ${sources.map((source) => `--source '${source}'`).join(" or ")}`;
}
