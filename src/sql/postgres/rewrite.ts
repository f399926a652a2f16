import { quoteName, quoteText } from "../../duckdb/quote.js";
import { queryErrorAt } from "../../protocol/errors.js";
import type { SqlType } from "../../protocol/sql-types.js";
import type { Edit, Part, Span } from "../edits.js";
import { isKeyword, type Token } from "../tokens.js";
import { arithmeticRule } from "./arithmetic.js";
import { callRule, tableRule } from "./calls.js";
import { castRule } from "./casts.js";
import { comparedBy, comparisonRule, patternRule, quantifierRule, rowRule, symmetricRule } from "./comparisons.js";
import { decimalRule, shareScales } from "./decimals.js";
import { type Expression, type Expressions, isSeveral, ungrouped } from "./expressions.js";
import { findExpressions } from "./find-expressions.js";
import { jsonRule } from "./json.js";
import { coerce } from "./literals.js";
import { markOf, type OperandTypes } from "./operand-types.js";
import { interpolated, quotientRule } from "./quotients.js";
import { type Context, type Rule, type Sql, sql } from "./rule.js";
import { absentTypes, knownColumns, spelledType } from "./static-types.js";
import { typeNameEdits } from "./type-names.js";

// Rewrites a query so that DuckDB reads it as PostgreSQL does. `findExpressions` finds its expressions, and the rules
// replace them in place, operands first. A rule that depends on a type asks for it; see `engine/binding/bind-typed.ts`.

/** The first rule that gives SQL rewrites an expression. */
const RULES: readonly Rule[] = [
  quotientRule,
  castRule,
  patternRule,
  jsonRule,
  rowRule,
  comparisonRule,
  symmetricRule,
  quantifierRule,
  arithmeticRule,
  decimalRule,
  callRule,
  tableRule,
];

export interface RewriteOptions {
  /** The SQL was made from FOL or from another dialect. Of the rules for calls and types, it gets those for decimals. */
  readonly isTranslated?: boolean | undefined;
  /** Without these, only the rules that need no more than the text apply. */
  readonly types?: OperandTypes;
  /**
   * Asks for SQL that is only bound. With `marks`, its plan shows the types that the rules ask for. With `probes`, it
   * fails to bind at the first of them that is not known, with an error that has the type.
   */
  readonly draft?: "marks" | "probes" | undefined;
}

/** Edits are kept with their query, and would keep an expression's whole tree. */
const bare = (part: Part): Part => (typeof part === "string" ? part : { start: part.start, end: part.end });

/** The expressions that a rule cannot wrap: they stand for several values, or take their type from where they stand. */
const isUntyped = ({ kind, name }: Expression) =>
  /^(string|parameter|star|row)$/.test(kind) || (kind === "name" && name === "null");

