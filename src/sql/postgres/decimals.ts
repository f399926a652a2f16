// DuckDB's decimals have at most 38 digits, and it divides them as doubles. These rules keep the digits that PostgreSQL
// would, in SQL from any language.
import { WIDE_COLUMN } from "../../duckdb/macros/numeric.js";
import { decimalShape, integerRange, isFloat, NUMERIC, NUMERIC_SCALE, type SqlType } from "../../protocol/sql-types.js";
import { numericText } from "./casts.js";
import { type Expression, isSeveral, ungrouped } from "./expressions.js";
import { isNumeral } from "./literals.js";
import { type Context, type Rule, replaceEach, type Sql, sql } from "./rule.js";

/** Up to this many places, the operands of a quotient are made whole numbers with no fear of overflow. */
const MAX_SHIFT = 6;
/** From this width on, DuckDB lets a sum or a product grow to 38 digits. */
const GROWING_WIDTH = 19;
const MAX_WIDTH = 38;

const NUMERIC_NAME = new RegExp(String.raw`^(numeric|decimal|dec)(\(${MAX_WIDTH},${NUMERIC_SCALE}\))?$`, "i");
/** The functions that turn their arguments into text. */
const TEXT_FUNCTION = /^(concat|concat_ws|string_agg)$/;
/** The functions whose arguments are cast to one type. */
const CHOICE_FUNCTION = /^(coalesce|ifnull|greatest|least|list_value)$/;

const cast = (value: Expression | Sql, width: number, scale: number, tries = false) =>
  sql`${tries ? "TRY_" : ""}CAST(${value} AS DECIMAL(${`${width},${scale}`}))`;

/** The type that DuckDB gives a number with no exponent. INTEGER stands for all that fit a BIGINT. */
export function numeralType(numeral: string): SqlType {
  const [whole = "", fraction] = numeral.replace(/[-+\s]/g, "").split(".");
  const width = whole.length + (fraction?.length ?? 0);
  if (fraction === undefined) return width < GROWING_WIDTH ? "INTEGER" : "HUGEINT";
  return width > MAX_WIDTH ? "DOUBLE" : `DECIMAL(${width},${fraction.length})`;
}

/** The width and scale of an integer or a decimal type. */
function shapeOf(type: SqlType = ""): Readonly<{ width: number; scale: number }> | undefined {
  const range = integerRange(type);
  return range ? { width: Math.min(String(range[1]).length, MAX_WIDTH), scale: 0 } : decimalShape(type);
}

/** False for the literals that are no decimals. */
function mayBeDecimal(operand: Expression): boolean {
  const { kind, name } = ungrouped(operand);
  return kind === "number" ? /^[^e]*\.[^e]*$/.test(name) : kind !== "string" && !(kind === "name" && name === "null");
}

/** A numeral in quotes loses them in arithmetic. */
const operandType = (operand: Expression, context: Context) =>
  isNumeral(operand) && !/e/i.test(operand.name) ? numeralType(operand.name) : context.resolveType(operand);

/** An exact value keeps its own scale. */
function toNumeric(expression: Expression, value: Expression, context: Context): Sql | undefined {
  const { kind, name } = ungrouped(value);
  const tries = expression.negated;
  const type = kind === "string" ? "VARCHAR" : (context.resolveType(value) ?? "");
  const shape = kind === "string" ? literalShape(name) : shapeOf(type);
  if (shape) return cast(value, Math.max(shape.width, GROWING_WIDTH), shape.scale, tries);
  let parent = context.parentOf(expression);
  while (parent?.kind === "group") parent = context.parentOf(parent);
  // A value that is too small for NUMERIC may then be taken for 0.
  const isRounded = parent?.kind === "call" && /^(round|trunc)$/.test(parent.name);
  // PostgreSQL takes the digits that a float is sure to have.
  if (isFloat(type) && !tries)
    return sql`pg_numeric_from_float(${value}, ${type === "FLOAT" ? "6" : "15"}, ${isRounded ? "1" : "0"})`;
  if (type !== "JSON" && type !== "VARCHAR") return undefined;
  const text = type === "JSON" ? sql`json_extract_string(${value}, '$')` : [value];
  return tries || isRounded ? cast(text, MAX_WIDTH, NUMERIC_SCALE, tries) : sql`pg_numeric_from_text(${text})`;
}

