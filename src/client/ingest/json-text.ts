import { types } from "node:util";
import { IngestionException } from "../errors.js";

const MAX_DEPTH = 100;

class EncodingError extends Error {
  field: string | undefined;
}

/** The error for a row that does not fit, worded as the server words its own. */
export function ingestionError(table: string, row: number | undefined, field: string | undefined, problem: string) {
  const place = [table, row === undefined ? [] : `row ${row}`, field === undefined ? [] : `column "${field}"`];
  return new IngestionException(`${place.flat().join(", ")}: ${problem}`, { data: { table, row, field } });
}

/** A row in the wire's encoding. Being text, it does not change when the caller reuses its object. */
export function rowText(row: unknown, table: string, number: number | undefined): string {
  try {
    return textOf(row, 0);
  } catch (error) {
    throw error instanceof EncodingError ? ingestionError(table, number, error.field, error.message) : error;
  }
}

export function isTypedArray(value: unknown): value is ArrayLike<number | bigint> {
  return types.isTypedArray(value);
}

/** `JSON.stringify` would make NULL of NaN and of an invalid Date, `{}` of a Map, and an object of bytes. */
function textOf(value: unknown, depth: number): string {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "number") {
    if (!Number.isFinite(value)) return `"${value}"`;
    // Written as digits, it would pass for an exact integer.
    return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : String(value);
  }
  if (value === null || value === undefined) return "null";
  if (typeof value === "boolean" || typeof value === "bigint") return String(value);
  if (typeof value !== "object") throw new EncodingError(`a ${typeof value} is no value that SQL can hold`);
  if (depth > MAX_DEPTH) throw new EncodingError(`a value can be nested at most ${MAX_DEPTH} deep`);
  return Object.getPrototypeOf(value) === Object.prototype ? membersText(value, depth) : instanceText(value, depth);
}

function instanceText(value: object, depth: number): string {
  if (types.isUint8Array(value)) return `"${Buffer.from(value).toString("base64")}"`;
  if (Array.isArray(value) || isTypedArray(value)) {
    return `[${Array.from(value as ArrayLike<unknown>, (item) => textOf(item, depth + 1))}]`;
  }
  if (types.isDate(value) && Number.isNaN(value.getTime())) throw new EncodingError("the Date is invalid");
  if ("toJSON" in value && typeof value.toJSON === "function") return textOf(value.toJSON(), depth + 1);
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  if (kind !== "Object") throw new EncodingError(`a ${kind} is no value that SQL can hold`);
  return membersText(value, depth);
}

function membersText(object: object, depth: number): string {
  let text = "";
  for (const key of Object.keys(object)) {
    const member = (object as Record<string, unknown>)[key];
    if (member === undefined) continue;
    try {
      text += `${text && ","}${JSON.stringify(key)}:${textOf(member, depth + 1)}`;
    } catch (error) {
      if (error instanceof EncodingError) error.field = key;
      throw error;
    }
  }
  return `{${text}}`;
}
