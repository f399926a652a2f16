import { quoteText } from "../../duckdb/quote.js";
import { decimalShape, integerRange, NUMERIC, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import { type Expression, ungrouped } from "./expressions.js";
import { asJsonb, isJsonText, isParameter } from "./json.js";
import { jsonbText, respell } from "./literals.js";
import { roundedText } from "./quotients.js";
import { type Context, type Rule, type Sql, sql } from "./rule.js";

/** Not a type of DuckDB's: text whose trailing spaces do not count. */
export const PADDED = "BPCHAR";

const NAMES: Readonly<Record<SqlType, string>> = {
  BOOLEAN: "bool,boolean",
  SMALLINT: "smallint,int2",
  INTEGER: "int,integer,int4",
  BIGINT: "bigint,int8",
  FLOAT: "real,float4",
  DOUBLE: "float,float8,double,double precision",
  VARCHAR: "text,varchar,character varying,char varying,name",
  [PADDED]: "char,character,bpchar",
  BLOB: "bytea",
  JSON: "json,jsonb",
  UUID: "uuid",
  DATE: "date",
  TIME: "time",
  TIMESTAMP: "timestamp",
  [TIMESTAMPTZ]: "timestamptz",
  INTERVAL: "interval",
};
const TYPES = new Map(Object.entries(NAMES).flatMap(([type, names]) => names.split(",").map((name) => [name, type])));

/** The names that DuckDB lacks, or has for another type. */
const RENAMED = /^(float|jsonb|name)$/;
/** The most bits that `float(n)` asks for and is a REAL. */
const REAL_BITS = 24;

export const isExact = (type: SqlType = "") => Boolean(integerRange(type) ?? decimalShape(type));

/** Undefined for a type that no rule has to know. */
export function castType({ name, type }: Expression): SqlType | undefined {
  const element = name === "float" && (type?.size ?? Infinity) <= REAL_BITS ? "FLOAT" : TYPES.get(name);
  return element && type?.dimensions ? element.replace(PADDED, "VARCHAR") + "[]".repeat(type.dimensions) : element;
}

/** The operand without the zeros that fill its places, if it is a NUMERIC. */
export function numericText(operand: Expression, context: Context): Sql | undefined {
  return context.mayHave("NUMERIC") && context.resolveType(operand) === NUMERIC
    ? sql`pg_numeric_text(${operand})`
    : undefined;
}

/** The operand as PostgreSQL writes it in text, if it is a float or a NUMERIC. */
export function numberText(operand: Expression, context: Context): Sql | undefined {
  if (!context.is(operand, "DOUBLE", "FLOAT")) return numericText(operand, context);
  const kind = context.typeOf(operand) === "FLOAT" ? "real" : "double";
  return roundedText(operand, context) ?? sql`pg_${kind}_text(${operand})`;
}

function toText(cast: Expression, operand: Expression, context: Context): Sql | undefined {
  const isPadded = castType(cast) === PADDED;
  // `char 'abc'` has no length, and `'abc'::char` has 1.
  const isLiteral = cast.type?.start === cast.start;
  const length = cast.type?.size ?? (isPadded && cast.name !== "bpchar" && !isLiteral ? 1 : undefined);
  const number = numberText(operand, context);
  if (length === undefined && !isPadded) return number;
  const text = number ?? sql`CAST(${operand} AS VARCHAR)`;
  const cut = length === undefined ? text : sql`left(${text}, ${String(length)})`;
  return isPadded ? sql`rtrim(${cut}, ' ')` : cut;
}

export const castRule: Rule = (cast, context) => {
  const [operand] = cast.args;
  const target = cast.kind === "cast" ? castType(cast) : undefined;
  if (!target || !operand || !cast.type) return undefined;
  const { size, dimensions } = cast.type;
  const isText = /^(VARCHAR|BPCHAR)/.test(target);
  const as = (value: Sql) => sql`${cast.negated ? "TRY_" : ""}CAST(${value} AS ${target})`;
  if (isText && !dimensions)
    return toText(cast, operand, context) ?? (cast.name === "name" ? as([operand]) : undefined);

  const inner = ungrouped(operand);
  if (cast.name === "jsonb" && !dimensions && isJsonText(inner)) return as([quoteText(jsonbText(inner.name))]);
  if (cast.name === "jsonb" && !dimensions && isParameter(inner))
    return cast.negated ? sql`TRY(${asJsonb(operand)})` : asJsonb(operand);
  const spelled = inner.kind === "string" && !cast.negated ? respell(inner.name, target) : undefined;
  // DuckDB has no such cast.
  const isTimeOfInstant = target === "TIME" && context.is(operand, TIMESTAMPTZ);
  const value = spelled ? [spelled] : as(isTimeOfInstant ? sql`CAST(${operand} AS TIMESTAMP)` : [operand]);
  if (size !== undefined && isText && dimensions === 1)
    return sql`list_transform(${value}, lambda "text element": left("text element", ${String(size)}))`;
  // DuckDB has types of its own for whole seconds, milliseconds and nanoseconds.
  const isOwnType = target === "TIMESTAMP" && (size === 0 || size === 3 || Number(size) > 6);
  if (size !== undefined && /^TIME/.test(target) && !dimensions) {
    if (isOwnType) return spelled ? sql`CAST(${spelled} AS ${cast.type})` : undefined;
    const instant = target === "TIME" ? sql`DATE '2000-01-01' + ${value}` : sql`CAST(${value} AS TIMESTAMP)`;
    return size < 6 ? as(sql`pg_round_time(${instant}, ${String(10 ** (6 - size))})`) : value;
  }
  if (target === "BOOLEAN" && !cast.negated && context.is(operand, "VARCHAR")) return sql`pg_boolean(${operand})`;
  return spelled || isTimeOfInstant || RENAMED.test(cast.name) || cast.type.isQualified ? value : undefined;
};
