import { quoteText } from "../../duckdb/quote.js";
import { isExact, PADDED } from "./casts.js";
import { type Expression, ungrouped } from "./expressions.js";
import { asJson, isJsonText } from "./json.js";
import { arraySql, readArray } from "./literals.js";
import { type Context, join, negate, type Rule, replaceEach, type Sql, sql } from "./rule.js";

const MIXED_SIGNS = /^ *(-[\d.]+ *[a-z]+ .*\d|[\d.]+ *[a-z]+ .*-\d|P[^ ]*-)/i;
const COMPARISON = /^(<>|=|[<>]=?)$/;

/** The members of an IN list. */
function listOf(right: Expression): readonly Expression[] | undefined {
  return right.kind === "row" || (right.kind === "group" && ungrouped(right).kind !== "subquery")
    ? right.args
    : undefined;
}

/** All that a comparison, a BETWEEN, an IN list or a `CASE x` compares. */
export function comparedBy({ kind, name, args, quantifier }: Expression): readonly Expression[] {
  const [left, right] = args;
  if (kind !== "operator" || quantifier || !left || !right) return [];
  if (name === "in") return listOf(right) ? [left, ...(listOf(right) ?? [])] : [];
  return COMPARISON.test(name) || /^(between|is distinct from|case)/.test(name) ? args : [];
}

/** DuckDB misorders intervals whose parts differ in sign. Neither these literals nor differences of times have such. */
function hasOneSign(operand: Expression, context: Context): boolean {
  const { kind, name, args } = ungrouped(operand);
  const [first] = args;
  if (kind === "string") return !MIXED_SIGNS.test(name);
  if (kind === "cast" && first?.kind === "string") return hasOneSign(first, context);
  if (kind === "operator" && name === "-" && first) return !context.is(first, "INTERVAL");
  return kind === "other" && name === "interval";
}

/** Whether the expression can make an interval whose parts differ in sign. */
export function hasMixedSigns({ kind, name, args }: Expression, typeOf: (operand: Expression) => string | undefined) {
  if (kind === "string") return MIXED_SIGNS.test(name);
  const mayBeInterval = (operand: Expression) => typeOf(operand) === "INTERVAL" || operand.name === "-";
  const operands = args.map(ungrouped);
  return /^[-+]$/.test(name) && operands.length === 2 && operands.every(mayBeInterval);
}

/** How to write each operand so that DuckDB compares them as PostgreSQL does, if their types need that. */
function keyFor(expression: Expression, operands: readonly Expression[], context: Context) {
  const having = (type: string) => operands.filter((operand) => context.is(operand, type));
  const isUntyped = (operand: Expression) => {
    const { kind, name } = ungrouped(operand);
    return kind === "string" || kind === "parameter" || (kind === "name" && name === "null");
  };
  const [json, reals, intervals] = [having("JSON"), having("FLOAT"), having("INTERVAL")];
  const mayMix = operands.map((operand) => hasOneSign(operand, context)).includes(false);
  const areAll = (typed: readonly Expression[]) =>
    typed.length > 0 && typed.length + operands.filter(isUntyped).length >= operands.length;

  if (areAll(json) && operands.map(ungrouped).every((operand) => operand.kind !== "string" || isJsonText(operand)))
    return (operand: Expression) => sql`pg_jsonb_key(${asJson(operand)})`;
  if (areAll(intervals) && mayMix) return (operand: Expression) => sql`epoch_us(CAST(${operand} AS INTERVAL))`;
  if (operands.some((operand) => context.typeOf(operand) === PADDED))
    return (operand: Expression) => (isUntyped(operand) ? sql`rtrim(${operand}, ' ')` : undefined);
  // PostgreSQL compares a REAL with an exact number as doubles, but converts a list of several to REAL, as DuckDB does.
  const isList = expression.name === "in" && operands.length > 2;
  if (operands.some((operand) => isExact(context.typeOf(operand))) && !isList)
    return (operand: Expression) => (reals.includes(operand) ? sql`CAST(${operand} AS DOUBLE)` : undefined);
  return undefined;
}

