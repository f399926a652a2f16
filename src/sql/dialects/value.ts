import { quoteName, quoteText } from "../../duckdb/quote.js";
import { from, type Item, type Source } from "./source.js";

/** A translated expression, and what is known of it without the catalog. */
export interface Value {
  /** Needs no parentheses, wherever it is put. */
  readonly sql: string;
  /** `likely text` is a choice between a text and something unknown. */
  readonly type?: "text" | "likely text" | "number" | "boolean" | "interval" | undefined;
  /** For a text that is sure to be digits, the number that it stands for in arithmetic. */
  readonly digits?: string;
  /** The value of a string literal. */
  readonly text?: string;
  /** The value of a number literal. Only for decisions: it may be rounded. */
  readonly number?: number;
  /** The items, if it is a list in parentheses. */
  readonly length?: number;
}

export function textLiteral(text: string): Value {
  return { sql: quoteText(text), type: "text", text };
}

/** In MySQL and SQLite the result of a comparison is 1 or 0. */
export function asNumber({ sql, type, digits }: Value): string {
  return digits ?? (type === "boolean" ? `CAST(${sql} AS INTEGER)` : sql);
}

export function asText(value: Value): string {
  return value.type === "text" ? value.sql : `CAST(${asNumber(value)} AS VARCHAR)`;
}

/** The type of a choice between `values`. */
export function commonType(values: readonly Value[]): Value["type"] {
  const types = new Set(values.filter(({ sql }) => sql !== "NULL").map(({ type }) => type));
  if (types.size === 1) return [...types][0];
  if (types.has("number")) return "number";
  return types.has("text") || types.has("likely text") ? "likely text" : undefined;
}

export function asTimestamp({ sql }: Value): string {
  return `CAST(${sql} AS TIMESTAMP)`;
}

/** Dates are written as strings in these dialects, and ours does no arithmetic on a string. */
export function asTemporal(value: Value): string {
  return value.type === "text" ? asTimestamp(value) : value.sql;
}

export function atLeastZero({ sql, number }: Value): string {
  return number !== undefined && number >= 0 ? sql : `(CASE WHEN ${sql} < 0 THEN 0 ELSE ${sql} END)`;
}

/** Always quoted: a word that is free in another dialect may be a keyword in ours. */
export function printName(source: Source, item: Item): string {
  if (item.kind !== "word" && item.kind !== "name" && item.kind !== "string") throw source.unexpected(item);
  if (item.value === "" || item.value.includes("\0"))
    throw source.refuse(item, "a name cannot be empty or hold a zero byte");
  return from(item, quoteName(item.value));
}
