import { MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND } from "./calendar.js";
import { add, type Int, multiply, negate, quotient, remainder, toInt } from "./int.js";
import { parseScaled, printScaled } from "./numbers.js";

export interface Interval {
  readonly months: number;
  readonly days: number;
  readonly micros: Int;
}

/** The field that each unit counts in, and how much of it one is. */
const UNITS: Readonly<Record<string, readonly [keyof Interval, number]>> = {
  year: ["months", 12],
  month: ["months", 1],
  mon: ["months", 1],
  week: ["days", 7],
  day: ["days", 1],
  hour: ["micros", MICROS_PER_HOUR],
  minute: ["micros", MICROS_PER_MINUTE],
  min: ["micros", MICROS_PER_MINUTE],
  second: ["micros", MICROS_PER_SECOND],
  sec: ["micros", MICROS_PER_SECOND],
  millisecond: ["micros", 1000],
  microsecond: ["micros", 1],
};
const ISO =
  /^([+-])?P(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)W)?(?:(-?\d+)D)?(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?$/;
const ISO_UNITS = ["year", "month", "week", "day", "hour", "minute", "second"];
const TERM = /\s*(?:([+-]?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?|([+-]?[\d.]+)\s*([a-z]+?)s?\b)/giy;

/** The value that holds the interval; undefined if a field is beyond its range. */
export function packInterval({ months, days, micros }: Interval): string | undefined {
  const fits = (months | 0) === months && (days | 0) === days && micros >= -(2n ** 63n) && micros < 2n ** 63n;
  return fits ? `${months} ${days} ${micros}` : undefined;
}

export function unpackInterval(value: string): Interval {
  const [months, days, micros = "0"] = value.split(" ");
  return { months: Number(months), days: Number(days), micros: toInt(BigInt(micros)) };
}

/** With 24 hours as a day and 30 days as a month, which is how DuckDB compares intervals, field by field. */
export function normalized({ months, days, micros }: Interval): Interval {
  const allDays = days + Number(quotient(micros, MICROS_PER_DAY));
  const carried = Math.trunc(allDays / 30);
  return { months: months + carried, days: allDays - 30 * carried, micros: remainder(micros, MICROS_PER_DAY) };
}

/** ISO 8601's `P1DT2H`, or SQL's `1 day 2 hours` and `1 day 02:00:00`. */
export function parseInterval(text: string): string | undefined {
  const terms = termsOf(text);
  const sums: Record<keyof Interval, Int> = { months: 0, days: 0, micros: 0 };
  for (const [amount, unit] of terms) {
    const millionths = parseScaled(amount, 6);
    if (millionths === undefined || !Object.hasOwn(UNITS, unit)) return undefined;
    const [field, size] = UNITS[unit] as (typeof UNITS)[string];
    const scaled = multiply(millionths, size);
    if (remainder(scaled, 1e6) !== 0) return undefined;
    sums[field] = add(sums[field], quotient(text.startsWith("-P") ? negate(scaled) : scaled, 1e6));
  }
  if (terms.length === 0) return undefined;
  return packInterval({ months: Number(sums.months), days: Number(sums.days), micros: sums.micros });
}

function termsOf(text: string): (readonly [amount: string, unit: string])[] {
  const iso = ISO.exec(text);
  if (iso) return ISO_UNITS.flatMap((unit, at) => (iso[at + 2] ? [[iso[at + 2] as string, unit] as const] : []));
  const matches = [...text.matchAll(TERM)];
  if (matches.map(([whole]) => whole).join("") !== text) return [];
  return matches.flatMap(([, sign, hours, minutes, seconds = "0", amount = "", unit = ""]) =>
    hours === undefined
      ? [[amount, unit.toLowerCase()] as const]
      : [hours, minutes, seconds].map((part, at) => [`${sign}${part}`, ISO_UNITS[at + 4] as string] as const),
  );
}

export function printIsoInterval(value: string): string {
  const { months, days, micros } = unpackInterval(value);
  const part = (amount: Int, mark: string) => (amount === 0 ? "" : `${amount}${mark}`);
  const seconds = remainder(micros, MICROS_PER_MINUTE);
  const time =
    part(quotient(micros, MICROS_PER_HOUR), "H") +
    part(quotient(remainder(micros, MICROS_PER_HOUR), MICROS_PER_MINUTE), "M") +
    (seconds === 0 ? "" : `${printScaled(seconds, 6).replace(/\.?0*$/, "")}S`);
  const date = part(quotient(months, 12), "Y") + part(months % 12, "M") + part(days, "D");
  return `P${date + (time && `T${time}`) || "T0S"}`;
}

export function printSqlInterval(value: string): string {
  const { months, days, micros } = unpackInterval(value);
  return `${months} months ${days} days ${micros} microseconds`;
}
