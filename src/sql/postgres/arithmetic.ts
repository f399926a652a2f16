import { quoteText } from "../../duckdb/quote.js";
import { isExact, numberText } from "./casts.js";
import { type Expression, ungrouped } from "./expressions.js";
import { arraySql, isNumeral, readArray, zoneOffset } from "./literals.js";
import { type Context, type Rule, type Sql, sql } from "./rule.js";

const ROOTS: Readonly<Record<string, string>> = { "|/": "sqrt", "||/": "cbrt" };

const nibble = (digit: string) => Number.parseInt(digit, 16).toString(2).padStart(4, "0");

function prefixed({ name }: Expression, operand: Expression): Sql | undefined {
  if (ROOTS[name]) return sql`${ROOTS[name]}(${operand})`;
  if (operand.kind !== "string") return undefined;
  if (name === "b''") return sql`CAST(${operand} AS BIT)`;
  if (name === "x''" && /^[\da-f]+$/i.test(operand.name))
    return sql`CAST('${[...operand.name].map(nibble).join("")}' AS BIT)`;
  if (name !== "u''") return undefined;
  const character = (piece: string) =>
    piece === "\\\\" ? "\\" : String.fromCodePoint(Number.parseInt(piece.slice(1), 16));
  return [quoteText(operand.name.replace(/\\(\\|(?!0000)[\da-f]{4}|\+(?!0{6})(0[\da-f]|10)[\da-f]{4})/gi, character))];
}

function concatenation(expression: Expression, left: Expression, right: Expression, context: Context): Sql | undefined {
  const [first, second] = [left, right].map((operand) => numberText(operand, context));
  const type = [left, right].map((operand) => context.typeOf(operand)).find((each) => each?.endsWith("[]"));
  const isText = (operand: Expression) => operand.kind === "string" || context.typeOf(operand) === "VARCHAR";
  if (!context.isTranslated && isText(left) && isText(right)) context.setType(expression, "VARCHAR");
  if (!type) return first || second ? sql`(${first ?? left} || ${second ?? right})` : undefined;
  const list = (operand: Expression) => {
    const { kind, name } = ungrouped(operand);
    const elements = kind === "string" ? readArray(name) : undefined;
    if (elements) return sql`CAST(${arraySql(elements)} AS ${type})`;
    const own = context.typeOf(operand);
    return own && own !== type && (!own.endsWith("[]") || `${own}[]` === type) ? sql`[${operand}]` : [operand];
  };
  context.setType(expression, type);
  // Unlike `||`, this takes a NULL array for an empty one.
  return sql`pg_array_concat(${list(left)}, ${list(right)})`;
}

function difference(left: Expression, right: Expression, context: Context): Sql | undefined {
  const type = context.typeOf(left) ?? "";
  const isString = ungrouped(right).kind === "string";
  if (type === "TIME" && (isString || context.typeOf(right) === "TIME"))
    return sql`to_microseconds(epoch_us(${left}) - epoch_us(CAST(${right} AS TIME)))`;
  const isDate = isString && /^\s*\d{4}-/.test(ungrouped(right).name);
  return isDate && /^(DATE|TIMESTAMP)/.test(type) ? sql`(${left} - CAST(${right} AS ${type}))` : undefined;
}

function atTimeZone(left: Expression, zone: Expression, context: Context): Sql | undefined {
  const { kind, name } = ungrouped(zone);
  const minutes = kind === "string" ? zoneOffset(name) : undefined;
  const offset = minutes === undefined ? context.typeOf(zone) === "INTERVAL" && [zone] : [`to_minutes(${minutes})`];
  const isDate = context.is(left, "DATE");
  const instant = isDate ? sql`CAST(${left} AS TIMESTAMPTZ)` : [left];
  if (!offset) return isDate ? sql`timezone(${zone}, ${instant})` : undefined;
  const sign = context.is(left, "TIMESTAMP") ? "-" : "+";
  return sql`(timezone('UTC', ${instant}) ${sign} ${offset})`;
}

/** DuckDB gives an integer literal the type of a SMALLINT beside it, in which the result may not fit. */
function widenSmallint(left: Expression, right: Expression, context: Context): void {
  const [literal, other] = left.kind === "number" ? [left, right] : [right, left];
  if (literal.kind === "number" && /^\d{1,5}$/.test(literal.name) && context.is(other, "SMALLINT"))
    context.replace(literal, sql`CAST(${literal} AS INTEGER)`);
}

/** PostgreSQL computes with a REAL and an exact number as doubles. */
function widenReal(left: Expression, right: Expression, context: Context): void {
  const [real] = [left, right].filter((operand) => context.is(operand, "FLOAT"));
  if (real && isExact(context.typeOf(real === left ? right : left)))
    context.replace(real, sql`CAST(${real} AS DOUBLE)`);
}

/** DuckDB cannot choose an operator for `n + '1'`. */
function unquoteNumeral(left: Expression, right: Expression, context: Context): void {
  const [string, other] = isNumeral(left) ? [left, right] : [right, left];
  if (isNumeral(string) && isExact(context.typeOf(other))) context.replace(string, [`(${string.name})`]);
}

/** The operators on numbers, times and arrays that DuckDB lacks or reads otherwise. */
export const arithmeticRule: Rule = (expression, context) => {
  const [left, right] = expression.args;
  if (expression.kind !== "operator" || expression.quantifier || !left) return undefined;
  if (!right) return prefixed(expression, left);
  if (/^[-+*]$/.test(expression.name)) widenSmallint(left, right, context);
  if (/^[-+*/]$/.test(expression.name)) widenReal(left, right, context);
  if (/^[-+*/]$/.test(expression.name)) unquoteNumeral(left, right, context);
  switch (expression.name) {
    case "#":
      return sql`xor(${left}, ${right})`;
    case "||":
      return concatenation(expression, left, right, context);
    case "-":
      return difference(left, right, context);
    case "/":
      return context.typeOf(left) === "INTERVAL" ? sql`"/"(${left}, ${right})` : undefined;
    case "at time zone":
      return context.isTranslated ? undefined : atTimeZone(left, right, context);
    default:
      return undefined;
  }
};
