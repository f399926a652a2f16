import { ZONE_HOURS } from "../time.js";
import { bigint, choose, type Definitions, forms, hasType, raise, sql, varchar } from "./definition.js";
import { printNumber } from "./number-patterns.js";
import { printInterval, printSimply, printTimestamp, readTimestamp } from "./time-patterns.js";

/** The parts that have a fraction, or can be infinite, by their spellings. */
export const FRACTIONAL_PARTS = {
  second: "second seconds s sec secs",
  millisecond: "millisecond milliseconds ms msec msecs msecond mseconds",
  epoch: "epoch",
};

/** The units that start in a year that ends in 1. */
export const ORDINAL_UNITS = "century centuries c cent millennium millennia millenniums mil mils";

/** The name of a zone as ICU has it. An offset in a name counts hours west, in PostgreSQL as in `Etc/GMT+2`. */
function zone(name: string): string {
  const offset = sql`regexp_replace(${varchar(name)}, '(?i)^(?:UTC|GMT)?([-+])0?(\d+)(?::00)?$', 'Etc/GMT\1\2')`;
  const unknown = raise("VARCHAR", "'write the time zone '", name, "' by its name, such as Asia/Kolkata'");
  const fixed = [...new Set(ZONE_HOURS.values())].map((east) => [
    [...ZONE_HOURS.keys()].filter((each) => ZONE_HOURS.get(each) === east).join(" "),
    Number.isInteger(east) ? `'Etc/GMT${east > 0 ? "" : "+"}${-east}'` : unknown,
  ]);
  const other = sql`CASE WHEN regexp_matches(${offset}, '(?i)^(UTC|GMT)?[-+]\d') THEN ${unknown} ELSE ${offset} END`;
  return choose(`upper(${varchar(name)})`, Object.fromEntries(fixed), other);
}

const second = (time: string) => `date_part('microsecond', ${time}) / 1e6`;
const millisecond = (time: string) => `date_part('microsecond', ${time}) / 1e3`;
const epoch = (time: string) =>
  `coalesce(date_part('epoch', ${time}), ${choose(varchar(time), { infinity: "'inf'::DOUBLE", "-infinity": "'-inf'::DOUBLE" })})`;

function truncate(unit: string, time: string): string {
  const isOrdinal = `list_contains(string_split('${ORDINAL_UNITS}', ' '), lower(${varchar(unit)}))`;
  const year = `to_years(CAST(${isOrdinal} AND typeof(${time}) <> 'INTERVAL' AS INTEGER))`;
  return `date_trunc(${unit}, ${time} - ${year}) + ${year}`;
}

const DAY = 86_400_000_000;
const monthsOf = (span: string) => `(year(${span}) * 12 + month(${span}))`;
const microsOf = (span: string) => `(hour(${span}) * 3600000000 + minute(${span}) * 60000000 + microsecond(${span}))`;
const interval = (months: string, days: string, micros: string) =>
  `to_months(CAST(${months} AS INTEGER)) + to_days(CAST(${days} AS INTEGER)) + to_microseconds(${bigint(micros)})`;
const span = (value: string) => `CAST(${value} AS INTERVAL)`;

type Printer = (value: string, pattern: string) => string;

const toChar = (ofTimestamp: Printer, ofNumber: Printer) =>
  forms((value, pattern) => {
    const type = `typeof(${value})`;
    const duration = `CASE WHEN ${hasType(value, "TIME")} THEN ${span(varchar(value))} ELSE ${span(value)} END`;
    return sql`CASE WHEN ${hasType(value, "INTERVAL", "TIME")} THEN ${printInterval(duration, pattern)}
      WHEN ${type} = 'DATE' OR starts_with(${type}, 'TIMESTAMP') THEN ${ofTimestamp(value, pattern)}
      WHEN regexp_full_match(${type}, '\w*INT|U?INTEGER|BIGNUM|DECIMAL\(.*\)|FLOAT|DOUBLE') THEN ${ofNumber(value, pattern)}
      WHEN ${value} IS NOT NULL
        THEN ${raise("VARCHAR", "'to_char() takes a time, an interval or a number; cast this '", type, "' to one'")} END`;
  });

/** The present as `type`, to so many digits of a second. */
const present = (type: string) =>
  forms(
    () => `CAST(CAST(now() AS TIMESTAMP) AS ${type})`,
    (digits) => `CAST(make_timestamp(round(epoch_us(now()), least(${digits}, 6) - 6)) AS ${type})`,
  );

export const TIME: Definitions = {
  current_timestamp: present("TIMESTAMPTZ"),
  current_time: present("TIMETZ"),
  localtimestamp: present("TIMESTAMP"),
  localtime: present("TIME"),
  statement_timestamp: forms(() => "now()"),
  clock_timestamp: forms(() => "now()"),
  "date_part/second": forms((_, time) => second(time)),
  "date_part/millisecond": forms((_, time) => millisecond(time)),
  "date_part/epoch": forms((_, time) => epoch(time)),
  "date_part/any": forms((unit, time) => {
    const parts = {
      [FRACTIONAL_PARTS.second]: second(time),
      [FRACTIONAL_PARTS.millisecond]: millisecond(time),
      [FRACTIONAL_PARTS.epoch]: epoch(time),
    };
    return choose(`lower(${varchar(unit)})`, parts, `date_part(${unit}, ${time})`);
  }),
  date_trunc: forms(
    truncate,
    (unit, time, name) =>
      `timezone(${zone(name)}, ${truncate(unit, `timezone(${zone(name)}, CAST(${time} AS TIMESTAMPTZ))`)})`,
  ),
  date_bin: forms((stride, time, origin) => {
    const misfit = raise("INTERVAL", "'date_bin() takes a stride of days or less; time_bucket() takes months'");
    const width = `CASE WHEN ${monthsOf(span(stride))} <> 0 THEN ${misfit} ELSE ${span(stride)} END`;
    return `time_bucket(${width}, ${time}, cast_to_type(${origin}, ${time}))`;
  }),
  "/zone": forms(zone),
  // DuckDB's own reads a clock that a query cannot set.
  age: forms((time) => `age(CAST(current_date AS TIMESTAMP), CAST(${time} AS TIMESTAMP))`),
  justify_hours: forms((value) => {
    const micros = `(day(${span(value)}) * ${DAY} + ${microsOf(span(value))})`;
    return interval(monthsOf(span(value)), `${micros} // ${DAY}`, `${micros} % ${DAY}`);
  }),
  justify_days: forms((value) => {
    const days = `(${monthsOf(span(value))} * 30 + day(${span(value)}))`;
    return interval(`${days} // 30`, `${days} % 30`, microsOf(span(value)));
  }),
  justify_interval: forms((value) => {
    const micros = `((${monthsOf(span(value))} * 30 + day(${span(value)})) * ${DAY} + ${microsOf(span(value))})`;
    return interval(`${micros} // ${30 * DAY}`, `${micros} // ${DAY} % 30`, `${micros} % ${DAY}`);
  }),
  to_char: toChar(printTimestamp, (value, pattern) => printNumber(value, pattern, false)),
  "to_char/decimal": toChar(printTimestamp, (value, pattern) => printNumber(value, pattern, true)),
  "to_char/simple": toChar(printSimply, (_, pattern) =>
    raise("VARCHAR", "'to_char() cannot print a number as '", pattern),
  ),
  to_date: forms((text, pattern) => `CAST(${readTimestamp(text, pattern, true)} AS DATE)`),
  to_timestamp: forms((text, pattern) => `CAST(${readTimestamp(text, pattern, false)} AS TIMESTAMPTZ)`),
};
