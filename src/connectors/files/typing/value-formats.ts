import { quoteText } from "../../../duckdb/quote.js";
import { memoize } from "../../../util/memoize.js";

export type TypeFamily = "boolean" | "number" | "date" | "time";

type Rewrite = readonly [pattern: string, by: string];

/** One text format of a column's values. */
export interface ValueFormat {
  readonly family: TypeFamily;
  /** Matches a whole value, here and in DuckDB, so it uses only what JavaScript and RE2 share. */
  readonly pattern: string;
  /** Replacements, of a pattern by a text, that are made in a value's lower case before `pattern` is tried. */
  readonly rewrites?: readonly Rewrite[];
  /** SQL for a matching value in the family's canonical form. Whether such a date exists is not yet known. */
  canonical(text: string): string;
  /** The interpretation that it takes where a value is ambiguous. */
  readonly choice?: "." | "," | "dmy" | "mdy";
}

const same = (text: string) => text;
const replace = (text: string, pattern: string, by: string, flags = "") =>
  `regexp_replace(${text}, ${quoteText(pattern)}, ${quoteText(by)}, '${flags}')`;
/** Names the value of `text` inside `body`, so that it is computed once. */
const within = (text: string, name: string, body: string) => `list_transform([${text}], lambda ${name}: ${body})[1]`;

// A leading zero makes a code, and a plus before many digits a telephone number. Both stay text.
const WHOLE = "(?:0|[1-9]\\d*)";
const PLAIN_NUMBER = `-?${WHOLE}(?:\\.\\d+)?`;

function localNumber(mark: "." | ","): ValueFormat {
  const point = mark === "." ? "\\." : ",";
  const groups = [mark === "." ? "," : "\\.", "[ \u00a0\u202f]", "['’]"].map((gap) => `[1-9]\\d{0,2}(?:${gap}\\d{3})+`);
  const lakhs = mark === "." ? ["[1-9]\\d?(?:,\\d\\d)+,\\d{3}"] : [];
  const digits = `(?:(?:${[WHOLE, ...groups, ...lakhs].join("|")})(?:${point}\\d+)?|${point}\\d+)`;
  // No program prints 12E3 for a number: that is a part's code.
  const exponent = `(?:${WHOLE}(?:${point}\\d+e[-+]?|e[-+])|\\de)\\d{1,3}`;
  const plus = `\\+(?:(?:0|[1-9]\\d{0,5})|${WHOLE}${point}\\d+)`;
  return {
    family: "number",
    choice: mark,
    pattern: `[-−]?(?:${digits}|${exponent})|${plus}|\\(${digits}\\)|${digits}-|[-+]?(?:inf|infinity|nan)`,
    canonical(text) {
      const bare = replace(`lower(${text})`, `^\\+|[${mark === "." ? "," : "."} \u00a0\u202f'’]`, "", "g");
      const signed = replace(bare, "^(?:\\((.*)\\)|(.*)-|−(.*))$", "-\\1\\2\\3");
      const pointed = replace(`replace(${signed}, ',', '.')`, "^(-?)\\.", "\\10.");
      return within(pointed, "n", `CASE WHEN contains(n, 'e') THEN ${withoutExponent("n")} ELSE n END`);
    },
  };
}

/** Moves the point as text. DuckDB's casts from `1.5e3` to an exact type fail on some values that fit. */
function withoutExponent(number: string): string {
  const mantissa = `ltrim(split_part(${number}, 'e', 1), '-')`;
  const shift = `coalesce(TRY_CAST(split_part(${number}, 'e', 2) AS INTEGER), 0)`;
  const padded = `repeat('0', abs(${shift})) || replace(${mantissa}, '.', '') || repeat('0', abs(${shift}))`;
  const point = `abs(${shift}) + strlen(split_part(${mantissa}, '.', 1)) + ${shift}`;
  const moved = `'0' || left(${padded}, ${point}) || '.' || substr(${padded}, ${point} + 1)`;
  const trimmed = replace(`rtrim(rtrim(${moved}, '0'), '.')`, "^0+(\\d)", "\\1");
  return `(CASE WHEN starts_with(${number}, '-') THEN '-' ELSE '' END || ${trimmed})`;
}

