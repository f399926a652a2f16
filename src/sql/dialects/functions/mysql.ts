import { cut } from "../items.js";
import { asTemporal, asText, asTimestamp, atLeastZero, textLiteral, type Value } from "../value.js";
import { cast, castRule } from "./casts.js";
import {
  type Arguments,
  checkUnit,
  choice,
  coalesce,
  differs,
  forms,
  functionTable,
  intervalOf,
  joinRows,
  ofNumbers,
  ofTexts,
  positionFrom,
  type Rule,
  readTrim,
  renamed,
  sameCodes,
  strictExtreme,
  takeEnd,
  templates,
  translateFormat,
  trimming,
  wrongCount,
} from "./rule.js";

const FORMAT_CODES = {
  ...sameCodes("abdfHIjmpSwYy%"),
  c: "%-m",
  e: "%-d",
  h: "%I",
  i: "%M",
  k: "%-H",
  l: "%-I",
  M: "%B",
  r: "%I:%M:%S %p",
  s: "%S",
  T: "%H:%M:%S",
  v: "%V",
  W: "%A",
  x: "%G",
};

const DATE_PARTS =
  "year quarter month day dayofmonth dayofyear weekofyear dayname monthname last_day hour minute second";

function concat(values: readonly Value[]): Value {
  return { sql: `(${values.map(asText).join(" || ")})`, type: "text" };
}

/** Position 0, and one before the start, give the empty string. So does a negative length. */
const substring: Rule = (args) => {
  const [head, rest] = cut(args.items, "from");
  const parts = rest ? [head, ...cut(rest, "for")] : args.parts;
  const [value, start, length, extra] = parts.map(args.value);
  if (!value || !start || extra) throw wrongCount(args, "2 or 3");
  const text = asText(value);
  const pastTheEnd = `(CASE WHEN ${start.sql} = 0 OR ${start.sql} < -length(${text}) THEN length(${text}) + 1 ELSE ${start.sql} END)`;
  return `substring(${text}, ${(start.number ?? 0) > 0 ? start.sql : pastTheEnd}${length ? `, ${atLeastZero(length)}` : ""})`;
};

/** MySQL's TRIM takes away repeats of a string, where ours takes any of a set of characters. */
const trim: Rule = (args) => {
  const { side, what = textLiteral(" "), text } = readTrim(args);
  if (what.text?.length === 1) return `${side}(${asText(text)}, ${what.sql})`;
  const repeats = `'(?:' || regexp_escape(${what.sql}) || ')+'`;
  const start = side === "rtrim" ? asText(text) : `regexp_replace(${asText(text)}, '^' || ${repeats}, '')`;
  return { sql: side === "ltrim" ? start : `regexp_replace(${start}, ${repeats} || '$', '')`, type: "text" };
};

/** With a negative count it keeps the last pieces. */
const substringIndex: Rule = (args) =>
  forms((text, delimiter, { sql: count }) => {
    if (!delimiter.text)
      throw args.refuse("the delimiter of substring_index() has to be a string literal, and not empty");
    const range = `CASE WHEN ${count} < 0 THEN ${count} ELSE 1 END, CASE WHEN ${count} < 0 THEN -1 ELSE ${count} END`;
    const pieces = `list_slice(string_split(${asText(text)}, ${delimiter.sql}), ${range})`;
    return { sql: `array_to_string(${pieces}, ${delimiter.sql})`, type: "text" };
  })(args);

const shift =
  (sign: string): Rule =>
  (args) =>
    forms(
      (moment, by) =>
        `(${asTemporal(moment)} ${sign} ${by.type === "interval" ? by.sql : intervalOf(by, "day", args.refuse)})`,
    )(args);

function withUnit(args: Arguments): [unit: string, Value, Value] {
  if (args.parts.length !== 3) throw wrongCount(args, "3");
  return [checkUnit(args.word(args.parts[0]), args.refuse), args.value(args.parts[1]), args.value(args.parts[2])];
}

