import { asTemporal, asText, asTimestamp, atLeastZero, type Value } from "../value.js";
import { cast, castRule } from "./casts.js";
import {
  type Arguments,
  choice,
  coalesce,
  differs,
  forms,
  functionTable,
  intervalOf,
  positionFrom,
  type Rule,
  readTrim,
  renamed,
  takeEnd,
  templates,
  trimming,
  wrongCount,
} from "./rule.js";

const DATE_PARTS = new Map(
  [
    "year yy yyyy",
    "quarter qq q",
    "month mm m",
    "dayofyear dy y",
    "day dd d",
    "week wk ww",
    "iso_week isowk isoww",
    "weekday dw w",
    "hour hh",
    "minute mi n",
    "second ss s",
    "millisecond ms",
    "microsecond mcs",
  ].flatMap((spellings) => spellings.split(" ").map((spelling) => [spelling, spellings.replace(/ .*/, "")] as const)),
);

/** The date styles of CONVERT. */
const STYLES: ReadonlyMap<number | undefined, string> = new Map([
  [23, "%Y-%m-%d"],
  [101, "%m/%d/%Y"],
  [103, "%d/%m/%Y"],
  [104, "%d.%m.%Y"],
  [108, "%H:%M:%S"],
  [112, "%Y%m%d"],
  [120, "%Y-%m-%d %H:%M:%S"],
  [121, "%Y-%m-%d %H:%M:%S.%g"],
]);

/** A function whose first argument is a date part, followed by `count` values. */
function withPart(count: number, print: (args: Arguments, part: string, ...values: Value[]) => string): Rule {
  return (args) => {
    const [first, ...rest] = args.parts;
    if (rest.length !== count) throw wrongCount(args, String(count + 1));
    const part = DATE_PARTS.get(args.word(first));
    if (!part) throw args.refuse(`the date part has to be one of ${[...new Set(DATE_PARTS.values())].join(", ")}`);
    return print(args, part, ...rest.map(args.value));
  };
}

/** A number is days from the start of 1900, as in `DATEADD(day, DATEDIFF(day, 0, t), 0)`. */
function dateOf(value: Value): Value {
  return value.number === undefined ? value : { sql: `(TIMESTAMP '1900-01-01' + to_seconds(${value.sql} * 86400e0))` };
}

const unitOf = (part: string) => (part === "dayofyear" || part === "weekday" ? "day" : part);

/** Weeks start on Sunday. */
const sundayOf = (moment: string) => `(CAST(${moment} AS DATE) - CAST(dayofweek(${moment}) AS INTEGER))`;

function partOf(part: string, value: Value): string {
  const moment = asTemporal(dateOf(value));
  if (part === "weekday") return `(dayofweek(${moment}) + 1)`;
  if (part === "week") return `((dayofyear(${moment}) + dayofweek(date_trunc('year', ${moment})) - 1) / 7 + 1)`;
  if (part === "millisecond") return `(millisecond(${moment}) % 1000)`;
  if (part === "microsecond") return `(microsecond(${moment}) % 1000000)`;
  return `${part === "iso_week" ? "week" : part}(${moment})`;
}

const convert: Rule = (args) => {
  const [type, written, style, extra] = args.parts;
  if (!type || !written || extra) throw wrongCount(args, "2 or 3");
  const value = args.value(written);
  const converted = cast("mssql", args, value, type);
  if (!style) return converted;
  const format = STYLES.get(args.value(style).number);
  if (!format || converted.type !== "text") {
    throw args.refuse(`CONVERT takes a style only from a date to text, and one of ${[...STYLES.keys()].join(", ")}`);
  }
  return cast("mssql", args, { sql: `strftime(${value.sql}, '${format}')`, type: "text" }, type);
};