// DuckDB's casts cut off the digits after the sixth.
const SECONDS = ":[0-5]\\d(?:\\.\\d+)?";
const HOUR = "(?:[01]?\\d|2[0-3])";
const CLOCK = `(?:${HOUR}:[0-5]\\d(?:${SECONDS})?|(?:0?[1-9]|1[0-2]):[0-5]\\d(?:${SECONDS})? ?[ap]m)`;
const ZONE = "(?:z|[-+](?:0\\d|1[0-5])(?::?[0-5]\\d)?)";
const MONTH =
  "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)";
const WEEKDAY = "(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?,? )";
const ORDINAL = "(?:st|nd|rd|th)";
const [DAY, MONTH_NUMBER] = ["(?:0?[1-9]|[12]\\d|3[01])", "(?:0?[1-9]|1[0-2])"];
const YEAR = "(?:[1-9]\\d{3})";

/** `3:04 pm` as `15:04:00`. */
function plainClock(clock: string): string {
  const hour = `TRY_CAST(split_part(${clock}, ':', 1) AS INTEGER)`;
  const hour24 = `CASE WHEN contains(${clock}, 'm') THEN ${hour} % 12 + 12 * CAST(contains(${clock}, 'p') AS INTEGER) ELSE ${hour} END`;
  const rest = replace(`regexp_extract(${clock}, ':[\\d:.]+')`, "^(:\\d\\d)$", "\\1:00");
  return `lpad(CAST(${hour24} AS VARCHAR), 2, '0') || ${rest}`;
}

function localDate(order: "dmy" | "mdy"): ValueFormat {
  const [first, second] = order === "dmy" ? [DAY, MONTH_NUMBER] : [MONTH_NUMBER, DAY];
  const days = [
    ...["-", "/", "\\."].flatMap((gap) => [
      `${YEAR}${gap}${MONTH_NUMBER}${gap}${DAY}`,
      `${first}${gap}${second}${gap}${YEAR}`,
    ]),
    `${first}/${second}/\\d\\d`,
    // With fewer digits, this is a version number.
    ...(order === "dmy" ? ["[0-3]\\d\\.[01]\\d\\.\\d\\d"] : []),
    `${WEEKDAY}?${DAY}(?:\\.|${ORDINAL})?[ -]${MONTH}[.,]?[ -](?:${YEAR}|\\d\\d)`,
    `${WEEKDAY}?${MONTH}\\.? ${DAY}${ORDINAL}?,? ${YEAR}`,
  ];
  const numeric = order === "dmy" ? "%d %m" : "%m %d";
  const formats = [`${numeric} %y`, `${numeric} %Y`, "%d %b %y", "%d %b %Y", "%b %d %Y"].map(quoteText).join(", ");
  const time = "(?:,? |t)(\\d+:[\\d:.]+(?: ?[ap]m)?) ?(.*)$";
  return {
    family: "date",
    choice: order,
    pattern: `(?:${days.join("|")})(?:(?:,? |t)${CLOCK}(?: ?(?:${ZONE}|utc|gmt))?)?`,
    canonical(text) {
      const day = replace("d", `${time}|^${WEEKDAY}|(\\d)${ORDINAL}`, "\\3", "g");
      const words = replace(replace(day, "[-/., ]+", " ", "g"), "([a-z]{3})[a-z]+", "\\1");
      const parsed = `CASE WHEN regexp_matches(d, '^\\d{4}') THEN try_strptime(${words}, '%Y %m %d') ELSE try_strptime(${words}, [${formats}]) END`;
      const part = (group: number) => `regexp_extract(d, ${quoteText(time)}, ${group})`;
      const clock = `' ' || ${within(part(1), "t", plainClock("t"))} || ${replace(part(2), "z|utc|gmt", "Z")}`;
      return within(
        `lower(${text})`,
        "d",
        `CAST(CAST(${parsed} AS DATE) AS VARCHAR) || CASE WHEN contains(d, ':') THEN ${clock} ELSE '' END`,
      );
    },
  };
}

