// The patterns of `to_char`, `to_date` and `to_timestamp`. They are read in SQL, so that one can be a column or a
// parameter. DuckDB reads a constant one once.
import { bind, choose, joined, raise, sql, varchar } from "./definition.js";

/** Each field can be written in capitals or in small letters. Of two that start alike, the longer comes first. */
const FIELDS =
  `A.D. A.M. AD AM B.C. BC CC DAY DDD DD DY D FF1 FF2 FF3 FF4 FF5 FF6 FX HH24 HH12 HH IDDD ID IW IYYY IYY IY I J MI
  MM MONTH MON MS OF P.M. PM Q RM SSSSS SSSS SS TZH TZM TZ US WW W Y,YYY YYYY YYY YY Y`.split(/\s+/);
const SPELLINGS = ["Day", "Dy", "Month", "Mon", ...FIELDS, ...FIELDS.map((field) => field.toLowerCase())];
const FIELD = `(FM|fm|TM|tm)?(${SPELLINGS.join("|").replaceAll(".", "\\.")})(TH|th|SP)?`;
export const QUOTED = sql`"(?:[^"\\]|\\.)*"?|\\"`;

/** What a piece of a pattern that is no field stands for. */
export const unquoted = (piece: string) => sql`regexp_replace(${piece}, '(?s)\\(.)|"', '\1', 'g')`;

/** The pieces of a pattern. One that is text has the field `''`. */
function parse(pattern: string): string {
  return `list_transform(regexp_extract_all(${varchar(pattern)}, '(?s)${FIELD}|FM|fm|TM|tm|${QUOTED}|.'), lambda piece: struct_insert(
    regexp_extract(piece, '^${FIELD}$', ['prefix', 'spelling', 'suffix']),
    field := upper(regexp_extract(piece, '^${FIELD}$', 2)),
    text := CASE WHEN upper(piece) IN ('FM', 'TM') THEN '' ELSE ${unquoted("piece")} END))`;
}

const [NAME, SPELLING, TEXT] = ["p['field']", "p['spelling']", "p['text']"];
const FRACTIONS = { "MS FF3": 3, "US FF6": 6, FF1: 1, FF2: 2, FF4: 4, FF5: 5 };
const mapValues = <T>(record: Readonly<Record<string, T>>, map: (value: T) => string) =>
  Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(value)]));

const inDigits = (value: string, width: number | string) =>
  `printf('%0*d', CASE WHEN p['prefix'] IN ('FM', 'fm') THEN 0 ELSE ${width} END, ${value})`;
/** The sign of an interval's field is not counted in its width. */
const signed = (value: string, width: number) => inDigits(value, `${width} + CAST(${value} < 0 AS INTEGER)`);
const inCase = (word: string) =>
  `CASE WHEN ${SPELLING} = ${NAME} THEN upper(${word}) WHEN ${SPELLING} = lower(${NAME}) THEN lower(${word}) ELSE ${word} END`;
const padded = (word: string, width: number) =>
  inCase(`CASE WHEN p['prefix'] = '' THEN rpad(${word}, ${width}, ' ') ELSE ${word} END`);

export const ordinalSuffix = (digits: string) =>
  `CASE WHEN regexp_matches(${digits}, '(1.|[04-9])$') THEN 'th' ELSE ['st', 'nd', 'rd'][CAST(right(${digits}, 1) AS INTEGER)] END`;

/** The fields that a timestamp and an interval both have. */
function clockFields(value: string, year: string): Record<string, string> {
  const micros = `microsecond(${value}) % 1000000`;
  const isLate = `hour(${value}) % 24 >= 12`;
  return {
    YYYY: signed(year, 4),
    MM: signed(`month(${value})`, 2),
    DD: inDigits(`day(${value})`, 2),
    HH24: signed(`hour(${value})`, 2),
    MI: signed(`minute(${value})`, 2),
    SS: signed(`second(${value})`, 2),
    "HH12 HH": inDigits(
      `CASE WHEN hour(${value}) % 12 = 0 THEN 12 ELSE hour(${value}) % 12 END`,
      `2 + CAST(hour(${value}) < 0 AS INTEGER)`,
    ),
    "AM PM": inCase(`CASE WHEN ${isLate} THEN 'PM' ELSE 'AM' END`),
    "A.M. P.M.": inCase(`CASE WHEN ${isLate} THEN 'P.M.' ELSE 'A.M.' END`),
    ...mapValues(FRACTIONS, (digits) => `printf('%0${digits}d', ${micros} // ${10 ** (6 - digits)})`),
    "SSSS SSSSS": varchar(`hour(${value}) * 3600 + minute(${value}) * 60 + second(${value})`),
    YYY: signed(`${year} % 1000`, 3),
    YY: signed(`${year} % 100`, 2),
    Y: varchar(`${year} % 10`),
    FX: "''",
  };
}