export const MSSQL_FUNCTIONS = functionTable({
  "cast try_cast": castRule("mssql"),
  "convert try_convert": convert,
  iif: choice,
  "coalesce isnull": coalesce,

  len: forms((text) => ({ sql: `length(rtrim(${asText(text)}, ' '))`, type: "number" })),
  "left right": takeEnd,
  // A start before the first character uses up some of the length.
  substring: forms((text, start, length) => {
    if ((start.number ?? 0) > 0) return `substring(${text.sql}, ${start.sql}, ${atLeastZero(length)})`;
    return `substring(left(${text.sql}, ${atLeastZero({ sql: `(${start.sql} + ${length.sql} - 1)` })}), greatest(${start.sql}, 1))`;
  }),
  charindex: forms(
    (part, text) => `(strpos(${text.sql}, ${part.sql}) * sign(length(${part.sql})))`,
    (part, text, start) =>
      `(${positionFrom(part, text, `(${atLeastZero({ sql: `(${start.sql} - 1)` })} + 1)`)} * sign(length(${part.sql})))`,
  ),
  trim: (args) => {
    const { side, what, text } = readTrim(args);
    return `${side}(${text.sql}, ${what?.sql ?? "' '"})`;
  },
  "ltrim rtrim": trimming,
  replicate: templates("repeat($1, CASE WHEN $2 >= 0 THEN $2 END)"),
  space: templates("repeat(' ', CASE WHEN $1 >= 0 THEN $1 END)"),
  stuff: templates(
    "(CASE WHEN $2 BETWEEN 1 AND length($1) AND $3 >= 0 THEN left($1, $2 - 1) || coalesce($4, '') || substring($1, $2 + $3) END)",
  ),
  "char nchar": templates("chr($1)"),
  "ascii unicode": templates("unicode(nullif($1, ''))"),

  log: templates("ln($1)", "log($2, $1)"),
  square: templates("pow($1, 2)"),
  atn2: templates("atan2($1, $2)"),
  round: templates("round($1, $2)", "(CASE WHEN $3 = 0 THEN round($1, $2) ELSE trunc($1, $2) END)"),
  rand: templates("random()"),
  newid: templates("uuid()"),

  "getdate getutcdate sysdatetime sysutcdatetime sysdatetimeoffset": templates("now()"),
  "year month day": (args) => forms((value) => partOf(args.name, value))(args),
  datepart: withPart(1, (_, part, value) => partOf(part, value)),
  datename: withPart(1, (_, part, value) => {
    if (part === "month" || part === "weekday")
      return `strftime(${asTimestamp(value)}, '${part === "month" ? "%B" : "%A"}')`;
    return `CAST(${partOf(part, value)} AS VARCHAR)`;
  }),
  datetrunc: withPart(1, (_, part, value) =>
    part === "week"
      ? sundayOf(asTemporal(value))
      : `date_trunc('${part === "iso_week" ? "week" : unitOf(part)}', ${asTemporal(value)})`,
  ),
  dateadd: withPart(2, (args, part, amount, value) => {
    const whole = Number.isInteger(amount.number) ? amount : { sql: `trunc(CAST(${amount.sql} AS DOUBLE))` };
    return `(${asTemporal(dateOf(value))} + ${intervalOf(whole, unitOf(part), args.refuse)})`;
  }),
  "datediff datediff_big": withPart(2, (_, part, start, end) => {
    const [a, b] = [asTimestamp(dateOf(start)), asTimestamp(dateOf(end))];
    if (part === "week") return `((${sundayOf(b)} - ${sundayOf(a)}) / 7)`;
    const unit = unitOf(part);
    return `date_diff('${unit}', date_trunc('${unit}', ${a}), date_trunc('${unit}', ${b}))`;
  }),
  eomonth: templates("last_day(CAST($1 AS DATE))", "last_day(CAST($1 AS DATE) + to_months($2))"),
  datefromparts: templates("make_date($1, $2, $3)"),

  count_big: renamed("count"),
  stdev: renamed("stddev_samp"),
  stdevp: renamed("stddev_pop"),
  var: renamed("var_samp"),
  varp: renamed("var_pop"),
  json_value: templates(
    "(CASE WHEN json_type($1, $2) NOT IN ('OBJECT', 'ARRAY') THEN json_extract_string($1, $2) END)",
  ),

  "format checksum": differs,
});
