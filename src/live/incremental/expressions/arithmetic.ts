import { decimalShape, integerRange, isFloat, type SqlType } from "../../../protocol/sql-types.js";
import { rangeOf } from "../../values/formats.js";
import type { Int } from "../../values/index.js";
import * as int from "../../values/int.js";
import { unpackInterval } from "../../values/intervals.js";
import { EvaluationError } from "../dataflow.js";
import { type Call, constantIn, type Functions, type Implementation, withSignature } from "./function.js";

/** Passes on a value that an integer or decimal type can hold, and throws for any other. */
export function rangeCheck(type: SqlType, what: string): (value: Int) => Int {
  const [min, max] = rangeOf(type) as readonly [Int, Int];
  // Comparing a number with a bigint is slow.
  const [low, high] = [Number(min), Number(max)];
  return (value) => {
    if (typeof value === "number" ? value >= low && value <= high : value >= min && value <= max) return value;
    throw new EvaluationError(`overflow: ${what} is out of the range of ${type}`);
  };
}

export const scaleOf = (type: SqlType) => decimalShape(type)?.scale ?? 0;

/** Halves go away from zero, as in C. */
export const roundHalfAway = (value: number) => (value < 0 ? -Math.round(-value) : Math.round(value));

/** `10 ** n` is not always the nearest double. */
export const tenToThe = (exponent: number) => Number(`1e${exponent}`);

/** Rounds to the type's precision. No value is ever -0, which SQL calls equal to 0 and nothing here can tell from it. */
export const floatRounder = (type: SqlType) =>
  type === "FLOAT" ? (value: number) => Math.fround(value) + 0 : (value: number) => value + 0;

type Binary<Stored> = (a: Stored, b: Stored) => Stored | null;

function overFloats({ type, types }: Call, compute: Binary<number>): Implementation | undefined {
  if (!isFloat(type) || types.some((each) => each !== type)) return undefined;
  const fit = floatRounder(type);
  return (a: number, b: number) => {
    const result = compute(a, b);
    return result === null ? null : fit(result);
  };
}

/** `scale` is what the arguments' scales come to, which has to be the result's. */
function overInts(
  call: Call,
  scale: number | undefined,
  what: string,
  compute: Binary<Int>,
): Implementation | undefined {
  if (![call.type, ...call.types].every(rangeOf) || scale !== scaleOf(call.type)) return undefined;
  const check = rangeCheck(call.type, what);
  return (a: Int, b: Int) => {
    const result = compute(a, b);
    return result === null ? null : check(result);
  };
}

function commonScale({ types }: Call): number | undefined {
  const [first, second = first] = types.map(scaleOf);
  return first === second ? first : undefined;
}

function divide(call: Call): Implementation | undefined {
  const whole = (a: Int, b: Int) => (b === 0 ? null : int.quotient(a, b));
  if (integerRange(call.type)) return overInts(call, commonScale(call), "a quotient", whole);
  return overFloats(call, (a, b) => (b === 0 ? null : a / b));
}

function modulo(call: Call): Implementation | undefined {
  if (!rangeOf(call.type)) return overFloats(call, (a, b) => (b === 0 ? null : a % b));
  const check = rangeCheck(call.type, "a quotient");
  return overInts(call, commonScale(call), "a remainder", (a, b) => {
    if (b === -1) check(int.negate(a));
    return b === 0 ? null : int.remainder(a, b);
  });
}

/** DuckDB wraps an unsigned value around. */
function negation(call: Call): Implementation | undefined {
  if (call.type.startsWith("U")) return undefined;
  return overFloats(call, (a) => -a) ?? overInts(call, commonScale(call), "a negation", int.negate);
}

/** ROUND, TRUNC, FLOOR and CEIL, given how each rounds a double and a quotient. */
function rounding(ofDouble: (value: number) => number, ofQuotient: (a: Int, b: Int) => Int): Functions[string] {
  return ({ type, types: [from = ""], args }) => {
    const digits = args.length > 1 ? constantIn(args[1]) : 0;
    if (typeof digits !== "number" || Math.abs(digits) > 22) return undefined;
    if (isFloat(type) && from === type) {
      const [unit, fit] = [tenToThe(Math.abs(digits)), floatRounder(type)];
      return (value: number) => {
        const rounded = digits < 0 ? ofDouble(value / unit) * unit : ofDouble(value * unit) / unit;
        return fit(Number.isFinite(rounded) ? rounded : digits < 0 && ofDouble === roundHalfAway ? 0 : value);
      };
    }
    if (!rangeOf(type) || !rangeOf(from) || digits < 0) return undefined;
    const kept = Math.min(digits, scaleOf(from));
    const unit = int.powerOfTen(scaleOf(from) - kept);
    return scaleOf(type) === kept ? (value: Int) => ofQuotient(value, unit) : undefined;
  };
}

const ceil = rounding(Math.ceil, (a, b) => int.negate(int.floorQuotient(int.negate(a), b)));
const abs: Functions[string] = (call) =>
  overFloats(call, Math.abs) ??
  overInts(call, commonScale(call), "an absolute value", (a) => (a < 0 ? int.negate(a) : a));
const floatTest =
  (test: (value: number) => boolean): Functions[string] =>
  ({ types }) =>
    types.every(isFloat) ? test : undefined;

const checkedMicros = rangeCheck("BIGINT", "an interval's length");

/** A month is 30 days. Intervals are compared by this. */
function microsOf(packed: string): Int {
  const { months, days, micros } = unpackInterval(packed);
  return checkedMicros(int.add(int.multiply(30 * months + days, 86_400_000_000), micros));
}

export const ARITHMETIC: Functions = {
  epoch_us: withSignature("INTERVAL", microsOf),
  "+": (call) =>
    call.args.length === 1
      ? (value: Int) => value
      : (overFloats(call, (a, b) => a + b) ?? overInts(call, commonScale(call), "a sum", int.add)),
  "-": (call) =>
    call.args.length === 1
      ? negation(call)
      : (overFloats(call, (a, b) => a - b) ?? overInts(call, commonScale(call), "a difference", int.subtract)),
  "*": (call) =>
    overFloats(call, (a, b) => a * b) ??
    overInts(
      call,
      call.types.map(scaleOf).reduce((a, b) => a + b),
      "a product",
      int.multiply,
    ),
  "/": divide,
  "//": divide,
  "%": modulo,
  mod: modulo,
  abs,
  "@": abs,
  sign: ({ types: [from = ""] }) =>
    isFloat(from) || rangeOf(from) ? (value: Int) => Number(value > 0) - Number(value < 0) : undefined,
  round: rounding(roundHalfAway, int.roundedQuotient),
  trunc: rounding(Math.trunc, int.quotient),
  floor: rounding(Math.floor, int.floorQuotient),
  ceil,
  ceiling: ceil,
  sqrt: (call) =>
    overFloats(call, (value) => {
      if (value < 0) throw new EvaluationError("cannot take the square root of a negative number");
      return Math.sqrt(value);
    }),
  isnan: floatTest(Number.isNaN),
  isfinite: floatTest(Number.isFinite),
  isinf: floatTest((value) => Math.abs(value) === Infinity),
};