/** Each turns a rarer spelling, of which the comment is an example, into one that `localDate` takes. */
const DATE_REWRITES: readonly Rewrite[] = [
  ["[ \u00a0\u202f]+", " "], // Feb  2 2026  9:00AM
  ["(\\d ?[ap])\\. ?m\\.?", "\\1m"], // 2:05 p.m.
  [`^${WEEKDAY}(\\d)`, "\\1"], // Sat 1/31/26
  [`^${WEEKDAY}?(${MONTH} \\d\\d?) (\\d+:[\\d:.]+(?: (?:${ZONE}|utc|gmt))?) (\\d{4})$`, "\\1 \\3 \\2"], // Sat Jan 31 14:05:00 UTC 2026
  [" ?(?:gmt|utc)([-+]\\d\\d(?::?\\d\\d)?)(?: \\(.*\\))?$", "\\1"], // 14:05:00 GMT+0100 (CET)
  [`^(\\d\\d?)[/.](${MONTH})[/.]`, "\\1 \\2 "], // 31/Jan/26
  [`^(\\d\\d)(${MONTH})(\\d{4})`, "\\1 \\2 \\3"], // 31JAN2026, whereas 10DEC20 may be a code
  [`^(${MONTH})[-/](\\d\\d?)[-/](\\d{4})`, "\\1 \\2 \\3"], // Jan-31-2026
  [`^(\\d{4})[-/ ](${MONTH})[-/ ](\\d\\d?)`, "\\3 \\2 \\1"], // 2026-Jan-31
  ["^(\\d{4})[年년] ?(\\d\\d?)[月월] ?(\\d\\d?)[日일] ?", "\\1-\\2-\\3 "], // 2026年1月31日
  ["^(\\d+)\\. (\\d\\d?)\\. (\\d+)\\.?", "\\1.\\2.\\3"], // 31. 1. 2026
  ["^(\\d{4})(\\d\\d)(\\d\\d)t(\\d\\d)(\\d\\d)(\\d\\d)", "\\1-\\2-\\3 \\4:\\5:\\6"], // 20260131T140500Z
  ["(\\d{4})(?::|,? at | - )(\\d)", "\\1 \\2"], // 31/Jan/2026:14:05:00
  ["(\\d) (\\d\\d?)\\.(\\d\\d)\\.(\\d\\d)", "\\1 \\2:\\3:\\4"], // 31-JAN-26 02.05.00.000000 PM
  ["(:\\d\\d:\\d\\d),(\\d)", "\\1.\\2"], // 14:05:00,123
  [" (\\d\\d?) ?([ap]m)$", " \\1:00\\2"], // 2 PM
  [" $", ""],
];

function rewritten(text: string, rewrites: readonly Rewrite[]): string {
  return rewrites.reduce((sql, [pattern, by]) => replace(sql, pattern, by, "g"), `lower(${text})`);
}

/** East Asian input methods type full-width digits and signs, which lie at a fixed distance from ASCII's. */
const FULL_WIDTH_REWRITES = [..."0123456789.,-"].map(
  (char): Rewrite => [String.fromCharCode(char.charCodeAt(0) + 0xfee0), char],
);

/** A separate format, so that the common ones do not pay for the rewrites. */
function withRewrites(usual: ValueFormat, rewrites: readonly Rewrite[]): ValueFormat {
  return { ...usual, rewrites, canonical: (text) => usual.canonical(rewritten(text, rewrites)) };
}

/** The dates of a `strptime` format. */
export function formattedDate(format: string): ValueFormat {
  const hasTime = /%-?[HIMSTXcZz]/.test(format);
  return {
    family: "date",
    pattern: ".*\\d.*",
    canonical(text) {
      const parsed = `try_strptime(${text}, ${quoteText(format)})`;
      return `CAST(${hasTime ? parsed : `CAST(${parsed} AS DATE)`} AS VARCHAR)`;
    },
  };
}

