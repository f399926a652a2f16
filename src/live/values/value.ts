/**
 * A value of any SQL type. Each has one form, so two of one type are the same value exactly when `sameValue` says so.
 *
 * | Type                        | Held as                                                          |
 * | --------------------------- | ---------------------------------------------------------------- |
 * | BOOLEAN                     | a boolean                                                        |
 * | integers                    | an `Int`                                                         |
 * | DECIMAL                     | an `Int` of its digits: 1.50 in DECIMAL(4,2) is 150              |
 * | FLOAT, DOUBLE               | a number; -0 is read as 0                                        |
 * | VARCHAR, JSON               | its text                                                         |
 * | BLOB, UUID                  | lower-case hex, a UUID with its hyphens                          |
 * | DATE                        | days since 1970, or ±Infinity                                    |
 * | TIME                        | microseconds since midnight                                      |
 * | TIMESTAMP, with a zone too  | an `Int` of microseconds since 1970 in UTC, or ±Infinity         |
 * | INTERVAL                    | `months days microseconds`, as text                              |
 * | lists, and every other type | its JSON text on the wire                                        |
 */
export type Value = null | boolean | number | bigint | string;

/** Never changed once it is made, so tables and operators share it. */
export type Row = readonly Value[];

/** A row that is added `weight` times, or deleted if that is negative. */
export interface Change {
  readonly row: Row;
  readonly weight: number;
}

/** A value that its type cannot hold. The message says so without naming a row or a column, which the caller knows. */
export class ConversionError extends Error {
  override readonly name = "ConversionError";
}

/** NULL is the same as NULL, and NaN as NaN. */
export function sameValue(a: Value | undefined, b: Value | undefined): boolean {
  return a === b || (typeof a === "number" && Number.isNaN(a) && Number.isNaN(b));
}

export function sameRow(a: Row, b: Row): boolean {
  if (a === b) return true;
  for (let at = 0; at < a.length; at++) if (!sameValue(a[at], b[at])) return false;
  return true;
}

export function pick(row: Row, positions: readonly number[]): Value[] {
  const picked = new Array<Value>(positions.length);
  for (let at = 0; at < positions.length; at++) picked[at] = row[positions[at] as number] as Value;
  return picked;
}

/** The row with one more value. A spread would leave room for sixteen more. */
export function appended(row: Row, value: Value): Row {
  const longer = new Array<Value>(row.length + 1);
  for (let at = 0; at < row.length; at++) longer[at] = row[at] as Value;
  longer[row.length] = value;
  return longer;
}

/** What a `Change` and its place in a list take on the heap, without its row. */
export const CHANGE_BYTES = 48;

/** V8 takes two bytes for each character of a text that has one of these. It rules them out at once in the others. */
const BEYOND_LATIN_1 = /[\u0100-\uffff]/;
/** Up to here, the second bytes matter less than the time that it takes to look. */
const SHORT_TEXT = 16;

/** What a row takes on the heap, without its values. */
export const bytesOfArray = (length: number) => 48 + 8 * length;

/** Roughly what the row takes on the heap. */
export function bytesOfRow(row: Row): number {
  let bytes = bytesOfArray(row.length);
  for (const value of row) bytes += bytesOfValue(value);
  return bytes;
}

/** Roughly what the value takes on the heap, beyond the word that refers to it. */
export function bytesOfValue(value: Value): number {
  if (typeof value === "number") return (value | 0) === value ? 0 : 16;
  if (typeof value !== "string") return typeof value === "bigint" ? 32 : 0;
  return 20 + (value.length > SHORT_TEXT && BEYOND_LATIN_1.test(value) ? 2 : 1) * value.length;
}

/** The characters of the row's texts. */
export function textLength(row: Row): number {
  let length = 0;
  for (const value of row) if (typeof value === "string") length += value.length;
  return length;
}