function calendarFields(value: string, zone: string): Record<string, string> {
  const isoYear = inEra(`isoyear(${value})`);
  const year = inEra(`year(${value})`);
  const roman = `['I', 'II', 'III', 'IV', 'V', 'VI', 'VII', 'VIII', 'IX', 'X', 'XI', 'XII'][month(${value})]`;
  return {
    ...clockFields(value, year),
    MON: inCase(`strftime(${value}, '%b')`),
    MONTH: padded(`monthname(${value})`, 9),
    DY: inCase(`strftime(${value}, '%a')`),
    DAY: padded(`dayname(${value})`, 9),
    Q: varchar(`quarter(${value})`),
    D: varchar(`dayofweek(${value}) + 1`),
    ID: varchar(`isodow(${value})`),
    DDD: inDigits(`dayofyear(${value})`, 3),
    IDDD: inDigits(`week(${value}) * 7 - 7 + isodow(${value})`, 3),
    W: varchar(`(day(${value}) + 6) // 7`),
    WW: inDigits(`(dayofyear(${value}) + 6) // 7`, 2),
    IW: inDigits(`week(${value})`, 2),
    IYYY: inDigits(isoYear, 4),
    IYY: inDigits(`${isoYear} % 1000`, 3),
    IY: inDigits(`${isoYear} % 100`, 2),
    I: varchar(`${isoYear} % 10`),
    "Y,YYY": `printf('%d,%03d', ${year} // 1000, ${year} % 1000)`,
    CC: signed(`century(${value})`, 2),
    J: varchar(`CAST(${value} AS DATE) - DATE '2000-01-01' + 2451545`),
    RM: padded(roman, 4),
    "AD BC": inCase(`CASE WHEN year(${value}) < 1 THEN 'BC' ELSE 'AD' END`),
    "A.D. B.C.": inCase(`CASE WHEN year(${value}) < 1 THEN 'B.C.' ELSE 'A.D.' END`),
    TZ: inCase(zone),
    TZH: "'+00'",
    TZM: "'00'",
    OF: `'+' || ${inDigits("0", 2)}`,
  };
}

const inEra = (year: string) => `(CASE WHEN ${year} < 1 THEN 1 - ${year} ELSE ${year} END)`;

function print(pieces: string, fields: Readonly<Record<string, string>>): string {
  const unknown = raise("VARCHAR", "'to_char() has no '", SPELLING, "' for an interval or a time of day'");
  const text = bind({ shown: choose(NAME, fields, unknown) }, ({ shown }) => {
    const suffix = ordinalSuffix(shown);
    const isOrdinal = sql`lower(p['suffix']) = 'th' AND regexp_matches(${shown}, '\d$')`;
    return `CASE WHEN ${isOrdinal} THEN ${shown} || CASE p['suffix'] WHEN 'th' THEN ${suffix} ELSE upper(${suffix}) END ELSE ${shown} END`;
  });
  const texts = `list_transform(${pieces}, lambda p: CASE WHEN ${NAME} = '' THEN ${TEXT} ELSE ${text} END)`;
  return `CASE WHEN len(${pieces}) > 0 THEN ${joined(texts)} END`;
}

/** `to_char` of a date or a timestamp. */
export function printTimestamp(value: string, pattern: string): string {
  const zone = `CASE WHEN typeof(${value}) IN ('DATE', 'TIMESTAMP WITH TIME ZONE') THEN 'UTC' ELSE '' END`;
  return bind(
    { value: `CAST(${value} AS TIMESTAMP)`, zone, pieces: parse(pattern) },
    ({ value, zone, pieces }) => `CASE WHEN isfinite(${value}) THEN ${print(pieces, calendarFields(value, zone))} END`,
  );
}

/** The fields that `strftime` prints alike. */
const STRFTIME_CODES = {
  YYYY: "Y",
  MM: "m",
  DD: "d",
  HH24: "H",
  MI: "M",
  SS: "S",
  MS: "g",
  US: "f",
  Mon: "b",
  Dy: "a",
};
const CODED_FIELD = `(?:${Object.keys(STRFTIME_CODES).join("|")})`;

/** A pattern of those fields alone, with punctuation between them. */
export const SIMPLE_PATTERN = new RegExp(`^${CODED_FIELD}(?:(?:[-/:., ]|"T")+${CODED_FIELD})*(?:"Z")?$`);

