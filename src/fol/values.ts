import { quoteText } from "../duckdb/quote.js";
import { integerRange, type SqlType, TIMESTAMPTZ, wireTypeOf } from "../protocol/sql-types.js";
import { CompileError, type Literal } from "./syntax.js";

/** Values can be compared if they are of one sort. A parameter's is `any`, and DuckDB settles it. */
export type Sort = "any" | "number" | "text" | "boolean" | "date" | "time" | "interval" | "other";

export interface Value {
  /** Needs no parentheses as an operand. */
  readonly sql: string;
  readonly sort: Sort;
  /** Undefined where only DuckDB knows it. */
  readonly type?: SqlType | undefined;
  /** Written in the query, and so never NULL. */
  readonly literal?: boolean;
}

/** Values whose sorts do not fit. The caller knows where in the query they meet. */
export class TypeMismatch extends Error {}

const MAX_DIGITS = 38;

const SORTS: Readonly<Record<string, Sort>> = {
  INTEGER: "number",
  BIGINT: "number",
  ANYINT: "number",
  DECIMAL: "number",
  DOUBLE: "number",
  CASESENSITIVE: "text",
  BOOLEAN: "boolean",
  DATE: "date",
  TIMESTAMP: "date",
  TIME: "time",
  INTERVAL: "interval",
};

export function typed(sql: string, type: SqlType): Value {
  return { sql, type, sort: type === "UUID" ? "other" : (SORTS[wireTypeOf(type)] ?? "other") };
}

export function literalValue({ kind, text, at }: Literal): Value {
  if (kind === "string") return { ...typed(quoteText(text), "VARCHAR"), literal: true };
  if (/e/i.test(text)) {
    if (!Number.isFinite(Number(text))) throw new CompileError(at, "this number is too large");
    return { ...typed(`CAST(${quoteText(text)} AS DOUBLE)`, "DOUBLE"), literal: true };
  }
  const [before = "", fraction = ""] = text.replace(/^[+-]?0*/, "").split(".");
  const width = Math.max(before.length, 1) + fraction.length;
  if (width > MAX_DIGITS) {
    throw new CompileError(
      at,
      `an exact number has at most ${MAX_DIGITS} digits; add e0 to this one to have it rounded`,
    );
  }
  const digits = `${before || "0"}${fraction && `.${fraction}`}`;
  const size = BigInt(before || 0);
  const whole = size < 2n ** 31n ? "INTEGER" : size < 2n ** 63n ? "BIGINT" : "HUGEINT";
  const type = fraction ? `DECIMAL(${width},${fraction.length})` : whole;
  return { ...typed(text.startsWith("-") ? `(-${digits})` : digits, type), literal: true };
}

export function isInteger({ type }: Value): boolean {
  return type !== undefined && integerRange(type) !== undefined;
}

export function describe({ sort, type }: Value): string {
  return sort === "text" ? "text" : sort === "number" ? "a number" : `of type ${type ?? sort}`;
}

export function asText(value: Value): Value {
  return value.type === "VARCHAR" ? value : typed(`CAST(${value.sql} AS VARCHAR)`, "VARCHAR");
}

/**
 * `value` in the sort of `other`. FOL can write only numbers and strings, so a string stands for a date, a UUID or
 * the like, and 1 and 0 for booleans. A literal that is no such value is an error; text in the data matches nothing.
 */
export function fitted(value: Value, other: Value): Value {
  const { sort, type } = other;
  if (sort === "boolean" && value.literal && /^[01]$/.test(value.sql)) return typed(`(${value.sql} = 1)`, "BOOLEAN");
  if (value.sort !== "text" || sort === "text" || sort === "number" || type === undefined) return value;
  const cast = value.literal ? "CAST" : "TRY_CAST";
  // A cast straight to TIMESTAMP would drop an offset.
  const source = type.startsWith("TIMESTAMP") ? `${cast}(${value.sql} AS ${TIMESTAMPTZ})` : value.sql;
  return typed(`${cast}(${source} AS ${type})`, type);
}

export function sameSort(a: Value, b: Value): boolean {
  return a.sort === "any" || b.sort === "any" || (a.sort === b.sort && (a.sort !== "other" || a.type === b.type));
}

/** A condition that is NULL if either value is. Throws `TypeMismatch` if they cannot be compared. */
export function compare(a: Value, operator: string, b: Value): string {
  const [left, right] = [fitted(a, b), fitted(b, a)];
  if (sameSort(left, right)) return `${left.sql} ${operator} ${right.sql}`;
  const isJoin = operator === "=" && !a.literal && !b.literal;
  const hint = isJoin ? "; to match them as text, bind two variables and use string=" : "";
  throw new TypeMismatch(`one value is ${describe(a)} and the other is ${describe(b)}${hint}`);
}