/** In the order in which they are tried. The canonical forms come first, since they cost nothing to convert. */
export const VALUE_FORMATS: readonly ValueFormat[] = [
  { family: "boolean", pattern: "true|false", canonical: same },
  { family: "number", pattern: PLAIN_NUMBER, canonical: same, choice: "." },
  localNumber("."),
  localNumber(","),
  {
    family: "date",
    pattern: `${YEAR}-\\d\\d-\\d\\d(?:[ t](?:[01]\\d|2[0-3]):[0-5]\\d${SECONDS}${ZONE}?)?`,
    canonical: (text) => `upper(${text})`,
  },
  localDate("dmy"),
  localDate("mdy"),
  withRewrites(localDate("dmy"), DATE_REWRITES),
  withRewrites(localDate("mdy"), DATE_REWRITES),
  withRewrites(localNumber("."), FULL_WIDTH_REWRITES),
  { family: "time", pattern: CLOCK, canonical: (text) => within(`lower(${text})`, "t", plainClock("t")) },
];

/** Formats that are read as codes or numbers, unless the `types` setting says what the column is. */
export const DECLARED_FORMATS: readonly ValueFormat[] = [
  { family: "number", pattern: "[-+]?\\d+", canonical: same },
  { family: "date", pattern: `${YEAR}\\d{4}`, canonical: (text) => replace(text, "(....)(..)(..)", "\\1-\\2-\\3") },
  {
    family: "date",
    // A spreadsheet's count of days, which has five digits from 1927 to 2173.
    pattern: "[1-9]\\d{4}(?:\\.\\d+)?",
    canonical: (text) =>
      `CAST(TIMESTAMP '1899-12-30' + to_milliseconds(CAST(round(CAST(${text} AS DOUBLE) * 86400000) AS BIGINT)) AS VARCHAR)`,
  },
  {
    family: "boolean",
    pattern: "true|false|yes|no|[tfyn10]",
    canonical: (text) => `CAST(regexp_matches(${text}, '^[ty1]', 'i') AS VARCHAR)`,
  },
];

const matcherOf = memoize(({ pattern, rewrites = [] }: ValueFormat) => {
  const whole = new RegExp(`^(?:${pattern})$`, "i");
  const steps = rewrites.map(([from, by]) => [new RegExp(from, "gi"), by.replaceAll("\\", "$")] as const);
  return (text: string) => whole.test(steps.reduce((value, [from, by]) => value.replace(from, by), text));
});

export function matches(format: ValueFormat, text: string): boolean {
  return matcherOf(format)(text);
}

/** The decimal marks with which `text` is a number. */
export function marksOf(text: string): ValueFormat["choice"][] {
  return VALUE_FORMATS.filter((format) => format.family === "number" && !format.rewrites && matches(format, text)).map(
    ({ choice }) => choice,
  );
}

const AMOUNT =
  /^([-−+(]?)(?:[A-Z]{0,2}\p{Sc} ?|[A-Z]{3} )?(-?\d(?:[\d.,'’\s]*\d)?)\s?(?:[%\p{Sc}]|\p{L}{1,4}\.?)?(\)?)$/u;

/** The number in an amount such as `$5`, `-1.234,50 €`, `57%` or `12 kg`. Undefined if `text` is none. */
export function numberIn(text: string): string | undefined {
  const [, sign = "", digits = "", close = ""] = AMOUNT.exec(text) ?? [];
  return [text, `${sign}${digits}${close}`].find((each) => marksOf(each).length > 0);
}

/** SQL for an amount of money without its currency's sign. */
export function withoutCurrency(text: string): string {
  return replace(text, "^([-−+(]?)[A-Z]{0,2}\\p{Sc} ?| ?\\p{Sc}(\\)?)$", "\\1\\2");
}

/** What a single value looks like. Undefined for text. */
export function familyOfText(text: string): TypeFamily | undefined {
  return VALUE_FORMATS.find((format) => matches(format, text))?.family;
}

/** SQL for the canonical form of `text`, which is NULL if the format does not match it. */
export function readAs(format: ValueFormat, text: string): string {
  const tried = format.rewrites ? rewritten(text, format.rewrites) : text;
  return `CASE WHEN regexp_full_match(${tried}, ${quoteText(format.pattern)}, 'i') THEN ${format.canonical(text)} END`;
}