/** Many times quicker than `printTimestamp`, for a constant `SIMPLE_PATTERN`. */
export function printSimply(value: string, pattern: string): string {
  const time = `CAST(${value} AS TIMESTAMP)`;
  const format = Object.entries(STRFTIME_CODES).reduce(
    (text, [field, code]) => `replace(${text}, '${field}', '%${code}')`,
    `replace(${pattern}, '"', '')`,
  );
  const early = raise("VARCHAR", "'to_char() needs BC in its pattern for a year before 1'");
  // DuckDB stops checking a new macro at a call that it cannot resolve, as `length` here. It would refuse `strftime`.
  return `CASE WHEN length(${pattern}) = 0 THEN NULL WHEN year(${time}) < 1 THEN ${early} WHEN isfinite(${time}) THEN strftime(${time}, ${format}) END`;
}

/** `to_char` of an interval. */
export function printInterval(value: string, pattern: string): string {
  return bind(
    { value, pieces: parse(pattern) },
    ({ value, pieces }) =>
      `CASE WHEN ${value} IS NOT NULL THEN ${print(pieces, clockFields(value, `year(${value})`))} END`,
  );
}

const WIDTHS = { YYYY: 4, "YY MM DD HH24 HH12 HH MI SS TZM": 2, DDD: 3, ...FRACTIONS };
const MONTHS = "january february march april may june july august september october november december".split(" ");
const DAYS = "sunday monday tuesday wednesday thursday friday saturday".split(" ");
const short = (names: readonly string[]) => names.map((name) => name.slice(0, 3));
const WORDS = { MONTH: MONTHS, MON: short(MONTHS), DAY: DAYS, DY: short(DAYS), "AM PM": ["am", "pm"] };

/**
 * A step for each field and for each character of text, as `[field, regular expression]`. A step takes what its
 * expression matches at the start of the text that is left. A number ends at its width only if another comes right after.
 */
function readingSteps(pattern: string): string {
  return bind({ pieces: parse(pattern) }, ({ pieces }) => {
    const next = `${pieces}[n + 1]`;
    const isNumber = (piece: string) =>
      sql`(${choose(`${piece}['field']`, WIDTHS_AS_SQL)} IS NOT NULL OR regexp_matches(${piece}['text'], '^\d'))`;
    const isFixed = `p['prefix'] = '' AND p['suffix'] = '' AND ${isNumber(next)}`;
    const digits = sql`'\d' || CASE WHEN ${isFixed} THEN '{' || ${choose(NAME, WIDTHS_AS_SQL)} || '}' ELSE '+' END`;
    const expression = choose(
      NAME,
      {
        [Object.keys(WIDTHS).join(" ")]: `${digits} || CASE WHEN lower(p['suffix']) = 'th' THEN '..' ELSE '' END`,
        ...mapValues(WORDS, (words) => `'(?i:${words.join("|")})'`),
        TZH: sql`'[-+]\d\d?'`,
      },
      raise("VARCHAR", "'to_date() and to_timestamp() cannot read the field '", SPELLING),
    );
    // A separator stands for any one or for none, and a letter for any character. After a number one has to be there,
    // or else the number could give up digits to the next field.
    const mayLack = `k > 1 OR n = 1 OR NOT ${isNumber(`${pieces}[n - 1]`)} OR ${next}['field'] IN ('MON', 'MONTH', 'AM', 'PM')`;
    const characters = sql`list_transform(string_split(${TEXT}, ''), lambda c, k: ['', CASE WHEN c = '' THEN ''
      WHEN regexp_matches(c, '[[:alnum:]]') THEN CASE WHEN c BETWEEN '0' AND '9' THEN '.' ELSE '\D' END
      WHEN ${next}['field'] = 'TZH' THEN '[^[:alnum:]+-]?'
      WHEN ${mayLack} THEN '\s*[^[:alnum:]]?' ELSE '\s*[^[:alnum:]]' END])`;
    return sql`flatten(list_transform(${pieces}, lambda p, n:
      CASE WHEN ${NAME} = '' THEN ${characters} ELSE [[${NAME}, '\s*' || ${expression}]] END))`;
  });
}

const WIDTHS_AS_SQL = mapValues(WIDTHS, String);

/** RE2 puts no more groups in a replacement. */
const MAX_FIELDS = 9;

