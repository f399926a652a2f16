import { type SqlType, TIMESTAMPTZ } from "../../../protocol/sql-types.js";
import {
  civilOf,
  DATE_RANGE,
  dayOf,
  daysInMonth,
  daysOf,
  instantOf,
  isInfinite,
  MICROS_PER_DAY,
  MICROS_PER_HOUR,
  MICROS_PER_MINUTE,
  MICROS_PER_SECOND,
  TIMESTAMP_RANGE,
  timeOf,
} from "../../values/calendar.js";
import type { Value } from "../../values/index.js";
import { add, floorQuotient, type Int, multiply, quotient, remainder, subtract } from "../../values/int.js";
import { normalized, packInterval, unpackInterval } from "../../values/intervals.js";
import { EvaluationError } from "../dataflow.js";
import { type Call, constantIn, type Functions, type Implementation, withSignature } from "./function.js";

/** Monday, 3 January 2000, from which `time_bucket` counts. */
const BUCKET_ORIGIN = instantOf(daysOf(2000, 1, 3));

export const isTimestamp = (type: SqlType | undefined) => type === "TIMESTAMP" || type === TIMESTAMPTZ;

export function checkedInstant(micros: Int): Int {
  if (typeof micros === "number" || (micros >= TIMESTAMP_RANGE[0] && micros <= TIMESTAMP_RANGE[1])) return micros;
  throw new EvaluationError("overflow: a time is out of the range of TIMESTAMP");
}

export function bucketStart(micros: Int, width: number): Int {
  return checkedInstant(add(multiply(floorQuotient(subtract(micros, BUCKET_ORIGIN), width), width), BUCKET_ORIGIN));
}

/** The microseconds of an interval; undefined unless it is positive and has no months, whose lengths differ. */
export function fixedLength(interval: Value | undefined): number | undefined {
  if (typeof interval !== "string") return undefined;
  const { months, days, micros } = unpackInterval(interval);
  const length = instantOf(days, micros);
  return months === 0 && typeof length === "number" && length > 0 ? length : undefined;
}

/** A function of an instant, as one of a DATE or a timestamp. */
function ofInstant(type: SqlType | undefined, compute: (micros: Int) => Value, ofInfinity: (value: number) => Value) {
  if (type !== "DATE" && !isTimestamp(type)) return undefined;
  return (value: Int) =>
    isInfinite(value) ? ofInfinity(value) : compute(type === "DATE" ? instantOf(Number(value)) : value);
}

function part(compute: (micros: Int) => Value): Functions[string] {
  return ({ types }) => (types.length === 1 ? ofInstant(types[0], compute, () => null) : undefined);
}

const datePart = (compute: (days: number) => number) => part((micros) => compute(dayOf(micros)));
const timePart = (unit: number, within: number) => part((micros) => Math.floor((timeOf(micros) % within) / unit));
/** From 0 for Monday. */
const weekday = (days: number) => (((days + 3) % 7) + 7) % 7;
const dayOfYear = (days: number) => days - daysOf(civilOf(days).year, 1, 1) + 1;

function truncateMonths(months: number): (micros: Int) => Int {
  return (micros) => {
    const { year, month } = civilOf(dayOf(micros));
    return instantOf(daysOf(year, month - ((month - 1) % months), 1));
  };
}

const truncateTo = (width: number) => (micros: Int) => bucketStart(micros, width);

const TRUNCATIONS = new Map([
  ["year", truncateMonths(12)],
  ["quarter", truncateMonths(3)],
  ["month", truncateMonths(1)],
  ["week", truncateTo(7 * MICROS_PER_DAY)],
  ["day", truncateTo(MICROS_PER_DAY)],
  ["hour", truncateTo(MICROS_PER_HOUR)],
  ["minute", truncateTo(MICROS_PER_MINUTE)],
  ["second", truncateTo(MICROS_PER_SECOND)],
  ["millisecond", truncateTo(1000)],
]);

/** For a function whose first argument is a constant that settles `compute`, and whose second is a time. */
function truncating({ type, types }: Call, compute: ((micros: Int) => Int) | undefined): Implementation | undefined {
  if (!compute || types.length !== 2) return undefined;
  const fit = type === "DATE" ? dayOf : checkedInstant;
  const truncate = ofInstant(types[1], (micros) => fit(compute(micros)), Number);
  return truncate && ((_: Value, value: Int) => truncate(value));
}

const dateTrunc: Functions[string] = (call) =>
  truncating(call, TRUNCATIONS.get(String(constantIn(call.args[0])).toLowerCase().replace(/s$/, "")));

