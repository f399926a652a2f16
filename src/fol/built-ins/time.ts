import { asText, describe, TypeMismatch, type Value } from "../values.js";
import { type BuiltIn, builtIn, pickingOne } from "./built-in.js";
import { bigint, double, whole } from "./numbers.js";
import { text } from "./text.js";

const DAY = 86_400;
/** The seconds from 1900 to 1970. */
const UNIX_EPOCH = 2_208_988_800;
const NOW = bigint(`floor(epoch(now())) + ${UNIX_EPOCH}`);

/** Text that matches `pattern`, with `separator` for each non-digit. Any other text becomes empty. */
function respelled(value: Value, what: string, pattern: string, separator: string): string {
  if (value.sort !== "text" && value.sort !== "any")
    throw new TypeMismatch(`it takes ${what}, and this is ${describe(value)}`);
  return `regexp_replace(regexp_extract(${asText(value).sql}, '^${pattern}$'), '\\D', '${separator}', 'g')`;
}

/** A DATE, or NULL if the value is not one. */
function date(value: Value): string {
  if (value.sort === "date") return `CASE WHEN isfinite(${value.sql}) THEN CAST(${value.sql} AS DATE) END`;
  return `TRY_CAST(${respelled(value, "dates", "\\d{4}\\D\\d\\d?\\D\\d\\d?", "-")} AS DATE)`;
}

/** The whole seconds since midnight, or NULL if the value is not a time of day. */
function seconds(value: Value): string {
  const read = () => respelled(value, "times of day", "\\d\\d?\\D\\d\\d?(\\D\\d\\d?)?", ":");
  const time =
    value.sort === "time"
      ? `CAST(${value.sql} AS TIME)`
      : `TRY_CAST(regexp_replace(${read()}, '^(\\d+:\\d+)$', '\\1:00') AS TIME)`;
  return bigint(`floor(epoch(${time}))`).sql;
}

const withinDay = (sql: string) => `(((${sql}) % ${DAY} + ${DAY}) % ${DAY})`;
const timestamp = (unixSeconds: string) => `make_timestamp((${unixSeconds}) * 1000000)`;
const printed = (instant: string, format: string) => text(`strftime(${instant}, '${format}')`);
const clockTime = (sql: string) => printed(timestamp(withinDay(sql)), "%H:%M:%S");
const daysAfter = (day: Value, sign: "+" | "-", n: Value) =>
  printed(`${date(day)} ${sign} CAST(${whole(n)} AS INTEGER)`, "%Y-%m-%d");

const secondsWest = (tz: Value) => bigint(`${double(tz)} * 3600`).sql;
const local = (ut: Value, tz: Value) => timestamp(`${whole(ut)} - ${UNIX_EPOCH} - ${secondsWest(tz)}`);
const weekday = (day: string) => bigint(`isodow(${day}) - 1`);

function current(name: string, format: string): BuiltIn {
  return builtIn(
    name,
    { tz: "number", s: "text" },
    { given: ["tz"], solve: ({ tz }) => ({ values: { s: printed(local(NOW, tz), format) } }) },
  );
}

export const TIME: readonly BuiltIn[] = [
  pickingOne(
    builtIn(
      "date-diff",
      { d1: "any", d2: "any", n: "number" },
      { given: ["d1", "d2"], solve: ({ d1, d2 }) => ({ values: { n: bigint(`${date(d2)} - ${date(d1)}`) } }) },
      { given: ["d1", "n"], solve: ({ d1, n }) => ({ values: { d2: daysAfter(d1, "+", n) } }) },
      { given: ["d2", "n"], solve: ({ d2, n }) => ({ values: { d1: daysAfter(d2, "-", n) } }) },
    ),
  ),
  pickingOne(
    builtIn(
      "time-diff",
      { t1: "any", t2: "any", n: "number" },
      {
        given: ["t1", "t2", "n"],
        solve: ({ t1, t2, n }) => ({ where: [`(${seconds(t2)} - ${seconds(t1)} - ${whole(n)}) % ${DAY} = 0`] }),
      },
      {
        given: ["t1", "t2"],
        solve: ({ t1, t2 }) => ({ values: { n: bigint(withinDay(`${seconds(t2)} - ${seconds(t1)}`)) } }),
      },
      { given: ["t1", "n"], solve: ({ t1, n }) => ({ values: { t2: clockTime(`${seconds(t1)} + ${whole(n)}`) } }) },
      { given: ["t2", "n"], solve: ({ t2, n }) => ({ values: { t1: clockTime(`${seconds(t2)} - ${whole(n)}`) } }) },
    ),
  ),
  builtIn("current-ut", { ut: "number" }, { given: [], solve: () => ({ values: { ut: NOW } }) }),
  current("current-date", "%Y-%m-%d"),
  current("current-time", "%H-%M-%S"),
  builtIn(
    "date-time-string",
    { ut: "number", s: "text" },
    {
      given: ["ut"],
      solve: ({ ut }) => ({ values: { s: printed(timestamp(`${whole(ut)} - ${UNIX_EPOCH}`), "%Y-%m-%d %H:%M:%S") } }),
    },
  ),
  builtIn(
    "universaltime",
    {
      ut: "number",
      tz: "number",
      sec: "number",
      min: "number",
      hr: "number",
      day: "number",
      mon: "number",
      yr: "number",
      wd: "number",
    },
    {
      given: ["ut", "tz"],
      solve({ ut, tz }) {
        const instant = local(ut, tz);
        const field = (name: string) => bigint(`${name}(${instant})`);
        const time = { sec: field("second"), min: field("minute"), hr: field("hour") };
        return { values: { ...time, day: field("day"), mon: field("month"), yr: field("year"), wd: weekday(instant) } };
      },
    },
    {
      given: ["tz", "sec", "min", "hr", "day", "mon", "yr"],
      solve({ tz, sec, min, hr, day, mon, yr }) {
        const midnight = `TRY_CAST(printf('%04d-%d-%d', ${whole(yr)}, ${whole(mon)}, ${whole(day)}) AS DATE)`;
        const time = `${whole(hr)} * 3600 + ${whole(min)} * 60 + ${whole(sec)}`;
        const ut = bigint(`(${midnight} - DATE '1900-01-01') * ${DAY} + ${time} + ${secondsWest(tz)}`);
        const upTo = (field: Value, max: number) => `${whole(field)} BETWEEN 0 AND ${max}`;
        return { values: { ut, wd: weekday(midnight) }, where: [upTo(sec, 59), upTo(min, 59), upTo(hr, 23)] };
      },
    },
  ),
];
