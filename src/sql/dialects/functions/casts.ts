import { is, splitAtCommas, wordOf } from "../items.js";
import type { ForeignDialect, Item } from "../source.js";
import { asText, type Value } from "../value.js";
import type { Arguments, Rule } from "./rule.js";

/** Our type for each of a dialect's. The first pattern that matches counts. */
const TYPES: Readonly<Record<ForeignDialect, readonly (readonly [RegExp, string])[]>> = {
  mysql: [
    [/^(signed( int(eger)?)?|int(eger)?)$/, "BIGINT"],
    [/^unsigned( int(eger)?)?$/, "UBIGINT"],
    [/^(n?char|varchar)$/, "VARCHAR"],
    [/^(decimal|dec|numeric)$/, "DECIMAL"],
    [/^(double|real)$/, "DOUBLE"],
    [/^float$/, "REAL"],
    [/^date$/, "DATE"],
    [/^datetime$/, "TIMESTAMP"],
    [/^time$/, "TIME"],
    [/^json$/, "JSON"],
  ],
  sqlite: [
    [/int/, "BIGINT"],
    [/char|clob|text/, "VARCHAR"],
    [/real|floa|doub/, "DOUBLE"],
  ],
  mssql: [
    [/^bigint$/, "BIGINT"],
    [/^int(eger)?$/, "INTEGER"],
    [/^smallint$/, "SMALLINT"],
    [/^tinyint$/, "UTINYINT"],
    [/^bit$/, "BOOLEAN"],
    [/^n?(varchar|char|text)$/, "VARCHAR"],
    [/^(decimal|dec|numeric)$/, "DECIMAL"],
    [/^money$/, "DECIMAL(19,4)"],
    [/^(float|double precision)$/, "DOUBLE"],
    [/^real$/, "REAL"],
    [/^date$/, "DATE"],
    [/^datetime2?$/, "TIMESTAMP"],
    [/^datetimeoffset$/, "TIMESTAMPTZ"],
    [/^time$/, "TIME"],
    [/^uniqueidentifier$/, "UUID"],
  ],
};

/** `CAST(value AS type)`, and SQL Server's TRY_CAST. */
export function castRule(dialect: ForeignDialect): Rule {
  return (args) => {
    const at = args.items.findLastIndex((item) => is(item, "as"));
    if (at < 0) throw args.refuse("CAST is written CAST(value AS type)");
    return cast(dialect, args, args.value(args.items.slice(0, at)), args.items.slice(at + 1));
  };
}

export function cast(dialect: ForeignDialect, args: Arguments, value: Value, written: readonly Item[]): Value {
  const last = written.at(-1);
  const sizes = last?.kind === "group" ? splitAtCommas(last.items).map((part) => args.word(part)) : [];
  const words = last?.kind === "group" ? written.slice(0, -1) : written;
  const name = words.map((item) => (item.kind === "name" ? item.value.toLowerCase() : wordOf(item))).join(" ");
  const type = TYPES[dialect].find(([pattern]) => pattern.test(name))?.[1];
  if (!type) throw args.refuse(`a cast to ${name.toUpperCase() || "this type"} is not supported`);
  if (!sizes.every((size) => /^(\d+|max)$/.test(size))) throw args.refuse("the size of a type has to be a number");
  const keyword = args.name.startsWith("try_") ? "TRY_CAST" : "CAST";
  const to = (target: string, sql = value.sql) => `${keyword}(${sql} AS ${target})`;

  if (type === "VARCHAR") return { sql: fitText(dialect, name, asText(value), sizes[0]), type: "text" };
  if (type === "DECIMAL") {
    const [precision = dialect === "mysql" ? 10 : 18, scale = 0] = sizes;
    return { sql: to(`DECIMAL(${precision},${scale})`), type: "number" };
  }
  if (/INT/.test(type)) return { sql: toInteger(dialect, keyword, value, type), type: "number" };
  if (dialect === "mysql" && type === "TIMESTAMP" && sizes.length === 0)
    return { sql: `date_trunc('second', ${to(type)})` };
  return { sql: to(type), type: /DECIMAL|DOUBLE|REAL/.test(type) ? "number" : undefined };
}

/**
 * Our cast rounds a fraction. SQLite cuts it off; MySQL does so in a text only; SQL Server does so in a number, and
 * takes no text that has one.
 */
export function toInteger(dialect: ForeignDialect, keyword: string, value: Value, type: string): string {
  const text = asText(value);
  const rounded = `${keyword}(${value.sql} AS ${type})`;
  // Text is the one exact way to a decimal from every type of number. A boolean takes the second way.
  const cut = `coalesce(${keyword}(trunc(TRY_CAST(${text} AS DECIMAL(38,18))) AS ${type}), ${rounded})`;
  if (dialect === "sqlite") return cut;
  if (value.type === "number") return dialect === "mysql" ? rounded : cut;
  const isText = `typeof(${value.sql}) = 'VARCHAR'`;
  if (dialect === "mysql") return `(CASE WHEN ${isText} THEN ${cut} ELSE ${rounded} END)`;
  const failure = keyword === "CAST" ? `error('the text "' || ${text} || '" is not an integer')` : "NULL";
  const misfit = `${isText} AND NOT regexp_full_match(${text}, ' *[+-]?[0-9]* *')`;
  return `(CASE WHEN ${misfit} THEN ${failure} WHEN trim(${text}, ' +-') = '' THEN 0 ELSE ${cut} END)`;
}

/** MySQL cuts to the length, and SQL Server also pads a CHAR. */
function fitText(dialect: ForeignDialect, name: string, sql: string, size: string | undefined): string {
  const length = size ?? (dialect === "mssql" && name.endsWith("char") ? "30" : "max");
  if (dialect === "sqlite" || length === "max") return sql;
  return dialect === "mssql" && /^n?char$/.test(name) ? `rpad(${sql}, ${length}, ' ')` : `left(${sql}, ${length})`;
}
