import { NEAREST, TOO_SMALL } from "../../../duckdb/macros/numeric.js";
import { NUMERIC, NUMERIC_SCALE } from "../../../protocol/sql-types.js";
import type { Int } from "../../values/index.js";
import * as int from "../../values/int.js";
import { EvaluationError } from "../dataflow.js";
import { rangeCheck, roundHalfAway, scaleOf } from "./arithmetic.js";
import { castOf } from "./casts.js";
import { type Functions, withSignature } from "./function.js";

const ONE = int.powerOfTen(NUMERIC_SCALE);
const fit = rangeCheck(NUMERIC, "a numeric");

/** A finite value to so many digits, as a whole number and a power of ten. As in `printf`, a tie goes to the even digit. */
function significant(value: number, digits: number): readonly [Int, number] {
  const [mantissa = "", exponent] = Math.abs(value).toExponential(100).replace(".", "").split("e");
  const [kept, rest] = [BigInt(mantissa.slice(0, digits)), mantissa.slice(digits)];
  const roundsUp = /^50*$/.test(rest) ? kept % 2n === 1n : rest >= "5";
  return [int.toInt((roundsUp ? kept + 1n : kept) * BigInt(Math.sign(value))), Number(exponent) - digits + 1];
}

const nearest = (value: number) =>
  Math.abs(value) < NEAREST.limit ? Number(significant(value, NEAREST.digits).join("e")) : value;

function fromFloat(value: number, digits: number, mayUnderflow: number): Int {
  if (!Number.isFinite(value)) throw new EvaluationError(`${value} cannot be cast to numeric`);
  const [significand, power] = significant(value, digits);
  const shift = power + NUMERIC_SCALE;
  const unit = int.powerOfTen(Math.abs(shift));
  const scaled = shift < 0 ? int.roundedQuotient(significand, unit) : int.multiply(significand, unit);
  if (scaled === 0 && value !== 0 && !mayUnderflow) throw new EvaluationError(TOO_SMALL);
  return fit(scaled);
}

function product(a: Int, b: Int): Int {
  const scaled = int.roundedQuotient(int.multiply(a, b), ONE);
  if (scaled === 0 && a !== 0 && b !== 0) throw new EvaluationError(TOO_SMALL);
  return fit(scaled);
}

const quotient: Functions[string] = ({ types }) => {
  const [left, right] = types.map((type) => ({
    toDouble: castOf(type, "DOUBLE") as ((value: Int) => number) | undefined,
    millionth: int.powerOfTen(Math.max(scaleOf(type) - 6, 0)),
  }));
  const [dividend, divisor] = [left?.toDouble, right?.toDouble];
  if (!left || !right || !dividend || !divisor) return undefined;
  return (a: Int, b: Int) => {
    if (b === 0) return null;
    const isShort = int.remainder(a, left.millionth) === 0 && int.remainder(b, right.millionth) === 0;
    const scaled = (value: number) => (isShort ? roundHalfAway(value * 1e6) : value);
    return scaled(dividend(a)) / scaled(divisor(b)) + 0;
  };
};

/** The macros of src/duckdb/macros/numeric.ts. */
export const NUMERICS: Functions = {
  pg_numeric_from_float: withSignature("DOUBLE,INTEGER,INTEGER", fromFloat),
  pg_numeric_nearest: withSignature("DOUBLE", nearest),
  pg_numeric_product: withSignature(`${NUMERIC},${NUMERIC}`, product),
  pg_numeric_quotient: quotient,
};