/** The TIMESTAMP that `text` shows, before any time zone in it is applied if it is `local`. */
export function readTimestamp(text: string, pattern: string, local: boolean): string {
  const steps = readingSteps(pattern);
  const isKept = "step[1] NOT IN ('', 'DAY', 'DY')";
  // The text may end before the pattern does, and what is left over is ignored.
  const group = sql`CASE WHEN ${isKept} THEN '(' ELSE '(?:' END || step[2] || '|\s*$)'`;
  const groups = joined(`list_transform(${steps}, lambda step: ${group})`);
  const names = `list_transform(list_filter(${steps}, lambda step: ${isKept}), lambda step: step[1])`;
  // Outside a lambda, a constant expression is compiled once. A text that matches becomes a list that starts with ''.
  const fields = Array.from({ length: MAX_FIELDS }, (_, at) => `\n\\${at + 1}`).join("");
  const spaced = `replace(${varchar(text)}, chr(10), ' ')`;
  const found = `string_split(regexp_replace(${spaced}, '^' || ${groups} || '${"()".repeat(MAX_FIELDS)}.*', '${fields}'), chr(10))[2:]`;
  const trimmed = `list_transform(${found}, lambda field: nullif(trim(field), ''))`;
  return bind({ text: varchar(text), pattern: varchar(pattern), names, found: trimmed }, (given) => {
    const misfit = raise("TIMESTAMP", "'the text \"'", given.text, "'\" is no time of the pattern '", given.pattern);
    return `CASE WHEN ${given.found} IS NULL THEN NULL
      WHEN len(${given.names}) > ${MAX_FIELDS} THEN ${raise("TIMESTAMP", `'a pattern can have ${MAX_FIELDS} fields to read'`)}
      WHEN len(${given.found}) = 0 THEN ${misfit} ELSE coalesce(${timestampOf(given.names, given.found, local)}, ${misfit}) END`;
  });
}

/** NULL if a field is out of range. */
function timestampOf(names: string, found: string, local: boolean): string {
  const text = (...fields: string[]) =>
    `coalesce(${fields.map((name) => `${found}[list_position(${names}, '${name}')]`)})`;
  const number = (...fields: string[]) => sql`CAST(nullif(regexp_extract(${text(...fields)}, '\d+'), '') AS INTEGER)`;
  const fields = {
    // A year of two digits is the nearest to 2020.
    year: `coalesce(${number("YYYY")}, ${number("YY")} + CASE WHEN length(${text("YY")}) > 3 THEN 0
      WHEN ${number("YY")} < 70 THEN 2000 WHEN ${number("YY")} < 100 THEN 1900 END, CASE WHEN ${text("YY")} IS NULL THEN 0 END)`,
    month: `coalesce(nullif(${number("MM")}, 0), list_position([${short(MONTHS).map((name) => `'${name}'`)}], lower(${text("MON", "MONTH")}[1:3])), 1)`,
    day: `coalesce(nullif(${number("DD")}, 0), 1)`,
    dayOfYear: `coalesce(nullif(${number("DDD")}, 0), 1)`,
    hour: `coalesce(${number("HH24", "HH12", "HH")}, 0)`,
    isTwelveHour: `${text("HH12", "HH", "AM", "PM")} IS NOT NULL`,
    isLate: `coalesce(lower(${text("AM", "PM")}) = 'pm', false)`,
    minute: `coalesce(${number("MI")}, 0)`,
    second: `coalesce(${number("SS")}, 0)`,
    fraction: `CAST('0.' || coalesce(${text("US", "MS", "FF1", "FF2", "FF3", "FF4", "FF5", "FF6")}, '0') AS DOUBLE)`,
    east: local
      ? "0"
      : `CASE WHEN ${text("TZH")}[1] = '-' THEN -1 ELSE 1 END * (coalesce(${number("TZH")}, 0) * 60 + coalesce(${number("TZM")}, 0))`,
  };
  return bind(fields, ({ year, month, day, dayOfYear, hour, isTwelveHour, isLate, minute, second, fraction, east }) => {
    const date = `(TRY(make_date(${year}, ${month}, ${day})) + (${dayOfYear} - 1))`;
    const hours = `CASE WHEN ${isTwelveHour} THEN ${hour} % 12 + 12 * CAST(${isLate} AS INTEGER) ELSE ${hour} END`;
    return `CASE WHEN CASE WHEN ${isTwelveHour} THEN ${hour} BETWEEN 1 AND 12 ELSE ${hour} < 24 END
        AND ${minute} < 60 AND ${second} < 60 AND year(${date}) = ${year} AND (${dayOfYear} = 1 OR ${month} * ${day} = 1)
      THEN ${date} + to_minutes(${hours} * 60 + ${minute} - ${east}) + to_microseconds(CAST((${second} + ${fraction}) * 1e6 AS BIGINT)) END`;
  });
}
