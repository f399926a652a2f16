import { randomUUID } from "node:crypto";
import { LosslessNumber } from "lossless-json";

/** Parsed JSON. A number that JavaScript would round or respell is kept as the text that the service wrote. */
export type Json = null | boolean | number | string | LosslessNumber | readonly Json[] | JsonObject;

export interface JsonObject {
  readonly [key: string]: Json;
}

/**
 * The way to a value: member names, and positions in lists. In text, a dot is between two steps or part of a name,
 * whichever leads to a value; the shorter name is tried first.
 */
export type JsonPath = string | readonly string[];

export const showPath = (path: JsonPath) => (typeof path === "string" ? path : path.join("."));

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
/** Starts a string that stands for a number. No reply can hold it. */
const NUMBER_MARK = randomUUID();

function roundTrips(token: string): boolean {
  const value = Number(token);
  return Math.abs(value) <= Number.MAX_SAFE_INTEGER && String(value) === token;
}

/** lossless-json's own parser builds strings a character at a time, which is too slow and too large for whole replies. */
export function parseExact(text: string): Json {
  const plain: Json = JSON.parse(text);
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    token.startsWith('"') || roundTrips(token) ? token : `"${NUMBER_MARK}${token}"`,
  );
  if (marked.length === text.length) return plain;
  return JSON.parse(marked, (_, value) =>
    typeof value === "string" && value.startsWith(NUMBER_MARK)
      ? new LosslessNumber(value.slice(NUMBER_MARK.length))
      : value,
  );
}

export function isObject(value: Json | undefined): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof LosslessNumber);
}

function memberOf(holder: Json | undefined, step: string): Json | undefined {
  if (holder === null) return null;
  if (Array.isArray(holder)) return /^\d+$/.test(step) ? holder[Number(step)] : undefined;
  return isObject(holder) && Object.hasOwn(holder, step) ? holder[step] : undefined;
}

/** Undefined if nothing is there. A path that passes through a null gives null. */
export function valueAt(root: Json | undefined, path: JsonPath): Json | undefined {
  if (typeof path !== "string") return path.reduce(memberOf, root);
  if (root === undefined || root === null) return root;
  let nothing: null | undefined;
  for (let dot = path.indexOf("."); dot >= 0; dot = path.indexOf(".", dot + 1)) {
    const value = valueAt(memberOf(root, path.slice(0, dot)), path.slice(dot + 1));
    if (value === null) nothing = null;
    else if (value !== undefined) return value;
  }
  const value = memberOf(root, path);
  return value === undefined ? nothing : value;
}

/** The string or number at `path`, as text. */
export function textAt(root: Json | undefined, ...path: readonly string[]): string | undefined {
  const value = valueAt(root, path);
  return typeof value === "string" || typeof value === "number" || value instanceof LosslessNumber
    ? String(value)
    : undefined;
}

/** Whether it is missing, null, false, 0, or a text, list or object with nothing in it. */
export function isEmpty(value: Json | undefined): boolean {
  return !value || (typeof value === "object" && Object.keys(value).length === 0);
}

/** For errors, such as `an object with "error", "code"`. It repeats no value. */
export function showShape(value: Json | undefined): string {
  if (value === undefined) return "missing";
  if (value === null) return "null";
  if (Array.isArray(value)) return "a list";
  if (!isObject(value)) return value instanceof LosslessNumber ? "a number" : `a ${typeof value}`;
  const keys = Object.keys(value).slice(0, 8);
  return keys.length > 0
    ? `an object with ${keys.map((key) => `"${key.slice(0, 40)}"`).join(", ")}`
    : "an empty object";
}