/** The digits of a numeral in quotes, if a decimal can hold them. */
function literalShape(text: string): ReturnType<typeof shapeOf> {
  const numeral = /^\s*[+-]?0*(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?\s*$/i.exec(text);
  if (!numeral) return undefined;
  const [, whole = "", fraction = "", exponent = "0"] = numeral;
  const scale = Math.max(fraction.length - Number(exponent), 0);
  const width = Math.max(whole.length + Number(exponent), 1) + scale;
  return width <= MAX_WIDTH ? { width, scale } : undefined;
}

/**
 * An expression that has the type that the product gets in the end, whatever the factors' types are, and binds where
 * DuckDB's own would need too many places. It cannot be a macro, whose body has to bind with no types.
 */
function draftProduct(left: Expression, right: Expression): Sql {
  const kind = `pg_product_kind(typeof("the factors"[1]), typeof("the factors"[2]))`;
  const factor = (at: number, type: SqlType) => `struct_extract(row("the factors"[${at}], 0::${type}), ${kind})`;
  return sql`list_transform([row(${left}, ${right})], lambda "the factors": ${factor(1, NUMERIC)} * ${factor(2, "TINYINT")})[1]`;
}

/** DuckDB adds the factors' scales, which would leave few digits or none before the point. */
function product(left: Expression, right: Expression, context: Context): Sql | undefined {
  const factors = [left, right];
  if (!factors.every((factor) => mayBeDecimal(factor) || isNumeral(factor))) return undefined;
  const types = factors.map((factor) => operandType(factor, context));
  const isOpen = factors.map((factor, at) => ungrouped(factor).kind === "parameter" || types[at] === '"NULL"');
  const hasLiteral = factors.some((factor) => /^(parameter|string)$/.test(ungrouped(factor).kind));
  if (context.isDraft && !hasLiteral && !isOpen.includes(true)) return draftProduct(left, right);
  const [one, other] = types.map((type, at) => (isOpen[at] ? NUMERIC_SCALE : decimalShape(type ?? "")?.scale));
  if (!one || !other) return undefined;
  const isWide = types.includes(NUMERIC) || types.every((type) => type === WIDE_COLUMN);
  const isRefused = one + other > MAX_WIDTH && !isOpen.includes(true);
  return isWide || isRefused ? sql`pg_numeric_product(${left}, ${right})` : undefined;
}

/** DuckDB rounds each operand to a double first, by which 0.3 / 0.1 is less than 3. The type stays DOUBLE. */
function quotient(left: Expression, right: Expression, context: Context): Sql | undefined {
  const operands = [left, right];
  if (!operands.some(mayBeDecimal)) return undefined;
  const types = operands.map((operand) => operandType(operand, context));
  const [one, other] = types.map((type) => shapeOf(type)?.scale);
  if (one === undefined || other === undefined || context.isDraft) return undefined;
  const shift = Math.max(placesOf(left, one), placesOf(right, other));
  if (shift === 0) return undefined;
  if (types.includes(NUMERIC) || types.includes(WIDE_COLUMN)) return sql`pg_numeric_quotient(${left}, ${right})`;
  const whole = (value: Expression, scale: number) => sql`(${cast(value, MAX_WIDTH, scale)} * ${String(10 ** shift)})`;
  return shift > MAX_SHIFT ? undefined : sql`(${whole(left, one)} / ${whole(right, other)})`;
}

/** How many of its decimal places can be other than 0. */
function placesOf(operand: Expression, scale: number): number {
  const { kind, name } = ungrouped(operand);
  return kind === "number" ? Math.max(scale - (/0*$/.exec(name)?.[0].length ?? 0), 0) : scale;
}

/**
 * Where decimals have to share one type that would be wider than 38 digits, DuckDB drops places from it, and rounds.
 * This keeps the places, so that a value which does not fit is an error.
 */
function shareScale(values: readonly Expression[], context: Context): void {
  const candidates = values.filter(mayBeDecimal);
  if (candidates.length < 2 || candidates.every((value) => ungrouped(value).kind === "number")) return;
  const shapes = candidates.map((value) => decimalShape(context.resolveType(value) ?? ""));
  const scale = shapes.reduce((max, shape) => Math.max(max, shape?.scale ?? 0), 0);
  for (const [at, value] of candidates.entries()) {
    const own = shapes[at];
    if (own && own.width - own.scale + scale > MAX_WIDTH) context.replace(value, cast(value, MAX_WIDTH, scale));
  }
}

/** The select items at one position of a set operation's branches get one type, as the arguments of `coalesce` do. */
export function shareScales(branches: readonly (readonly Expression[])[], context: Context): void {
  if (!context.mayHave("NUMERIC") || branches.flat().some(isSeveral)) return;
  // The `unnest` of a struct has to be a whole item.
  const columnAt = (at: number) => branches.flatMap((items) => items[at] ?? []).filter(({ name }) => name !== "unnest");
  for (const at of branches[0]?.keys() ?? []) shareScale(columnAt(at), context);
}

export const decimalRule: Rule = (expression, context) => {
  const { kind, name, args, results, type, quantifier } = expression;
  const [left, right] = args;
  if (!context.mayHave("DECIMAL")) return undefined;
  if (results || kind === "array" || (kind === "call" && CHOICE_FUNCTION.test(name)))
    shareScale(results ?? args, context);
  if (kind === "call" && TEXT_FUNCTION.test(name)) replaceEach(args, context, numericText);
  if (type && left && NUMERIC_NAME.test(context.textOf(type).replace(/\s/g, "")))
    return toNumeric(expression, left, context);
  if (kind !== "operator" || quantifier || !left || !right) return undefined;
  if (name === "/" || name === "//") return quotient(left, right, context);
  return name === "*" && context.mayHave("NUMERIC") ? product(left, right, context) : undefined;
};