export const comparisonRule: Rule = (expression, context) => {
  const [left, right] = expression.args;
  const isMembership = expression.kind === "operator" && expression.name === "in" && right?.kind === "subquery";
  if (isMembership && left && context.is(left, "JSON") && !context.isDraft) {
    const keys = sql`SELECT pg_jsonb_key(CAST(#1 AS JSON)) FROM ${right}`;
    return negate(sql`(pg_jsonb_key(${left}) IN (${keys}))`, expression.negated);
  }
  const operands = comparedBy(expression);
  if (operands.length === 0 || operands.some((operand) => ungrouped(operand).kind === "row")) return undefined;
  const key = keyFor(expression, operands, context);
  if (key) replaceEach(operands, context, key);
  return undefined;
};

type Fields = readonly Sql[];

function fieldsOf(expression: Expression | undefined): Fields | undefined {
  const row = expression && ungrouped(expression);
  const isPlain = row?.kind === "row" && row.args.length > 0 && row.args.every(({ kind }) => kind !== "star");
  return isPlain ? row.args.map((field) => sql`(${field})`) : undefined;
}

/** Rows compare field by field, so a NULL makes the answer NULL unless an earlier or another field settles it. */
function compareRows(operator: string, left: Fields, right: Fields): Sql {
  const pair = (at: number, by: string) => sql`${left[at] ?? []} ${by} ${right[at] ?? []}`;
  const pairs = left.map((_, at) => pair(at, operator));
  if (operator === "=" || operator === "<>") return sql`(${join(pairs, operator === "=" ? " AND " : " OR ")})`;
  const leading = left.slice(0, -1).flatMap((_, at) => sql`(${pair(at, operator.charAt(0))} OR ${pair(at, "=")} AND `);
  return sql`${leading}(${pair(left.length - 1, operator)}${")".repeat(left.length)}`;
}

/** `row IN (subquery)`, which in DuckDB is NULL beside any NULL, even where another field rules a match out. */
function rowInSubquery(row: Fields, subquery: Expression): Sql {
  const columns = row.map((_, at) => [`"row field ${at + 1}"`]);
  const some = (condition: Sql) =>
    sql`EXISTS (FROM ${subquery} AS "row source"(${join(columns, ", ")}) WHERE ${condition})`;
  const equal = compareRows("=", row, columns);
  // Apart, each of these has few rows on one side of its join.
  const [left, right] = [row, columns].map((fields) =>
    some(sql`(${join(fields, " IS NULL OR ")} IS NULL) AND ${equal} IS NULL`),
  );
  return sql`(CASE WHEN (${join(row, ", ")}) IN ${subquery} THEN true WHEN ${left ?? []} OR ${right ?? []} THEN NULL ELSE false END)`;
}

function rowIn(expression: Expression, row: Fields, right: Expression, context: Context): Sql | undefined {
  if (ungrouped(right).kind === "subquery") {
    const isExact = context.isCondition(expression) && !expression.negated;
    return isExact || row.length < 2 ? undefined : negate(rowInSubquery(row, right), expression.negated);
  }
  const members = listOf(right)?.map(fieldsOf);
  if (!members?.every((member): member is Fields => member?.length === row.length)) return undefined;
  const isConstant = (field: Expression) => field.kind === "string" || field.kind === "number";
  // With no NULL in the list, DuckDB keeps the right rows, and finds them by hash.
  if (context.isCondition(expression) && !expression.negated && right.args.every(({ args }) => args.every(isConstant)))
    return undefined;
  const equalities = members.map((member) => compareRows("=", row, member));
  return negate(sql`(${join(equalities, " OR ")})`, expression.negated);
}

