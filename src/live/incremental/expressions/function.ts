import type { Constant, Expr } from "../../../plan/expr.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import { reserve } from "../../memory.js";
import { Codec, ConversionError, type Value } from "../../values/index.js";
import { detached } from "../../values/json-text.js";
import { NotIncremental } from "../dataflow.js";

/** A short string, and its place in a list. */
const PIECE_BYTES = 40;

/** Computes a function of values that are not NULL. Each implementation knows their types from its `Call`. */
export type Implementation = (...values: never[]) => Value;

export interface Call {
  readonly type: SqlType;
  readonly args: readonly Expr[];
  /** The types of `args`. */
  readonly types: readonly SqlType[];
}

/** Functions that give NULL for any NULL, by DuckDB's names. Each returns undefined for a call that it does not do exactly. */
export type Functions = Readonly<Record<string, (call: Call) => Implementation | undefined>>;

/** A function that has just one signature here. */
export function withSignature(signature: string, implementation: Implementation): Functions[string] {
  return ({ types }) => (types.join() === signature ? implementation : undefined);
}

export function constantValue({ type, value }: Constant): Value {
  if (value === null) return null;
  try {
    return type === "BLOB" ? value : new Codec(type).fromText(value);
  } catch (error) {
    throw error instanceof ConversionError ? new NotIncremental(`the constant ${value} is not maintained`) : error;
  }
}

/** Undefined unless the expression is a constant. */
export function constantIn(expr: Expr | undefined): Value | undefined {
  return expr?.kind === "constant" ? constantValue(expr) : undefined;
}

/** A text takes up to two bytes for each character. */
function reserveText(length: number): void {
  reserve(2 * length);
}

/** Returns the text, once there is room to split it into a string for each character. */
export function reserveCharacters(text: string): string {
  reserve(PIECE_BYTES * text.length);
  return text;
}

/** `text.split(separator)`, for a separator that is not empty. */
export function splitText(text: string, separator: string): string[] {
  let pieces = 1;
  for (let at = text.indexOf(separator); at >= 0; at = text.indexOf(separator, at + separator.length)) pieces++;
  reserve(PIECE_BYTES * pieces);
  return text.split(separator);
}

/** `parts.join(separator)`, which may be any number of times as long as a row's values. */
export function joinTexts(parts: readonly Value[], separator: string): string {
  reserveText(parts.reduce<number>((sum, part) => sum + String(part ?? "").length + separator.length, 0));
  return parts.join(separator);
}

/**
 * For a function that gives text. V8 makes a part of a text as a view that keeps the whole alive, so that is copied.
 * It joins two texts only once the result is read, so that is still in time to be reserved.
 */
export function returningText(implementation: Implementation): Implementation {
  const compute = implementation as (...values: Value[]) => Value;
  return (...values: Value[]) => {
    const result = compute(...values);
    if (typeof result !== "string") return result;
    reserveText(result.length);
    const mayBePart = values.some((value) => typeof value === "string" && value.length > result.length);
    return mayBePart ? detached(result) : result;
  };
}