const timestampDifference: Rule = (args) => {
  const [unit, start, end] = withUnit(args);
  const [a, b] = [asTimestamp(start), asTimestamp(end)];
  const months = { month: 1, quarter: 3, year: 12 }[unit];
  // Our date_sub counts 31 January to 28 February as a month.
  return months
    ? `((year(age(${b}, ${a})) * 12 + month(age(${b}, ${a}))) / ${months})`
    : `date_sub('${unit}', ${a}, ${b})`;
};

const formatted = (args: Arguments, moment: string, format: Value) =>
  `strftime(${moment}, ${translateFormat(format, FORMAT_CODES, args.refuse)})`;

const datePart = (part: string, value: Value) =>
  `${part}(${/^\d+:/.test(value.text ?? "") ? `CAST(${value.sql} AS TIME)` : asTemporal(value)})`;

/** `count(DISTINCT a, b)` counts the combinations that have no NULL. */
const count: Rule = (args) => {
  const values = args.values().map(({ sql }) => sql);
  if (!args.distinct || values.length < 2) return args.aggregate("count", values);
  const complete = values.map((sql) => `${sql} IS NOT NULL`).join(" AND ");
  return args.aggregate("count", [`CASE WHEN ${complete} THEN row(${values.join(", ")}) END`]);
};