export const rowRule: Rule = (expression, context) => {
  const { kind, name, args, negated, quantifier } = expression;
  if (kind !== "operator") return undefined;
  const [row, second, third] = args.slice(0, 3).map(fieldsOf);
  const [, right] = args;
  if (!row) return undefined;
  if (quantifier) {
    const isMembership = name === (quantifier === "any" ? "=" : "<>") && right?.kind === "subquery" && row.length > 1;
    return isMembership ? negate(rowInSubquery(row, right), quantifier === "all") : undefined;
  }
  const isNull = (field: Sql) => sql`${field} IS ${negated ? "NOT " : ""}NULL`;
  if (name === "is null") return sql`(${join(row.map(isNull), " AND ")})`;
  if (name === "in" && right) return rowIn(expression, row, right, context);
  if (second?.length !== row.length) return undefined;
  if (COMPARISON.test(name)) return compareRows(name, row, second);
  if (name === "overlaps" && row.length === 2) return sql`pg_overlaps(${join([...row, ...second], ", ")})`;
  if (name !== "between" || third?.length !== row.length) return undefined;
  return negate(sql`(${compareRows(">=", row, second)} AND ${compareRows("<=", row, third)})`, negated);
};

export const symmetricRule: Rule = ({ kind, name, args: [value, one, other], negated }) =>
  kind === "operator" && name === "between symmetric" && value && one && other
    ? negate(sql`(${value} BETWEEN ${one} AND ${other} OR ${value} BETWEEN ${other} AND ${one})`, negated)
    : undefined;

/** The elements of `ARRAY[…]` or of `'{…}'`, in any number of dimensions. */
function elementsOf(array: Expression): Operand[] | undefined {
  if (array.kind === "array")
    return array.args.flatMap((arg) => (arg.kind === "array" ? (elementsOf(arg) ?? []) : operandOf(arg)));
  const elements = array.kind === "string" ? (readArray(array.name) as unknown[] | undefined) : undefined;
  return elements
    ?.flat(Infinity)
    .map((text) => (typeof text === "string" ? { sql: [quoteText(text)], text } : { sql: ["NULL"] }));
}

/** `x op ANY (…)` and `x op ALL (…)`. */
export const quantifierRule: Rule = (expression, context) => {
  const { name, quantifier } = expression;
  const [left, right] = expression.args;
  const isPattern = isPatternOperator(expression);
  if (!quantifier || !left || !right || (!isPattern && !COMPARISON.test(name))) return undefined;
  const array = ungrouped(right);
  const test = (element: Operand) =>
    isPattern ? matches(expression, [left], element) : sql`(${left} ${name} ${element.sql})`;
  if (!isPattern && array.kind !== "subquery" && context.is(left, "JSON") && !context.isDraft) {
    const documents = array.kind === "string" ? arraySql(readArray(array.name) ?? []) : array;
    const keys = sql`list_transform(CAST(${documents} AS JSON[]), lambda "the document": pg_jsonb_key("the document"))`;
    return sql`(CASE WHEN ${right} IS NOT NULL THEN pg_jsonb_key(${left}) ${name} ${quantifier} (${keys}) END)`;
  }
  const elements = isPattern || array.kind === "string" ? elementsOf(array) : undefined;
  if (elements) {
    if (elements.length === 0) return [String(quantifier === "all")];
    if (name !== (quantifier === "any" ? "=" : "<>"))
      return sql`(${join(elements.map(test), quantifier === "any" ? " OR " : " AND ")})`;
    const members = elements.map((element) => element.sql);
    return negate(sql`((${left}) IN (${join(members, ", ")}))`, quantifier === "all");
  }
  if (isPattern) {
    const list = array.kind === "subquery" ? sql`ARRAY${array}` : sql`CAST(${array} AS VARCHAR[])`;
    // A subquery cannot be inside a lambda, so the subject is paired with each pattern outside it.
    const pairs = sql`list_transform([{'subject': ${left}, 'patterns': ${list}}], lambda "the pair": `;
    const each = matches(expression, ['"the pair".subject'], { sql: ['"the pattern"'] });
    return sql`pg_${quantifier}(${pairs}list_transform("the pair".patterns, lambda "the pattern": ${each}))[1])`;
  }
  // DuckDB takes a NULL array for an empty one.
  if (array.kind === "subquery" || array.kind === "array" || (quantifier === "any" && context.isCondition(expression)))
    return undefined;
  return sql`(CASE WHEN ${right} IS NOT NULL THEN ${expression} END)`;
};

