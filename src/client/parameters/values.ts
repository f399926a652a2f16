import { inspect, types } from "node:util";
import type { WireType } from "../../protocol/types.js";
import { PreparedQueryException } from "../errors.js";

/** What a parameter can be set to. `null` is SQL's NULL; arrays and plain objects are for lists, structs and JSON. */
export type ParameterValue =
  | null
  | boolean
  | number
  | bigint
  | string
  | Date
  | Uint8Array
  | readonly ParameterValue[]
  | { readonly [key: string]: ParameterValue };

/** One parameter of a prepared query. */
export interface InputSignatureElement {
  /** `:name` or `?1` in SQL; the variable in FOL. */
  readonly attribute: string;
  /** Empty where a value of any type fits. */
  readonly type: WireType | "";
}

export interface Input {
  /** Encoded as the values of rows are. */
  readonly wire: unknown;
  /** Set where the query gives the parameter no type, and the encoded value alone would be taken for text. */
  readonly declaredType?: WireType | undefined;
}

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const BASE64 = /^[A-Za-z0-9+/]*={0,2}$/;
const DAY_MS = 86_400_000;
const MAX_DEPTH = 100;

const isString = (value: unknown): value is string => typeof value === "string";
const isBigint = (value: unknown): value is bigint => typeof value === "bigint";

type Rule = readonly [expected: string, fits: (value: unknown) => boolean];

const WHOLE: Rule = ["a whole number (a bigint beyond 2^53)", (v) => Number.isSafeInteger(v) || isBigint(v)];

const RULES: Partial<Record<WireType | "", Rule>> = {
  BOOLEAN: ["a boolean", (v) => typeof v === "boolean"],
  INTEGER: WHOLE,
  BIGINT: WHOLE,
  ANYINT: WHOLE,
  DECIMAL: [
    "a finite number, a bigint or a string of digits",
    (v) => Number.isFinite(v) || isBigint(v) || (isString(v) && DECIMAL.test(v)),
  ],
  DOUBLE: ["a number", (v) => typeof v === "number" || (isBigint(v) && Number.isSafeInteger(Number(v)))],
  CASESENSITIVE: ["a string", isString],
  DATE: [
    'a string such as "2027-01-02", or a Date at midnight UTC',
    (v) => isString(v) || (types.isDate(v) && v.getTime() % DAY_MS === 0),
  ],
  TIME: ['a string such as "12:30:00"', isString],
  TIMESTAMP: ["a Date or an ISO 8601 string", (v) => isString(v) || types.isDate(v)],
  INTERVAL: ['an ISO 8601 duration such as "PT90S"', isString],
  BLOB: [
    "a Uint8Array or a base64 string",
    (v) => types.isUint8Array(v) || (isString(v) && v.length % 4 === 0 && BASE64.test(v)),
  ],
};

/** Checks `value` against the parameter's type, and copies it into the wire's encoding. */
export function encodeInput({ attribute, type }: InputSignatureElement, value: unknown): Input {
  const refuse = (expected: string, given: unknown): never => {
    const shown = inspect(given, { depth: 0, maxStringLength: 60, maxArrayLength: 5, breakLength: Infinity });
    throw new PreparedQueryException(`parameter ${attribute} takes ${expected}, not ${shown}`);
  };

  const encode = (part: unknown, depth: number): unknown => {
    if (part === null || typeof part === "boolean" || isString(part) || isBigint(part)) return part;
    if (typeof part === "number") return Number.isFinite(part) ? part : String(part);
    if (types.isDate(part)) return Number.isNaN(part.getTime()) ? refuse("a valid Date", part) : part.toISOString();
    if (types.isUint8Array(part)) return Buffer.from(part).toString("base64");
    if (depth > MAX_DEPTH) return refuse(`a value nested at most ${MAX_DEPTH} deep`, value);
    if (Array.isArray(part)) return Array.from(part, (item) => encode(item, depth + 1));
    if (!isPlainObject(part)) return refuse("a value that SQL can hold (null for NULL)", part);
    return Object.fromEntries(Object.entries(part).map(([key, item]) => [key, encode(item, depth + 1)]));
  };

  const rule = RULES[type];
  if (rule && value !== null && !rule[1](value)) refuse(rule[0], value);
  const wire = encode(value, 0);
  if (type === "DATE" && types.isDate(value)) return { wire: String(wire).replace(/T.*/, "") };
  return { wire, declaredType: type === "" ? typeLostInEncoding(value) : undefined };
}

function typeLostInEncoding(value: unknown): WireType | undefined {
  if (types.isDate(value)) return "TIMESTAMP";
  if (types.isUint8Array(value)) return "BLOB";
  if (typeof value !== "number") return undefined;
  const passesForInteger = Number.isInteger(value) && !Number.isSafeInteger(value);
  return passesForInteger || !Number.isFinite(value) ? "DOUBLE" : undefined;
}

function isPlainObject(value: unknown): value is object {
  if (typeof value !== "object" || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}