/** The edits, with the outer of two first, and the select items that have no alias. */
export function postgresEdits(
  text: string,
  tokens: readonly Token[],
  { isTranslated = false, types, draft }: RewriteOptions,
): Readonly<{ edits: readonly Edit[]; unnamed: readonly Expression[] }> {
  const found = findExpressions(tokens);
  const edits: Edit[] = [];
  const known = new Map<Expression, SqlType>();
  /** Operands whose types are requested last, since a mark has to lie outside the rewrite of its operand. */
  const postponed = new Set<Expression>();
  const marked = new Set<Expression>();
  const absent = types && absentTypes(text, found, types.columns);
  const columnType = knownColumns(text, tokens, found, types?.columns ?? []);
  const parents = new Map(found.all.flatMap((parent) => parent.args.map((arg) => [arg, parent] as const)));
  const textOf = ({ start, end }: Span) => text.slice(start, end);
  const replace = ({ start, end }: Span, parts: Sql, at = start) =>
    void edits.push({ start, end, at, text: " ", parts: [...parts.map(bare), " "] });

  const copies = types && tokens.some((token) => isKeyword(token, "group")) ? firstCopies(text, found) : undefined;
  const first = (expression: Expression) => copies?.get(expression) ?? expression;
  const keys = new Set(copies ? found.items.map(first) : []);

  const certainType = (inner: Expression) => known.get(inner) ?? spelledType(inner) ?? columnType(inner);
  const hasColumns = /\bcolumns\s*\(/i.test(text);
  const canResolve = (inner: Expression) =>
    !isUntyped(inner) &&
    !(hasColumns && /\bcolumns\s*\(/i.test(textOf(inner))) &&
    !found.columnKeys.some(({ key }) => key.start <= inner.start && inner.end <= key.end);

  const context: Context = {
    isDraft: draft === "marks",
    isTranslated,
    tokens,
    textOf,
    growth: [],
    parentOf: (expression) => parents.get(expression),
    definitionsOf({ kind, name, select, branches = [] }) {
      if (kind !== "name") return branches.flat();
      const isColumn = types?.columns.some((column) => column.name.toLowerCase() === name);
      return found.aliases.get(name)?.filter((item) => !isColumn || item.select !== select) ?? [];
    },
    mayBeGroupKey: (expression) => keys.has(first(expression)),
    isCondition: (expression) => found.conditions.has(expression),
    typeOf(operand) {
      const inner = ungrouped(operand);
      if (inner.kind === "string") return undefined;
      return isTranslated ? (known.get(inner) ?? spelledType(inner)) : (certainType(inner) ?? types?.get(first(inner)));
    },
    mayHave: (what) => absent?.has(what) === false,
    resolveType(operand) {
      const inner = ungrouped(operand);
      const certain = certainType(inner);
      if (certain || !types || !canResolve(inner)) return certain;
      const [mark, type] = [markOf(first(inner)), types.get(first(inner))];
      types.requested.set(mark, inner);
      if (draft && !marked.has(inner)) {
        marked.add(inner);
        const packed = sql`struct_pack(${quoteName(mark)} := ${inner})`;
        if (draft === "marks") replace(inner, sql`struct_extract_at(${packed}, 1)`);
        else if (!type) replace(inner, sql`pi(${packed})`);
      }
      return type;
    },
    is(operand, ...wanted) {
      if (!types || isTranslated) return false;
      if (wanted.some((type) => !absent?.has(type))) context.resolveType(operand);
      return wanted.includes(context.typeOf(operand) ?? "");
    },
    isDeferred(expression, ...wanted) {
      postponed.add(first(expression));
      return wanted.includes(context.typeOf(expression) ?? "");
    },
    targetOf(string) {
      if (!types || isTranslated) return undefined;
      const parent = parents.get(string);
      const list = parent && /^(row|group)$/.test(parent.kind) ? parents.get(parent) : undefined;
      const compared = parent ? comparedBy(list ?? parent) : [];
      const [other, another] = compared.includes(string) ? compared.filter(({ kind }) => kind !== "string") : [];
      const column = other && !another ? columnType(other) : undefined;
      if (column) return column;
      types.requested.set(markOf(first(string)), string);
      if (!other || !types.lacksPlan) return types.get(first(string));
      // With no plan to tell how a string is converted, what it is compared with does.
      postponed.add(first(ungrouped(other)));
      return types.get(first(string)) ?? context.typeOf(other);
    },
    setType: (expression, type) => void known.set(expression, type),
    replace,
    refuse: ({ at }, message) => queryErrorAt(text, at, message),
  };

  const stringRule = (string: Expression, isCast: boolean): string | undefined => {
    const coerced = isCast ? undefined : coerce(string, context);
    if (coerced) return coerced;
    if (draft === "marks" && types?.ambiguous.has(string.name) && !isCast && !types.get(first(string)))
      return quoteText(string.name + markOf(first(string)));
    // DuckDB does not read Unicode escapes.
    return /^e'.*\\u/is.test(text.slice(string.start, string.end)) ? quoteText(string.name) : undefined;
  };

  const refused = types?.rejectedAmong(found.all);
  const castOperands = new Set(found.all.flatMap(({ kind, args }) => (kind === "cast" ? args.map(ungrouped) : [])));
  // There, IN lists the columns to make.
  const pivots = tokens.some((token) => isKeyword(token, "pivot", "unpivot", "pivot_wider", "pivot_longer"));
  for (const expression of found.all) {
    const respelled = expression.kind === "string" && stringRule(expression, castOperands.has(expression));
    if (respelled) replace(expression, [respelled]);
    if (/^(string|number|name|parameter)$/.test(expression.kind)) continue;
    if (pivots && expression.name === "in" && !found.conditions.has(expression)) continue;
    for (const [at, type] of refused?.get(expression)?.entries() ?? []) {
      const operand = expression.args[at];
      if (operand) known.set(ungrouped(operand), type);
    }
    for (const rule of RULES) {
      const rewritten = rule(expression, context);
      if (!rewritten) continue;
      replace(expression, rewritten, expression.at);
      break;
    }
    const isSortKey = found.sortKeys.has(expression) && /^(operator|cast)$/.test(expression.kind);
    if (isSortKey && context.is(expression, "JSON") && !context.isDraft)
      replace(expression, sql`pg_jsonb_key(${expression})`);
  }
  for (const value of /percentile_cont|quantile_cont|median/i.test(text) ? found.all : []) {
    const isWhole = found.sortKeys.has(value) || parents.get(value)?.kind === "call";
    const double = isWhole && interpolated(value, context);
    if (double) replace(value, double);
  }
  for (const expression of found.all) if (postponed.has(first(expression))) context.resolveType(expression);
  for (const branches of found.setOperations) shareScales(branches, context);
  // A key could miss the rewrite that its column gets, so it names the column by its place.
  const spelling = (expression: Expression) => textOf(ungrouped(expression)).replace(/('[^']*')|\s+/g, "$1");
  for (const { key, items } of found.columnKeys) {
    const place = items.findIndex((item) => spelling(item) === spelling(key));
    const isComputed = !/^(name|number|string)$/.test(ungrouped(key).kind);
    if (isComputed && place >= 0 && !items.some(isSeveral)) replace(key, [String(place + 1)]);
  }
  const isStar = ({ kind, args }: Expression) => kind === "star" || (kind !== "call" && args[0]?.kind === "star");
  return {
    edits: [...edits.reverse(), ...typeNameEdits(tokens)],
    unnamed: found.unnamed.filter((item) => !isStar(item)),
  };
}

const QUALIFIER = /(?<!\w)(?:\w+|"[^"]*")\.(?=[A-Za-z_"])/g;

/**
 * DuckDB has to find an expression equal to the key of GROUP BY that it repeats, so both have to be rewritten alike.
 * This maps each part of a possible key to the same part of its first copy. Any item of a select list may be a key.
 */
export function firstCopies(text: string, { all, items }: Expressions): Map<Expression, Expression> {
  // An expression's parts come just before it.
  const ranges = new Map<Expression, Readonly<{ from: number; to: number }>>();
  for (const [at, expression] of all.entries()) {
    let from = at;
    for (let part = all[from - 1]; part && part.start >= expression.start; part = all[from - 1])
      from = ranges.get(part)?.from ?? 0;
    ranges.set(expression, { from, to: at + 1 });
  }
  const rangeOf = (expression: Expression) => ranges.get(expression) ?? { from: 0, to: 0 };
  const outline = (expression: Expression) =>
    `${expression.select} ${expression.kind} ${rangeOf(expression).to - rangeOf(expression).from}`;
  const spelling = (expression: Expression, bare = false) => {
    const written = text.slice(expression.start, expression.end);
    const pieces = (bare ? written.replace(QUALIFIER, "") : written).split("'");
    return [
      outline(expression),
      ...pieces.map((piece, at) => (at % 2 ? piece : piece.replace(/[\s"]/g, "").toLowerCase())),
    ].join("'");
  };

  const keys = items.filter(({ kind }) => kind !== "string").toReversed();
  const outlines = new Set(keys.map(outline));
  const exact = new Map(keys.map((key) => [spelling(key), key]));
  const bare = new Map(keys.map((key) => [spelling(key, true), key]));
  const copies = new Map<Expression, Expression>();
  for (const expression of all.filter((each) => outlines.has(outline(each)))) {
    const written = spelling(expression);
    const key = exact.get(spelling(expression, true)) ?? bare.get(written) ?? exact.get(written);
    if (!key) continue;
    const { from, to } = rangeOf(expression);
    for (const [at, part] of all.slice(from, to).entries())
      if (!copies.has(part)) copies.set(part, all[rangeOf(key).from + at] ?? part);
  }
  return copies;
}
