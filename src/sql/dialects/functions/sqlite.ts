import { quoteText } from "../../../duckdb/quote.js";
import { asNumber, asText, type Value } from "../value.js";
import { castRule, toInteger } from "./casts.js";
import {
  type Arguments,
  choice,
  coalesce,
  differs,
  forms,
  functionTable,
  joinRows,
  ofNumbers,
  ofTexts,
  type Rule,
  renamed,
  sameCodes,
  strictExtreme,
  templates,
  translateFormat,
  trimming,
  wrongCount,
} from "./rule.js";

const FORMAT_CODES = { ...sameCodes("dHIjmMpSuwWY%"), f: "%S.%g", F: "%Y-%m-%d", R: "%H:%M", T: "%H:%M:%S" };

/** A time value and its modifiers, as every date function takes them. */
function timestampOf(args: Arguments, [value, ...modifiers]: readonly Value[]): string {
  // A cast straight to TIMESTAMP would drop the offset of '05:06+02:00'.
  const instant = !value || value.text?.toLowerCase() === "now" ? "now()" : `CAST(${value.sql} AS TIMESTAMPTZ)`;
  let moment = `CAST(${instant} AS TIMESTAMP)`;
  for (const [at, modifier] of modifiers.entries()) {
    const text = modifier.text?.toLowerCase();
    if (text === undefined) throw args.refuse("a date modifier has to be a string literal");
    const [, start] = /^start of (day|month|year)$/.exec(text) ?? [];
    const [, amount, unit] = /^([+-]?\d+(?:\.\d+)?) +(second|minute|hour|day|month|year)s?$/.exec(text) ?? [];
    const [, weekday] = /^weekday ([0-6])$/.exec(text) ?? [];
    const seconds = { second: 1, minute: 60, hour: 3600, day: 86_400 }[unit ?? ""];
    if (text === "unixepoch" && at === 0) moment = `CAST(to_timestamp(${value?.sql}) AS TIMESTAMP)`;
    else if (start) moment = startOf(start, moment);
    else if (weekday) moment = `(${moment} + to_days(CAST((${weekday} + 7 - dayofweek(${moment})) % 7 AS INTEGER)))`;
    else if (seconds) moment = `(${moment} + to_seconds(${Number(amount) * seconds}))`;
    else if (unit && Number.isInteger(Number(amount))) {
      // A day that the new month lacks runs over into the next one: 31 January and a month is 3 March.
      const first = startOf("month", moment);
      moment = `(${first} + to_${unit}s(${Number(amount)}) + (${moment} - ${first}))`;
    } else if (text !== "utc" && text !== "localtime")
      throw args.refuse(`the date modifier '${modifier.text}' is not supported`);
  }
  return moment;
}

const startOf = (unit: string, moment: string) => `CAST(date_trunc('${unit}', ${moment}) AS TIMESTAMP)`;
const secondsOf = (moment: string) => `CAST(floor(epoch(${moment})) AS BIGINT)`;
const ofTimestamp =
  (print: (moment: string) => string): Rule =>
  (args) =>
    print(timestampOf(args, args.values()));
const extreme =
  (scalar: string): Rule =>
  (args) =>
    (args.parts.length > 1 ? strictExtreme(scalar) : renamed(args.name))(args);

/** SQLite's takes any value for any code, and NULL as 0 or the empty string. It rounds a half away from zero. */
const printf: Rule = (args) => {
  const [format, ...values] = args.values();
  if (format?.text === undefined) throw args.refuse(`the format of ${args.name}() has to be a string literal`);
  const codes = (format.text.match(/%[^a-z%]*.?/gis) ?? []).filter((code) => code !== "%%");
  const printed = codes.map((code, at) => {
    const value = values[at] ?? { sql: "NULL" };
    if (code === "%s") return `coalesce(${asText(value)}, '')`;
    if (/^%[-+]?\d*d$/.test(code)) return `coalesce(${toInteger("sqlite", "CAST", value, "BIGINT")}, 0)`;
    const [fixed, places = 6] = /^%[-+]?\d*(?:\.(\d+))?f$/.exec(code) ?? [];
    if (fixed) return `coalesce(round(CAST(${asNumber(value)} AS DOUBLE), ${places}), 0)`;
    throw args.refuse(`the format ${code} is not supported; %s, %d and %f are`);
  });
  return { sql: `printf(${[quoteText(format.text), ...printed].join(", ")})`, type: "text" };
};

export const SQLITE_FUNCTIONS = functionTable({
  cast: castRule("sqlite"),
  "iif if": choice,
  "coalesce ifnull": coalesce,
  "likely unlikely": templates("$1"),
  max: extreme("greatest"),
  min: extreme("least"),

  length: forms((text) => `length(${asText(text)})`),
  octet_length: forms((text) => `strlen(${asText(text)})`),
  "concat concat_ws": ofTexts,
  "substr substring": forms(
    (text, start) => `substring(${asText(text)}, ${start.sql})`,
    (text, start, length) => `substring(${asText(text)}, ${start.sql}, ${length.sql})`,
  ),
  "trim ltrim rtrim": trimming,
  char: (args) => ({
    sql: `(${["''", ...args.values().map((code) => `chr(${code.sql})`)].join(" || ")})`,
    type: "text",
  }),
  unicode: templates("unicode(nullif($1, ''))"),
  "printf format": printf,
  round: templates("round($1)", "round($1, CASE WHEN $2 < 0 THEN 0 ELSE $2 END)"),
  random: templates("CAST((random() - 0.5) * 1.8446744073709e19 AS BIGINT)"),

  date: ofTimestamp((moment) => `CAST(${moment} AS DATE)`),
  time: ofTimestamp((moment) => `CAST(${startOf("second", moment)} AS TIME)`),
  datetime: ofTimestamp((moment) => startOf("second", moment)),
  unixepoch: ofTimestamp(secondsOf),
  julianday: ofTimestamp((moment) => `(epoch(${moment}) / 86400 + 2440587.5)`),
  strftime: (args) => {
    const [format, ...rest] = args.values();
    if (!format) throw wrongCount(args, "1 or more");
    const moment = timestampOf(args, rest);
    const sql =
      format.text === "%s"
        ? `CAST(${secondsOf(moment)} AS VARCHAR)`
        : `strftime(${moment}, ${translateFormat(format, FORMAT_CODES, args.refuse)})`;
    const isDigits = /^(%[dHIjmMsSuwWY])+$/.test(format.text ?? "");
    return { sql, type: "text", ...(isDigits ? { digits: `CAST(${sql} AS BIGINT)` } : {}) };
  },

  "sum avg": ofNumbers,
  total: (args) => forms((value) => `coalesce(${args.aggregate("sum", [`CAST(${value.sql} AS DOUBLE)`])}, 0)`)(args),
  "group_concat string_agg": (args) => {
    const [value, separator, extra] = args.values();
    if (!value || extra || args.separator()) throw wrongCount(args, "1 or 2");
    return joinRows(args, value, separator);
  },
  json_extract: templates("json_extract_string($1, $2)"),

  "typeof json_type json_quote glob hex": differs,
});
