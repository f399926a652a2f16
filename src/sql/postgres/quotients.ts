// A quotient or an average of exact numbers is a `numeric` in PostgreSQL, and a DOUBLE here, which may be just below
// or above the true value. These rules keep that from moving a half, a whole number or an equality.
import { WIDE_COLUMN } from "../../duckdb/macros/numeric.js";
import { decimalShape, integerRange, NUMERIC, NUMERIC_SCALE } from "../../protocol/sql-types.js";
import { firstFrom } from "../edits.js";
import { isKeyword } from "../tokens.js";
import { type Expression, ungrouped } from "./expressions.js";
import { type Context, type Rule, replaceEach, type Sql, sql } from "./rule.js";

/** The operators and functions whose result is a float only if an operand is. */
const KEEPS_TYPE = new Set(
  "+ - * / % abs avg ceil ceiling coalesce floor greatest least max min nullif round sum trunc".split(" "),
);
const ROUNDING = /^(round|trunc|floor|ceil|ceiling)$/;
const COMPARISON = /^(=|<>|<=?|>=?|between|is distinct from)$/;
const ORDERED_SET = ["percentile_cont", "percentile_disc", "mode"];
const MAX_PLACES = 12;

export const keepsType = ({ kind, name }: Expression) =>
  kind === "group" || ((kind === "operator" || kind === "call") && KEEPS_TYPE.has(name));

/** The expressions that give the value its type, itself included. Those that have no such parts are also `leaves`. */
function partsOf(value: Expression | undefined, context: Context) {
  const parts = new Set(value ? [value] : []);
  const leaves: Expression[] = [];
  for (const part of parts) {
    const inner = keepsType(part) ? (part.name === "round" ? part.args.slice(0, 1) : part.args) : part.results;
    // In `avg(x) AS x`, the inner name is not the alias.
    const others = (inner ?? context.definitionsOf(part)).filter(
      ({ start, end }) => start > part.start || end < part.end || inner,
    );
    if (others.length === 0) leaves.push(part);
    for (const other of others) parts.add(other);
  }
  return { parts: [...parts], leaves };
}

const isCall = ({ kind, name }: Expression, called: string) => kind === "call" && name === called;

/**
 * Whether the value may be a DOUBLE here and is a `numeric` in PostgreSQL, whose halves round otherwise than a float's:
 * it is made by `/`, `avg` or `extract`, and of no float.
 */
export function isDecimalInPostgres(value: Expression | undefined, context: Context): boolean {
  const { parts, leaves } = partsOf(value, context);
  const hasSource = parts.some((part) => isCall(part, "extract") || (keepsType(part) && /^(\/|avg)$/.test(part.name)));
  const isFloat = (leaf: Expression) =>
    leaf.kind !== "number" && !isCall(leaf, "extract") && context.isDeferred(leaf, "DOUBLE", "FLOAT");
  return hasSource && !leaves.map(isFloat).includes(true);
}

const isInexact = (value: Expression, context: Context) =>
  isDecimalInPostgres(value, context) && context.is(value, "DOUBLE");

/** The places that `round` or `trunc` keeps, if they are written as a number. */
function placesOf({ args: [, places] }: Expression): number | undefined {
  const count = places ? Number(places.kind === "number" ? places.name : Number.NaN) : 0;
  return Number.isInteger(count) && count <= MAX_PLACES ? count : undefined;
}

function rounding(call: Expression, context: Context): Sql | undefined {
  const [value] = call.args;
  const places = placesOf(call);
  if (!value || places === undefined || !isInexact(value, context)) return undefined;
  if (places === 0) return sql`${call.name}(pg_numeric_nearest(${value}))`;
  const unit = `1e${places}`;
  return sql`(${call.name}(pg_numeric_nearest((${value}) * ${unit})) / ${unit})`;
}

/** A rounded quotient with all the places that it was rounded to, as a `numeric` has them. */
export function roundedText(operand: Expression, context: Context): Sql | undefined {
  const call = ungrouped(operand);
  const places = call.kind === "call" && /^(round|trunc)$/.test(call.name) ? placesOf(call) : undefined;
  if (!places || !isInexact(call, context)) return undefined;
  return sql`CAST(CAST(${operand} AS DECIMAL(38,${String(places)})) AS VARCHAR)`;
}

