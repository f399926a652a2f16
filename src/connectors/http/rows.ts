import { isObject, type Json, type JsonObject, type JsonPath, showPath, showShape, textAt, valueAt } from "./json.js";
import { type HttpLimits, MB } from "./settings.js";

/** A column of the table kit, and where an item holds its value. */
export interface JsonColumn {
  readonly type: string;
  readonly description?: string | undefined;
  /** By default, the member of the column's name. */
  readonly path?: JsonPath | undefined;
  /** Turns what is at `path` into the value. It never gets null. */
  readonly convert?: (value: Json) => Json;
}

/** `path` has dots between its steps. */
export function column<const T extends string>(type: T, description: string, path?: string) {
  return { type, description, path: path?.split(".") };
}

/** A column of one member of each object in a list, such as the names of labels. */
export function listColumn(description: string, path: string, member: string) {
  const convert = (list: Json) =>
    Array.isArray(list) ? list.map((each) => textAt(each, member) ?? each).sort() : list;
  return { ...column("text[]", description, path), convert };
}

/**
 * Makes rows of the `wanted` columns. A member that an item lacks is left out, and so is NULL. `advice` is added to
 * the error for an item that is no object.
 */
export function rowReader(
  columns: Readonly<Record<string, JsonColumn>>,
  wanted: readonly string[] = Object.keys(columns),
  advice = "",
): (item: Json) => JsonObject {
  const readers = Object.entries(columns)
    .filter(([name]) => wanted.includes(name))
    .map(([name, { path = [name], convert = sorted }]) => ({ name, path, convert }));
  const takesScalars = Object.values(columns).some(({ path }) => path?.length === 0);
  const takesLists = Object.values(columns).some(({ path }) => /^\d+(\.|$)/.test(showPath(path ?? [])));
  return (item) => {
    if (!isObject(item) && !takesScalars && !(takesLists && Array.isArray(item))) {
      throw new Error(`a row of the reply is ${showShape(item)}, not an object${advice}`);
    }
    const members: [string, Json][] = [];
    for (const { name, path, convert } of readers) {
      const value = valueAt(item, path);
      if (value !== undefined) members.push([name, value === null ? null : convert(value)]);
    }
    return Object.fromEntries(members);
  };
}

/** With members in sorted order, so that a service that shuffles them causes no delta. */
function sorted(value: Json): Json {
  if (Array.isArray(value)) return value.map(sorted);
  if (!isObject(value)) return value;
  const keys = Object.keys(value).sort();
  return Object.fromEntries(keys.map((key) => [key, sorted(value[key] ?? null)]));
}

export function idOf(item: Json): string {
  const id = textAt(item, "id");
  if (id === undefined) throw new Error(`a row of the reply has no "id": it is ${showShape(item)}`);
  return id;
}

const ROW_OVERHEAD_BYTES = 100;

/** Roughly the memory that a row takes, from its JSON text. */
export function sizeOf(text: string): number {
  return ROW_OVERHEAD_BYTES + 2 * text.length;
}

export function checkSize(bytes: number, { maxScanMb }: HttpLimits): void {
  if (bytes > maxScanMb * MB) throw new Error(`the rows take more than ${maxScanMb} MB (the "maxScanMb" setting)`);
}