function shifter(type: SqlType | undefined, sign: number) {
  let last = { text: "0 0 0", interval: unpackInterval("0 0 0") };
  const shift = ofInstant(
    type,
    (from) => {
      const { months, days, micros } = last.interval;
      let day = dayOf(from);
      if (months !== 0) {
        const civil = civilOf(day);
        const month = civil.month + sign * months;
        day = daysOf(civil.year, month, Math.min(civil.day, daysInMonth(civil.year, month)));
      }
      return checkedInstant(add(instantOf(day + sign * days, timeOf(from)), multiply(micros, sign)));
    },
    Number,
  );
  if (!shift) return undefined;
  return (value: Int, text: string) => {
    if (text !== last.text) last = { text, interval: unpackInterval(text) };
    return shift(value);
  };
}

function addDays(date: number, days: number): number {
  if (isInfinite(date) || Math.abs(date + days) <= DATE_RANGE[1]) return date + days;
  throw new EvaluationError("overflow: a date is out of the range of DATE");
}

function between(later: Int, earlier: Int): Value {
  if (isInfinite(later) || isInfinite(earlier)) throw new EvaluationError("cannot subtract infinite timestamps");
  const micros = subtract(later, earlier);
  if (micros >= 2n ** 63n || micros < -(2n ** 63n)) throw new EvaluationError("overflow: two times are too far apart");
  return packInterval({
    months: 0,
    days: Number(quotient(micros, MICROS_PER_DAY)),
    micros: remainder(micros, MICROS_PER_DAY),
  }) as string;
}

/** DuckDB holds an infinite date as the greatest 32-bit integer, and subtracts it as that. */
const dayNumber = (date: number) => (isInfinite(date) ? Math.sign(date) * (2 ** 31 - 1) : date);

export const TIME: Functions = {
  "+": (call) => {
    const [first, second] = call.types;
    if (second === "INTERVAL") return shifter(first, 1);
    const shift = first === "INTERVAL" ? shifter(second, 1) : undefined;
    if (shift) return (interval: string, value: Int) => shift(value, interval);
    return (
      withSignature("DATE,INTEGER", addDays)(call) ??
      withSignature("INTEGER,DATE", (days: number, date: number) => addDays(date, days))(call)
    );
  },
  "-": (call) => {
    const [first, second] = call.types;
    if (second === "INTERVAL") return shifter(first, -1);
    if (isTimestamp(first) && second === first) return between;
    return (
      withSignature("DATE,INTEGER", (date: number, days: number) => addDays(date, -days))(call) ??
      withSignature("DATE,DATE", (a: number, b: number) => dayNumber(a) - dayNumber(b))(call)
    );
  },
  normalized_interval: withSignature(
    "INTERVAL",
    (text: string) => packInterval(normalized(unpackInterval(text))) ?? text,
  ),
  year: (call) =>
    datePart((days) => {
      const { year } = civilOf(days);
      // With a time zone, DuckDB counts within the era.
      return year < 1 && call.types[0] === TIMESTAMPTZ ? 1 - year : year;
    })(call),
  quarter: datePart((days) => Math.ceil(civilOf(days).month / 3)),
  month: datePart((days) => civilOf(days).month),
  week: datePart((days) => Math.ceil(dayOfYear(days - weekday(days) + 3) / 7)),
  day: datePart((days) => civilOf(days).day),
  dayofmonth: datePart((days) => civilOf(days).day),
  dayofyear: datePart(dayOfYear),
  dayofweek: datePart((days) => (weekday(days) + 1) % 7),
  isodow: datePart((days) => weekday(days) + 1),
  hour: timePart(MICROS_PER_HOUR, MICROS_PER_DAY),
  minute: timePart(MICROS_PER_MINUTE, MICROS_PER_HOUR),
  second: timePart(MICROS_PER_SECOND, MICROS_PER_MINUTE),
  millisecond: timePart(1000, MICROS_PER_MINUTE),
  microsecond: timePart(1, MICROS_PER_MINUTE),
  epoch: (call) =>
    part((micros) => {
      if (call.types[0] !== TIMESTAMPTZ) return Number(micros) / MICROS_PER_SECOND;
      return Number(floorQuotient(micros, 1000)) / 1000 + (timeOf(micros) % 1000) / MICROS_PER_SECOND;
    })(call),
  epoch_us: part(checkedInstant),
  epoch_ms: withSignature("BIGINT", (millis: Int) => checkedInstant(multiply(millis, 1000))),
  date_trunc: dateTrunc,
  datetrunc: dateTrunc,
  time_bucket: (call) => {
    const width = fixedLength(constantIn(call.args[0]));
    return truncating(call, width === undefined ? undefined : truncateTo(width));
  },
};
