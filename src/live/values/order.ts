import type { SqlType } from "../../protocol/sql-types.js";
import { scalarFormat } from "./formats.js";
import { normalized, unpackInterval } from "./intervals.js";
import type { Value } from "./value.js";

/** Negative if `a` comes first, and 0 if SQL calls the two equal. Neither is NULL. */
export type Order = (a: Value, b: Value) => number;

/** Undefined for a type that is only carried as text, such as a list. */
export function orderOf(type: SqlType): Order | undefined {
  if (type === "INTERVAL") return compareIntervals;
  return scalarFormat(type) && compareValues;
}

/** A total order of the values of any one type: text by its UTF-8 bytes, NaN after every number, NULL last. */
export function compareValues(a: Value, b: Value): number {
  if (a === b) return 0;
  if (a === null || b === null) return a === null ? 1 : -1;
  if (typeof a === "string") return compareText(a, b as string);
  return a < b ? -1 : a > b ? 1 : Number(Number.isNaN(a)) - Number(Number.isNaN(b));
}

function compareText(a: string, b: string): number {
  const length = Math.min(a.length, b.length);
  for (let at = 0; at < length; at++) {
    // By code units, a character beyond U+FFFF would come before U+E000.
    if (a.charCodeAt(at) !== b.charCodeAt(at)) return (a.codePointAt(at) as number) - (b.codePointAt(at) as number);
  }
  return a.length - b.length;
}

function compareIntervals(a: Value, b: Value): number {
  const [first, second] = [normalized(unpackInterval(a as string)), normalized(unpackInterval(b as string))];
  return first.months - second.months || first.days - second.days || compareValues(first.micros, second.micros);
}