/** To a decimal, PostgreSQL takes a float's 15 digits. To an integer, a `numeric`'s half goes away from zero. */
function narrowing(cast: Expression, value: Expression, context: Context): Sql | undefined {
  const type = cast.type && context.textOf(cast.type).replace(/\s/g, "");
  if (!type || cast.negated) return undefined;
  const [, width, scale = 0] = /^(?:numeric|decimal|dec)\((\d+)(?:,(\d+))?\)$/i.exec(type) ?? [];
  if (Number(width) - Number(scale) <= 38 - NUMERIC_SCALE && Number(scale) < NUMERIC_SCALE)
    return context.is(value, "DOUBLE") ? sql`CAST(pg_numeric_from_float(${value}, 15, 1) AS ${type})` : undefined;
  const isWhole = /^(smallint|bigint|integer|int[248]?)$/i.test(type) && isInexact(value, context);
  return isWhole ? sql`CAST(round(pg_numeric_nearest(${value})) AS ${type})` : undefined;
}

/** One quotient is the nearest double already. Arithmetic on it, or on an average, is not. */
function compareAsDecimals(operands: readonly Expression[], context: Context): void {
  const isComputed = (operand: Expression) => {
    const { kind, args } = ungrouped(operand);
    return kind === "operator" && args.length === 2 && args.map((arg) => isInexact(arg, context)).includes(true);
  };
  if (!operands.map(isComputed).includes(true)) return;
  replaceEach(operands, context, (each) => (isInexact(each, context) ? sql`pg_numeric_nearest(${each})` : undefined));
}

/** A part of a time, and the sum of a `bigint`, are no integers in PostgreSQL, so dividing one keeps the fraction. */
function fractionalQuotient(left: Expression, right: Expression, context: Context): Sql | undefined {
  const isFractional = (part: Expression) => {
    const [value] = part.args;
    if (!isCall(part, "sum")) return isCall(part, "extract") || isCall(part, "date_part");
    return value !== undefined && context.isDeferred(value, "BIGINT", "UBIGINT", "HUGEINT");
  };
  const parts = [left, right].flatMap((operand) => partsOf(operand, context).parts);
  if (!parts.map(isFractional).includes(true)) return undefined;
  const types = [left, right].map((operand) => context.resolveType(operand));
  const areWhole = types.some(Boolean) && types.every((type) => !type || integerRange(type));
  return areWhole ? sql`(CAST(${left} AS DOUBLE) / ${right})` : undefined;
}

/**
 * A value that is interpolated. `percentile_cont` takes a DOUBLE, where DuckDB would cut the result to a decimal's
 * places. DuckDB's own `median` would fill the last places of a NUMERIC with a float's error.
 */
export function interpolated(value: Expression, context: Context): Sql | undefined {
  const { tokens } = context;
  const at = firstFrom(tokens, value.start);
  const open =
    isKeyword(tokens[at - 4], "group") &&
    tokens.findLastIndex((token, place) => place < at && isKeyword(token, ...ORDERED_SET));
  const isContinuous = open !== false && isKeyword(tokens[open], "percentile_cont");
  const parent = context.parentOf(value);
  const isMedian = parent?.args[0] === value && (isCall(parent, "median") || isCall(parent, "quantile_cont"));
  if (context.isTranslated || !(isContinuous || isMedian) || !context.mayHave("DECIMAL")) return undefined;
  const type = context.resolveType(value) ?? "";
  if (isContinuous) return decimalShape(type) && sql`CAST(CAST(${value} AS VARCHAR) AS DOUBLE)`;
  return type === NUMERIC ? sql`CAST(${value} AS ${WIDE_COLUMN})` : undefined;
}

export const quotientRule: Rule = (expression, context) => {
  const { kind, name, args, quantifier } = expression;
  const [left, right] = args;
  if (context.isTranslated || !left) return undefined;
  if (kind === "call") return ROUNDING.test(name) ? rounding(expression, context) : undefined;
  if (kind === "cast") return narrowing(expression, left, context);
  if (kind !== "operator" || quantifier || !right) return undefined;
  if (COMPARISON.test(name)) compareAsDecimals(args, context);
  return name === "/" ? fractionalQuotient(left, right, context) : undefined;
};
