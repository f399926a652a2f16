import type { Database } from "../../duckdb/database.js";
import type { Column } from "../contract.js";
import type { ReadOptions } from "./settings.js";

/** One version of a file or a sheet. */
export interface FileTable {
  /** With the types that its values have. */
  readonly columns: readonly Column[];
  readonly rows: number;
  /** A SELECT of columns by name, under any types. Throws `UnreadableFile` unless every value fits without rounding. */
  select(columns: readonly Column[], signal: AbortSignal): Promise<string>;
}

/** What a format's reader is given. */
export interface Input {
  /** The file or a copy of it. DuckDB sees no pattern in its name. */
  readonly path: string;
  readonly sheet?: string | undefined;
  readonly options: ReadOptions;
  readonly database: Database;
  /** A path for a new file, which lasts as long as the table does. */
  scratchFile(): string;
}

export type Format = (input: Input, signal: AbortSignal) => Promise<FileTable>;

/** What a file's messages call its rows. */
export type Unit = "line" | "row";

/** Something wrong in a file. The caller prefixes the message with the file's name. */
export class UnreadableFile extends Error {
  override readonly name = "Unreadable";
  /** Such as `line 7, column "price"`. */
  readonly place: string | undefined;

  constructor(message: string, place?: string) {
    super(message);
    this.place = place;
  }
}

/** A value as a message shows it. */
export function excerpt(value: string): string {
  return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}...` : value);
}

/** The position of the column called `name`, or -1. Case counts only between names that differ in nothing else. */
export function indexOfColumn(columns: readonly Readonly<{ name: string }>[], name: string): number {
  const exact = columns.findIndex((column) => column.name === name);
  return exact >= 0 ? exact : columns.findIndex((column) => column.name.toLowerCase() === name.toLowerCase());
}

export function missingColumn(name: string, columns: readonly Readonly<{ name: string }>[]): UnreadableFile {
  const names = columns.map((column) => column.name).join(", ");
  return new UnreadableFile(`the column ${excerpt(name)} is gone; the columns are now ${names}`);
}

/** Memoizes `compute` by key. A failure is not kept, since it may be one caller's abort. */
export function memoizer<T>(): (key: string, compute: () => Promise<T>) => Promise<T> {
  const known = new Map<string, T>();
  return async (key, compute) => {
    if (!known.has(key)) known.set(key, await compute());
    return known.get(key) as T;
  };
}