export const MYSQL_FUNCTIONS = functionTable({
  cast: castRule("mysql"),
  convert: (args) => {
    const [value, type, extra] = args.parts;
    if (!type || extra) throw args.refuse("CONVERT is translated as CONVERT(value, type); text is always UTF-8");
    return cast("mysql", args, args.value(value), type);
  },
  if: choice,
  "coalesce ifnull nvl": coalesce,
  isnull: templates("($1 IS NULL)"),
  greatest: strictExtreme("greatest"),
  least: strictExtreme("least"),

  concat: (args) => {
    if (args.parts.length === 0) throw wrongCount(args, "1 or more");
    return concat(args.values());
  },
  concat_ws: ofTexts,
  "length octet_length": forms((text) => `strlen(${asText(text)})`),
  "char_length character_length": forms((text) => `length(${asText(text)})`),
  "substring substr mid": substring,
  "left right": takeEnd,
  trim,
  "ltrim rtrim": trimming,
  locate: forms(
    (part, text) => `strpos(${text.sql}, ${part.sql})`,
    (part, text, start) =>
      `(${positionFrom(part, text, start.sql)} * CAST(${start.sql} BETWEEN 1 AND length(${text.sql}) + 1 AS INTEGER))`,
  ),
  position: (args) => {
    const [part, text] = cut(args.items, "in");
    return `strpos(${args.value(text).sql}, ${args.value(part).sql})`;
  },
  "lpad rpad": (args) =>
    forms(
      (text, length, pad) =>
        `${args.name}(${asText(text)}, CAST(CASE WHEN ${length.sql} >= 0 AND (${asText(pad)} <> '' OR ${length.sql} <= length(${asText(text)})) THEN ${length.sql} END AS INTEGER), ${asText(pad)})`,
    )(args),
  ascii: templates("(CASE WHEN $1 = '' THEN 0 ELSE CAST('0x' || left(hex($1), 2) AS INTEGER) END)"),
  space: templates("repeat(' ', $1)"),
  strcmp: templates("(CAST($1 > $2 AS INTEGER) - CAST($1 < $2 AS INTEGER))"),
  substring_index: substringIndex,
  find_in_set: templates(
    "(CASE WHEN $1 || $2 IS NOT NULL THEN coalesce(list_position(string_split(nullif($2, ''), ','), $1), 0) END)",
  ),
  field: (args) => {
    const [value, ...options] = args.values();
    if (!value || options.length === 0) throw wrongCount(args, "2 or more");
    return `(CASE ${value.sql} ${options.map(({ sql }, at) => `WHEN ${sql} THEN ${at + 1}`).join(" ")} ELSE 0 END)`;
  },
  regexp_like: templates("regexp_matches($1, $2)"),
  regexp_replace: (args) =>
    forms((text, pattern, by) => {
      if (by.text === undefined || /[\\$]/.test(by.text))
        throw args.refuse("regexp_replace() is translated only with a plain string as its replacement");
      return `regexp_replace(${text.sql}, ${pattern.sql}, ${by.sql}, 'g')`;
    })(args),

  log: templates("ln($1)", "log($1, $2)"),
  mod: templates("($1 % $2)"),
  rand: templates("random()"),
  truncate: templates("trunc($1, $2)"),

  "now sysdate utc_timestamp current_timestamp": templates("now()"),
  "curdate utc_date current_date": templates("current_date()"),
  "curtime utc_time current_time": templates("current_localtime()"),
  date: templates("CAST($1 AS DATE)"),
  time: templates("CAST($1 AS TIME)"),
  [DATE_PARTS]: (args) => forms((value) => datePart(args.name, value))(args),
  dayofweek: forms((value) => `(${datePart("dayofweek", value)} + 1)`),
  weekday: forms((value) => `(${datePart("isodow", value)} - 1)`),
  microsecond: forms((value) => `(${datePart("microsecond", value)} % 1000000)`),
  extract: (args) => {
    const [unit, value] = cut(args.items, "from");
    const part = args.word(unit);
    if (!/^(year|quarter|month|day|hour|minute|second)$/.test(part))
      throw args.refuse("EXTRACT is translated for YEAR, QUARTER, MONTH, DAY, HOUR, MINUTE and SECOND");
    return datePart(part, args.value(value));
  },
  "date_add adddate": shift("+"),
  "date_sub subdate": shift("-"),
  datediff: templates("(CAST($1 AS DATE) - CAST($2 AS DATE))"),
  timestampdiff: timestampDifference,
  timestampadd: (args) => {
    const [unit, amount, moment] = withUnit(args);
    return `(${asTemporal(moment)} + ${intervalOf(amount, unit, args.refuse)})`;
  },
  date_format: (args) => forms((value, format) => formatted(args, asTimestamp(value), format))(args),
  str_to_date: (args) =>
    forms((text, format) => {
      const parsed = `try_strptime(${text.sql}, ${translateFormat(format, FORMAT_CODES, args.refuse)})`;
      const [hasDate, hasTime] = [/%[bcdejMmYy]/, /%[fHIhiklrSsT]/].map((codes) => codes.test(format.text ?? ""));
      return hasDate && hasTime ? parsed : `CAST(${parsed} AS ${hasTime ? "TIME" : "DATE"})`;
    })(args),
  unix_timestamp: templates(
    "CAST(floor(epoch(now())) AS BIGINT)",
    "CAST(floor(epoch(CAST($1 AS TIMESTAMP))) AS BIGINT)",
  ),
  from_unixtime: (args) =>
    forms(
      (seconds) => `to_timestamp(${seconds.sql})`,
      (seconds, format) => formatted(args, `to_timestamp(${seconds.sql})`, format),
    )(args),

  count,
  "sum avg": ofNumbers,
  group_concat: (args) => {
    const values = args.values();
    return joinRows(args, values[0] && values.length === 1 ? values[0] : concat(values), args.separator());
  },
  "std stddev": renamed("stddev_pop"),
  variance: renamed("var_pop"),
  json_unquote: templates(
    `(CASE WHEN CAST($1 AS VARCHAR) LIKE '"%"' THEN json_extract_string($1, '$') ELSE CAST($1 AS VARCHAR) END)`,
  ),
  json_arrayagg: renamed("json_group_array"),
  json_objectagg: renamed("json_group_object"),

  [`format week yearweek to_days to_seconds ord encode decode json_contains json_type json_value json_keys json_quote
    version user current_user session_user`]: differs,
});
