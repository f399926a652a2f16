// The types that are certain without the binder, which spare most queries a draft.
import type { SqlType } from "../../protocol/sql-types.js";
import { isKeyword, type Token } from "../tokens.js";
import { castType } from "./casts.js";
import { hasMixedSigns } from "./comparisons.js";
import { numeralType } from "./decimals.js";
import type { Expression, Expressions } from "./expressions.js";
import type { Columns } from "./operand-types.js";

const GIVES_TEXT = /^(concat_ws|format|initcap|left|lower|[lr]pad|[lrb]?trim|md5|replace|right|substr|to_char|upper)$/;
/** With none of these and just one SELECT, a query's only names are its aliases and its tables' columns. */
const DECLARING = "with values pivot unpivot pivot_wider pivot_longer lambda for rename columns unnest".split(" ");

export function spelledType(expression: Expression): SqlType | undefined {
  const { kind, name, args } = expression;
  if (kind === "cast") return castType(expression);
  if (kind === "number") return /e/.test(name) ? "DOUBLE" : numeralType(name.replaceAll("_", ""));
  if (kind === "other" && name === "interval") return "INTERVAL";
  if (kind === "name" && /^(true|false)$/.test(name) && expression.end - expression.start === name.length)
    return "BOOLEAN";
  if (kind === "call") return GIVES_TEXT.test(name) ? "VARCHAR" : name === "count" ? "BIGINT" : undefined;
  if (kind !== "operator") return undefined;
  const [operand, other] = args;
  if (operand?.kind === "number" && !other && /^[-+]$/.test(name)) return spelledType(operand);
  return name === "#>" ? "JSON" : name === "#>>" ? "VARCHAR" : undefined;
}

/** The types that no expression of the query can have. NUMERIC stands for any decimal with many places. */
export function absentTypes(text: string, { all }: Expressions, columns: Columns): ReadonlySet<string> {
  const types = columns.map(({ type }) => type).join(" ");
  const has = (pattern: RegExp) => pattern.test(text) || pattern.test(types);
  const hasNumerics = has(/\b(numeric|decimal|dec)\b(?! ?\(\d+(, ?\d)?\))|\.\d{10}|\bto_number\b/i);
  const isPresent = {
    JSON: has(/json|->|#>/i),
    FLOAT: has(/\b(real|float4?)\b/i),
    SMALLINT: has(/smallint|\bint2\b/i),
    // Only those with parts of both signs matter.
    INTERVAL: types.includes("INTERVAL") || all.some((expression) => hasMixedSigns(expression, spelledType)),
    NUMERIC: hasNumerics,
    DECIMAL:
      hasNumerics ||
      has(/\b(numeric|decimal|dec)\b/i) ||
      all.some(({ kind, name }) => kind === "number" && name.includes(".")),
  };
  return new Set(Object.keys(isPresent).filter((type) => !isPresent[type as keyof typeof isPresent]));
}

/** Gives the type of a name that can only be a column of the query's tables, if all columns of that name have one. */
export function knownColumns(text: string, tokens: readonly Token[], found: Expressions, columns: Columns) {
  const isFlat =
    !found.namesColumns &&
    tokens.filter((token) => isKeyword(token, "select")).length === 1 &&
    !found.all.some(({ kind, name }) => kind === "subquery" || (kind === "other" && /^(join|exists)$/.test(name))) &&
    !tokens.some((token) => isKeyword(token, ...DECLARING)) &&
    !/->|\breplace\s*\([^,]*\bas\b/i.test(text);
  const types = new Map<string, SqlType | undefined>();
  for (const column of isFlat ? columns : []) {
    const name = column.name.toLowerCase();
    const isShared = found.aliases.has(name) || (types.has(name) && types.get(name) !== column.type);
    types.set(name, isShared ? undefined : column.type);
  }
  return ({ kind, name, start, end }: Expression): SqlType | undefined => {
    if (kind !== "name" || !types.has(name)) return undefined;
    // After the name of a column or of an alias comes a field.
    const qualifiers = text.slice(start, end).toLowerCase().replace(/["\s]/g, "").split(".").slice(0, -1);
    return qualifiers.some((part) => types.has(part) || found.aliases.has(part)) ? undefined : types.get(name);
  };
}
