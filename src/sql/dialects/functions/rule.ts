import { quoteText } from "../../../duckdb/quote.js";
import { cut, is, wordOf } from "../items.js";
import type { Item } from "../source.js";
import { asNumber, asText, atLeastZero, commonType, type Value } from "../value.js";

/** One call, as a rule sees it. */
export interface Arguments {
  readonly name: string;
  readonly distinct: boolean;
  /** What is between the parentheses, less DISTINCT, ORDER BY and SEPARATOR. */
  readonly items: readonly Item[];
  /** The same, split at commas. */
  readonly parts: readonly (readonly Item[])[];
  values(): Value[];
  value(part: readonly Item[] | undefined): Value;
  /** A part that is one word, such as a unit of time, in lower case. Otherwise the empty string. */
  word(part: readonly Item[] | undefined): string;
  separator(): Value | undefined;
  /** A call of our function `name`, with this call's DISTINCT, ORDER BY, FILTER and OVER. */
  aggregate(name: string, values: readonly string[]): string;
  refuse(reason: string): Error;
}

/** Gives SQL that needs no parentheses. */
export type Rule = (args: Arguments) => string | Value;

export type FunctionTable = ReadonlyMap<string, Rule>;

/** Each key holds one name, or several with spaces between them. */
export function functionTable(rules: Readonly<Record<string, Rule>>): FunctionTable {
  return new Map(
    Object.entries(rules).flatMap(([names, rule]) => names.split(/\s+/).map((name) => [name, rule] as const)),
  );
}

/** One form for each number of arguments, told by how many parameters the form declares. */
export function forms(...all: ((...values: Value[]) => string | Value)[]): Rule {
  return (args) => {
    const form = all.find((one) => one.length === args.parts.length);
    if (!form) throw wrongCount(args, all.map((one) => one.length).join(" or "));
    return form(...args.values());
  };
}

/** The same for plain SQL, in which `$1` is the first argument. The highest number tells how many there are. */
export function templates(...all: string[]): Rule {
  const counts = all.map((template) => Math.max(0, ...[...template.matchAll(/\$(\d)/g)].map(([, n]) => Number(n))));
  return (args) => {
    const template = all[counts.indexOf(args.parts.length)];
    if (template === undefined) throw wrongCount(args, counts.join(" or "));
    const values = args.values();
    return template.replace(/\$(\d)/g, (_, n) => values[Number(n) - 1]?.sql ?? "");
  };
}

export function wrongCount(args: Arguments, expected: string): Error {
  return args.refuse(`${args.name}() is translated with ${expected} argument(s), not ${args.parts.length}`);
}

export function renamed(name: string, print = (value: Value) => value.sql): Rule {
  return (args) => args.aggregate(name, args.values().map(print));
}

export const ofTexts: Rule = (args) => renamed(args.name, asText)(args);
export const ofNumbers: Rule = (args) => renamed(args.name, asNumber)(args);

/** Our string_agg casts by itself, and with DISTINCT can be ordered only by its very argument. */
export function joinRows(args: Arguments, value: Value, separator: Value | undefined): string {
  return args.aggregate("string_agg", [value.type === "boolean" ? asText(value) : value.sql, separator?.sql ?? "','"]);
}

/** For a function that has no translation, and whose name means something else in our SQL. */
export const differs: Rule = (args) => {
  throw args.refuse(`${args.name}() has no translation, and ours of that name does something else`);
};

/** Our greatest and least skip NULL. MySQL's and SQLite's give it. */
export function strictExtreme(name: string): Rule {
  return (args) => {
    const values = args.values().map((value) => value.sql);
    if (values.length < 2) throw wrongCount(args, "2 or more");
    return `(CASE WHEN ${values.map((sql) => `${sql} IS NOT NULL`).join(" AND ")} THEN ${name}(${values.join(", ")}) END)`;
  };
}

export const choice = forms((test, yes, no) => ({
  sql: `(CASE WHEN ${test.sql} THEN ${yes.sql} ELSE ${no.sql} END)`,
  type: commonType([yes, no]),
}));

export const coalesce: Rule = (args) => {
  const values = args.values();
  if (args.name !== "coalesce" && values.length !== 2) throw wrongCount(args, "2");
  return { sql: `coalesce(${values.map(({ sql }) => sql).join(", ")})`, type: commonType(values) };
};

/** The position of `part` in `text`, from `start` on, or 0. */
export function positionFrom(part: Value, text: Value, start: string): string {
  const found = `strpos(substring(${text.sql}, ${start}), ${part.sql})`;
  return `(CASE WHEN ${found} = 0 THEN 0 ELSE ${found} + ${start} - 1 END)`;
}

/** `TRIM([BOTH | LEADING | TRAILING] [what] FROM text)`, as our function's name and its arguments. */
export function readTrim(args: Arguments): { side: string; what: Value | undefined; text: Value } {
  const [before, text] = cut(args.items, "from");
  if (!text) return { side: "trim", what: undefined, text: args.value(before) };
  const what = before.slice(is(before[0], "both", "leading", "trailing") ? 1 : 0);
  const side = wordOf(before[0]) === "leading" ? "ltrim" : wordOf(before[0]) === "trailing" ? "rtrim" : "trim";
  return { side, what: what.length > 0 ? args.value(what) : undefined, text: args.value(text) };
}

/** With no second argument, our trim takes away every kind of space. Theirs take the ASCII one alone. */
export const trimming: Rule = (args) => templates(`${args.name}($1, ' ')`, `${args.name}($1, $2)`)(args);

/** With a negative count, our left and right keep all but that many. */
export const takeEnd: Rule = (args) =>
  forms((text, count) => `${args.name}(${asText(text)}, ${atLeastZero(count)})`)(args);

type Refuse = (reason: string) => Error;

const UNITS = "microsecond millisecond second minute hour day week month quarter year".split(" ");

export function checkUnit(unit: string, refuse: Refuse): string {
  if (UNITS.includes(unit)) return unit;
  throw refuse(`the unit of time has to be one of ${UNITS.join(", ")}`);
}

/** Seconds may have a fraction. Any other amount is rounded. */
export function intervalOf(amount: Value, unit: string, refuse: Refuse): string {
  const type = unit === "second" ? "DOUBLE" : unit === "microsecond" ? "BIGINT" : "INTEGER";
  return `to_${checkUnit(unit, refuse)}s(CAST(${amount.sql} AS ${type}))`;
}

/**
 * A format for our strftime and strptime.
 *
 * @param codes Our spelling of each of the dialect's `%` codes.
 */
export function translateFormat(format: Value, codes: Readonly<Record<string, string>>, refuse: Refuse): string {
  if (format.text === undefined) throw refuse("a date format has to be a string literal");
  const ours = format.text.replace(/%(.?)/gs, (written, code: string) => {
    const spelled = codes[code];
    if (spelled === undefined) throw refuse(`the date format ${written} is not supported`);
    return spelled;
  });
  return quoteText(ours);
}

/** The codes that are spelled as ours are. */
export function sameCodes(letters: string): Record<string, string> {
  return Object.fromEntries([...letters].map((letter) => [letter, `%${letter}`]));
}
