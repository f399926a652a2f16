import { add, floorQuotient, type Int, multiply, subtract } from "./int.js";

// The proleptic Gregorian calendar, in UTC, over a longer range than `Date` has. 1 BC is the year 0.

export const MICROS_PER_SECOND = 1_000_000;
export const MICROS_PER_MINUTE = 60 * MICROS_PER_SECOND;
export const MICROS_PER_HOUR = 60 * MICROS_PER_MINUTE;
export const MICROS_PER_DAY = 86_400_000_000;
/** The least and greatest finite DATE and TIMESTAMP of DuckDB. */
export const DATE_RANGE = [-(2 ** 31 - 2), 2 ** 31 - 2] as const;
export const TIMESTAMP_RANGE = [-9223372022400000000n, 2n ** 63n - 2n] as const;

/** The calendar repeats after 400 years. */
const DAYS_PER_CYCLE = 146_097;
const MILLIS_PER_DAY = 86_400_000;

export interface CivilDate {
  readonly year: number;
  readonly month: number;
  readonly day: number;
}

export function civilOf(days: number): CivilDate {
  const cycles = Math.floor(days / DAYS_PER_CYCLE);
  const date = new Date((days - cycles * DAYS_PER_CYCLE) * MILLIS_PER_DAY);
  return { year: date.getUTCFullYear() + 400 * cycles, month: date.getUTCMonth() + 1, day: date.getUTCDate() };
}

/** A month or a day beyond its range carries over. */
export function daysOf(year: number, month: number, day: number): number {
  const carried = year + Math.floor((month - 1) / 12);
  const cycles = Math.floor((carried - 2000) / 400);
  const within = Date.UTC(carried - 400 * cycles, month - 1 - 12 * (carried - year), day);
  return within / MILLIS_PER_DAY + cycles * DAYS_PER_CYCLE;
}

export function daysInMonth(year: number, month: number): number {
  return daysOf(year, month + 1, 1) - daysOf(year, month, 1);
}

export function isInfinite(value: Int): value is number {
  return value === Infinity || value === -Infinity;
}

export function dayOf(micros: Int): number {
  return Number(floorQuotient(micros, MICROS_PER_DAY));
}

export function timeOf(micros: Int): number {
  return Number(subtract(micros, multiply(dayOf(micros), MICROS_PER_DAY)));
}

export function instantOf(days: number, time: Int = 0): Int {
  return add(multiply(days, MICROS_PER_DAY), time);
}

const TIME = /^(\d\d?):(\d\d)(?::(\d\d)(?:\.(\d{1,6})0*)?)?$/;
const INSTANT = /^([+-]?\d{4,7})-(\d\d)-(\d\d)( \(BC\))?(?:[T ]([\d:.]+) ?(?:Z|UTC|([+-])(\d\d)(?::?([0-5]\d))?)?)?$/i;

const two = (value: number) => String(value).padStart(2, "0");

/** Microseconds since midnight, up to 24:00:00. */
export function parseTime(text: string): number | undefined {
  const [, hours, minutes, seconds = "0", fraction = ""] = TIME.exec(text) ?? [];
  if (hours === undefined || Number(minutes) > 59 || Number(seconds) > 59) return undefined;
  const whole = Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds);
  const micros = whole * MICROS_PER_SECOND + Number(fraction.padEnd(6, "0"));
  return micros <= 86_400 * MICROS_PER_SECOND ? micros : undefined;
}

/** ISO 8601, or as DuckDB prints it. With no offset it is in UTC, and with no time at midnight. */
export function parseInstant(text: string): Int | undefined {
  const match = INSTANT.exec(text);
  if (!match) return /^[+-]?infinity$/i.test(text) ? (text.startsWith("-") ? -Infinity : Infinity) : undefined;
  const [, written, , , beforeChrist, clock, sign, hours = "0", minutes = "0"] = match;
  const year = beforeChrist ? 1 - Number(written) : Number(written);
  const [month, day] = [Number(match[2]), Number(match[3])];
  const time = clock === undefined ? 0 : parseTime(clock);
  if (time === undefined || month < 1 || month > 12 || day < 1 || Number(hours) > 23) return undefined;
  if (day > 28 && day > daysInMonth(year, month)) return undefined;
  const offset = (Number(hours) * 60 + Number(minutes)) * 60 * MICROS_PER_SECOND;
  return instantOf(daysOf(year, month, day), sign === "-" ? time + offset : time - offset);
}

export function printTime(micros: number): string {
  const seconds = Math.floor(micros / MICROS_PER_SECOND);
  const clock = `${two(Math.floor(seconds / 3600))}:${two(Math.floor(seconds / 60) % 60)}:${two(seconds % 60)}`;
  const fraction = micros % MICROS_PER_SECOND;
  return fraction === 0 ? clock : `${clock}.${String(fraction).padStart(6, "0").replace(/0+$/, "")}`;
}

/** The two styles differ outside the years 1 to 9999. */
export function printDate(days: number, style: "iso" | "sql"): string {
  if (!Number.isFinite(days)) return days > 0 ? "infinity" : "-infinity";
  const { year, month, day } = civilOf(days);
  const rest = `-${two(month)}-${two(day)}`;
  if (style === "iso" && (year < 1 || year > 9999)) {
    return `${year < 0 ? "-" : "+"}${String(Math.abs(year)).padStart(6, "0")}${rest}`;
  }
  return `${String(year < 1 ? 1 - year : year).padStart(4, "0")}${rest}${year < 1 ? " (BC)" : ""}`;
}

export function printInstant(micros: Int, style: "iso" | "sql", zone = ""): string {
  if (isInfinite(micros)) return printDate(micros, style);
  return `${printDate(dayOf(micros), style)}${style === "iso" ? "T" : " "}${printTime(timeOf(micros))}${zone}`;
}
