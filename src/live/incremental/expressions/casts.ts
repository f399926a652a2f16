import { decimalShape, integerRange, isFloat, type SqlType, TIMESTAMPTZ } from "../../../protocol/sql-types.js";
import { dayOf, instantOf, isInfinite, timeOf } from "../../values/calendar.js";
import { rangeOf } from "../../values/formats.js";
import { Codec, type Value } from "../../values/index.js";
import { type Int, multiply, powerOfTen, quotient, remainder, roundedQuotient, toInt } from "../../values/int.js";
import { EvaluationError } from "../dataflow.js";
import { floatRounder, rangeCheck, roundHalfAway, scaleOf, tenToThe } from "./arithmetic.js";
import type { Implementation } from "./function.js";
import { checkedInstant, isTimestamp } from "./time.js";

const unchanged = (value: Value) => value;

/** Undefined for a cast that is not done exactly here, such as any that parses text. */
export function castOf(from: SqlType, to: SqlType): Implementation | undefined {
  if (from === to || (isTimestamp(from) && isTimestamp(to))) return unchanged;
  if (to === "VARCHAR") return toText(from);
  if (from === "BOOLEAN") {
    const widen = castOf("TINYINT", to) as ((value: number) => Value) | undefined;
    return widen && ((value: boolean) => widen(Number(value)));
  }
  if (to === "BOOLEAN") return isFloat(from) || integerRange(from) ? (value: Int) => value !== 0 : undefined;
  if (rangeOf(from)) return rangeOf(to) ? rescale(from, to) : isFloat(to) ? exactToFloat(from, to) : undefined;
  if (isFloat(from)) return rangeOf(to) ? floatToExact(from, to) : isFloat(to) ? floatToFloat(to) : undefined;
  if (from === "DATE" && isTimestamp(to))
    return (days: number) => (isInfinite(days) ? days : checkedInstant(instantOf(days)));
  if (isTimestamp(from) && to === "DATE") return (micros: Int) => (isInfinite(micros) ? micros : dayOf(micros));
  if (from !== "TIMESTAMP" || to !== "TIME") return undefined;
  return (micros: Int) => {
    if (isInfinite(micros)) throw new EvaluationError("an infinite TIMESTAMP has no TIME");
    return timeOf(micros);
  };
}

/** Not from a float, whose text would show the sign of a zero. */
function toText(from: SqlType): Implementation | undefined {
  if (!rangeOf(from) && !["BOOLEAN", "UUID", "JSON", "DATE", "TIME", "TIMESTAMP", TIMESTAMPTZ].includes(from))
    return undefined;
  const codec = new Codec(from);
  const shape = decimalShape(from);
  if (shape && shape.width === shape.scale) return (value: Value) => String(codec.toText(value)).replace("0.", ".");
  return (value: Value) => codec.toText(value);
}

function rescale(from: SqlType, to: SqlType): Implementation {
  const shift = scaleOf(to) - scaleOf(from);
  const unit = powerOfTen(Math.abs(shift));
  const check = rangeCheck(to, `a value of ${from}`);
  if (shift === 0) return check;
  return (value: Int) => check(shift > 0 ? multiply(value, unit) : roundedQuotient(value, unit));
}

/** DuckDB rounds at each of these steps, so the result is not always the nearest double. */
function exactToFloat(from: SqlType, to: SqlType): Implementation | undefined {
  const shape = decimalShape(from);
  const isWide = from.endsWith("HUGEINT") || (shape?.width ?? 0) > 18;
  if (to === "FLOAT" && isWide) return undefined;
  const fit = floatRounder(to);
  const whole = to === "FLOAT" ? nearestFloat : isWide ? wideToDouble : Number;
  if (!shape?.scale) return whole;
  const [unit, divisor] = [powerOfTen(shape.scale), fit(tenToThe(shape.scale))];
  const exact = to === "FLOAT" ? 2 ** 24 : 2 ** 53;
  return (value: Int) => {
    if (value <= exact && value >= -exact) return fit(Number(value) / divisor);
    return fit(whole(quotient(value, unit)) + fit(whole(remainder(value, unit)) / divisor));
  };
}

function wideToDouble(value: Int): number {
  if (typeof value === "number") return value;
  const upper = value >> 64n;
  return upper === -1n ? -Number(-value - 1n) - 1 : Number(BigInt.asUintN(64, value)) + Number(upper) * 2 ** 64;
}

function nearestFloat(value: Int): number {
  if (typeof value === "number") return Math.fround(value);
  // By way of a double it would be rounded twice. One low bit stands for all that a double has no room for.
  return Math.fround(Number((value >> 12n) | (BigInt.asUintN(12, value) === 0n ? 0n : 1n)) * 4096);
}

function floatToExact(from: SqlType, to: SqlType): Implementation | undefined {
  if (to.startsWith("U") || to === "HUGEINT") return undefined;
  const check = rangeCheck(to, `a value of ${from}`);
  const exact = (whole: number) => {
    if (!Number.isFinite(whole)) throw new EvaluationError(`${whole} is out of the range of ${to}`);
    return check(Number.isSafeInteger(whole) ? whole + 0 : toInt(BigInt(whole)));
  };
  const [unit, fit] = [tenToThe(scaleOf(to)), floatRounder(from)];
  if (decimalShape(to)) return (value: number) => exact(fit(roundHalfAway(value * unit)));
  return (value: number) => {
    exact(Math.floor(value));
    return exact(Math.abs(value % 1) === 0.5 ? 2 * Math.round(value / 2) : Math.round(value));
  };
}

function floatToFloat(to: SqlType): Implementation {
  const fit = floatRounder(to);
  return (value: number) => {
    if (Number.isFinite(fit(value)) === Number.isFinite(value)) return fit(value);
    throw new EvaluationError(`${value} is out of the range of ${to}`);
  };
}
