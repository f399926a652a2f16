import { quoteText } from "../../../duckdb/quote.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import type { Unit } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import type { TypeFamily } from "./value-formats.js";

/** A table whose values are still text. */
export interface Cells {
  /** A relation for DuckDB. */
  readonly from: string;
  /** The same with a column `line`, if `from` has none. Only a failure needs it. */
  withLines?(signal: AbortSignal): Promise<string>;
  readonly unit: Unit;
  readonly columns: readonly CellColumn[];
  /** How to take a column that has only numbers like 1.234. */
  readonly defaultMark: "point" | "point unless others differ" | "unknown";
  /** Fractions are doubles where that loses no digit. */
  readonly preferDouble?: boolean;
  /** SQL for a column that no record has, where the format has no header to miss it from. */
  absent?(name: string): string;
}

export interface CellColumn {
  /** Empty if the header gives none. */
  readonly name: string;
  /** SQL over the relation. */
  readonly text: string;
  /** What the values may be inferred to be, besides text. Default: anything. */
  readonly families?: readonly TypeFamily[];
  /** The format itself wrote the column's numbers, with a decimal point. */
  readonly pointOnly?: boolean;
  /** The column's type, if the file format fixes it. */
  readonly type?: SqlType | undefined;
  /** SQL for the column as a list, a struct or JSON. Undefined for any other type. */
  nested?(type: SqlType, signal: AbortSignal): Promise<string | undefined>;
}

/** The normalization that a file's text may need. Applying all of it to every value would slow a clean file. */
export interface Normalization {
  readonly padded: boolean;
  readonly unicode: boolean;
  /** A carriage return inside a value. */
  readonly returns: boolean;
}

export const FULL_NORMALIZATION: Normalization = { padded: true, unicode: true, returns: true };

/** SQL for a cell's text as a person would read it, and NULL for an empty cell. */
export function normalizeText(cell: string, { padded, unicode, returns }: Normalization, options: ReadOptions): string {
  let text = cell;
  if (!options.verbatim) {
    if (returns) text = `replace(replace(${text}, chr(13) || chr(10), chr(10)), chr(13), chr(10))`;
    if (unicode) text = `nfc_normalize(replace(replace(${text}, chr(160), ' '), chr(8239), ' '))`;
    if (padded || unicode) text = `trim(${text}, ${quoteText(" \t")})`;
  }
  return withoutNulls(padded || unicode ? `nullif(${text}, '')` : text, options);
}

export function withoutNulls(text: string, { nulls = [] }: ReadOptions): string {
  return nulls.length === 0 ? text : `CASE WHEN ${text} NOT IN (${nulls.map(quoteText).join(", ")}) THEN ${text} END`;
}