/** A pattern's SQL, and its text if that is known. */
export interface Operand {
  readonly sql: Sql;
  readonly text?: string | undefined;
}

function operandOf(expression: Expression): Operand {
  const inner = ungrouped(expression);
  return { sql: [expression], text: inner.kind === "string" ? inner.name : undefined };
}

/** What a regular expression needs to have for RE2 to read it otherwise than PostgreSQL, once `.` takes line breaks. */
const NOT_PORTABLE = /\\[\p{L}\p{N}]|\[[:.=]|\(\?[^:]|^\*/u;

const PATTERN_OPERATOR = /^(i?like|similar to|!?~~?\*?)$/;

const isPatternOperator = ({ kind, name, args }: Expression) =>
  kind === "operator" && args.length > 1 && PATTERN_OPERATOR.test(name);

/** The branch that is never taken refuses a subject that is not text. An error in a macro has no place in the query. */
const regexMatches = (subject: Sql, pattern: Sql, flags: string) =>
  sql`(CASE WHEN false THEN regexp_matches(${subject}, '') ELSE pg_regex_matches(${subject}, ${pattern}, '${flags}') END)`;

/** Whether `subject` matches `pattern` by the operator of `expression`. */
export function matches({ name, negated, args }: Expression, subject: Sql, pattern: Operand): Sql {
  const not = negated || name.startsWith("!");
  const ignoresCase = name === "ilike" || name.endsWith("*");
  const escaper = args[2] ? operandOf(args[2]) : { sql: ["'\\'"], text: "\\" };
  if (name === "similar to")
    return negate(regexMatches(subject, sql`pg_similar_regex(${pattern.sql}, ${escaper.sql})`, ""), not);
  if (name.endsWith("like") || name.includes("~~")) {
    const operator = `${not ? "NOT " : ""}${ignoresCase ? "ILIKE" : "LIKE"}`;
    // DuckDB takes no escape of several bytes, and ILIKE would fold a letter.
    if (pattern.text !== undefined && /^[A-Z\P{ASCII}]$/u.test(escaper.text ?? "")) {
      const pieces = new RegExp(`${escaper.text}(.?)|\\\\`, "gsu");
      const text = pattern.text.replace(pieces, (_, escaped = "\\") => `\\${escaped}`);
      return sql`((${subject}) ${operator} ${quoteText(text)} ESCAPE '\\')`;
    }
    // Without ESCAPE, DuckDB turns simple patterns into quicker tests.
    const isIdle =
      escaper.text === "" || (escaper.text?.length === 1 && pattern.text?.includes(escaper.text) === false);
    return sql`((${subject}) ${operator} (${pattern.sql})${isIdle ? "" : sql` ESCAPE ${escaper.sql}`})`;
  }
  const flags = ignoresCase ? "i" : "";
  if (pattern.text !== undefined && !NOT_PORTABLE.test(pattern.text))
    return negate(sql`regexp_matches(${subject}, ${quoteText(`(?s${flags})${pattern.text}`)})`, not);
  return negate(regexMatches(subject, pattern.sql, flags), not);
}

export const patternRule: Rule = (expression) => {
  const [subject, pattern, escaper] = expression.args;
  // `SELECT * LIKE 'a%'` chooses columns.
  if (!isPatternOperator(expression) || expression.quantifier || !subject || !pattern || subject.kind === "star")
    return undefined;
  const operand = operandOf(pattern);
  if (expression.name.endsWith("like") && !escaper && operand.text?.includes("\\") === false) return undefined;
  return matches(expression, [subject], operand);
};
