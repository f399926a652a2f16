import { type Constant, type Expr, uncast } from "../../../plan/expr.js";
import { decimalShape, integerRange, isFloat, type SqlType, TIMESTAMPTZ } from "../../../protocol/sql-types.js";
import { refuse } from "./dialect.js";

export const isExactNumber = (type: SqlType): boolean => !!(integerRange(type) ?? decimalShape(type));

/** The constant's text, in a format that all the databases accept. */
export function portableText({ type, value }: Constant): string | null {
  if (value === null || type === "INTEGER" || type === "BIGINT") return value;
  if (/^(DATE|TIMESTAMP)/.test(type) && !/^(-?infinity$|\d{4}-\d\d-\d\d($| \d))/.test(value))
    refuse("databases spell years outside 1 to 9999 in different ways");
  if (isFloat(type) && value === "-nan") return "nan";
  return decimalShape(type) ? value.replace(/^(-?)\./, "$10.") : value;
}

/**
 * The constant as a value of `type`, which widens to its own, so that a column can be compared without a cast and
 * through its index. Undefined if no value of `type` equals it.
 */
export function narrow(constant: Constant, type: SqlType): Constant | undefined {
  const [from, value] = [constant.type, portableText(constant)];
  const narrowed = value === null || from === type ? value : narrowValue(value, from, type);
  return narrowed === undefined ? undefined : { kind: "constant", type, value: narrowed };
}

function narrowValue(value: string, from: SqlType, type: SqlType): string | undefined {
  if (type === "FLOAT")
    return /inf|nan/.test(value) || Math.fround(Number(value)) === Number(value) ? value : undefined;
  if (!isExactNumber(type)) return narrowInstant(value, type);
  if (isFloat(from) && !Number.isSafeInteger(Number(value))) return undefined;
  const [whole = "", fraction = ""] = (isFloat(from) ? String(Number(value)) : value).split(".");
  const digits = fraction.replace(/0+$/, "");
  const { width = 0, scale = 0 } = decimalShape(type) ?? {};
  const max = 10n ** BigInt(width - scale) - 1n;
  const [low, high] = integerRange(type) ?? [-max, max];
  if (digits.length > scale || BigInt(whole) < low || BigInt(whole) > high) return undefined;
  return digits ? `${whole}.${digits}` : whole;
}

function narrowInstant(value: string, type: SqlType): string | undefined {
  if (value.endsWith("infinity")) return value;
  const [day, time = "00:00:00"] = value.replace(/\+00$/, "").split(" ");
  if (type === "DATE") return time === "00:00:00" ? day : undefined;
  return `${day} ${time}${type === TIMESTAMPTZ ? "+00" : ""}`;
}

/** A bound on the absolute value of an integer or decimal expression. */
export function magnitude(expr: Expr): bigint {
  const inner = uncast(expr);
  if (inner.kind === "constant") return BigInt(/\d+/.exec(portableText(inner) ?? "")?.[0] ?? 0) + 1n;
  const own = integerRange(inner.type) ? capacity(inner.type) + 1n : capacity(inner.type);
  const computed = inner.kind === "call" ? resultMagnitude(inner.name, inner.args) : undefined;
  return computed !== undefined && computed < own ? computed : own;
}

/** Like `magnitude`, for the result of `+`, `-` or `*` before any overflow. */
export function resultMagnitude(op: string, args: readonly Expr[]): bigint | undefined {
  if (op === "*") return args.reduce((product, arg) => product * magnitude(arg), 1n);
  return op === "+" || op === "-" ? args.reduce((total, arg) => total + magnitude(arg), 0n) : undefined;
}

/** A result whose magnitude is at most this fits the type, its sign aside. */
export function capacity(type: SqlType): bigint {
  const { width = 0, scale = 0 } = decimalShape(type) ?? {};
  return integerRange(type)?.[1] ?? 10n ** BigInt(width - scale);
}
