import { quoteText } from "../../duckdb/quote.js";
import type { Part } from "../edits.js";
import { type Expression, ungrouped } from "./expressions.js";
import { arraySql, readArray } from "./literals.js";
import { type Context, join, type Rule, type Sql, sql } from "./rule.js";

const MAX_LISTED_TEXT = 200;
/** The functions whose first argument is a document, but for DuckDB's own. */
const TAKES_DOCUMENT =
  /^jsonb_(array_length|each|extract_path)|^jsonb?_(typeof|array_elements|each_text|object_keys|strip_nulls)/;
const PASSES_NUMBERS =
  /^(\|\||-|jsonb_each|jsonb?_(array_elements|each_text|extract_path|build_|strip_nulls|(object_)?agg).*)$/;

export const isParameter = (operand: Expression) => ungrouped(operand).kind === "parameter";

/** An operand of a comparison. */
export const asJson = (operand: Expression) =>
  isParameter(operand) ? sql`pg_jsonb_compared(${operand})` : sql`CAST(${operand} AS JSON)`;

/** Where only a document can stand, a parameter's string is the text of one, even under `::json`. */
function parsedParameter(operand: Expression): Sql | undefined {
  const { kind, name, args, type } = ungrouped(operand);
  const value = (kind === "cast" && name === "json" && !type?.dimensions && args[0]) || operand;
  return isParameter(value) ? sql`pg_jsonb_parameter(${value})` : undefined;
}

export const asJsonb = (operand: Expression) => parsedParameter(operand) ?? asJson(operand);

export function isJsonText({ kind, name }: Expression): boolean {
  if (kind !== "string") return false;
  try {
    JSON.parse(name);
    return true;
  } catch {
    return false;
  }
}

const pointer = (keys: readonly string[]) =>
  quoteText(keys.map((key) => `/${key.replaceAll("~", "~0").replaceAll("/", "~1")}`).join(""));

function typedArray(operand: Expression, type = "VARCHAR[]"): Sql {
  const { kind, name } = ungrouped(operand);
  const elements = kind === "string" ? readArray(name) : undefined;
  return sql`CAST(${elements ? arraySql(elements) : operand} AS ${type})`;
}

/** As a call, which DuckDB cannot take for a lambda. */
const extract = (operator: string, json: Sql, path: Part) =>
  sql`json_extract${operator.endsWith(">>") ? "_string" : ""}(${json}, ${path})`;

/** `->` and `->>`. DuckDB takes some keys for paths; those that are its JSONPath or JSON Pointer stay so. */
function member(name: string, json: Sql, key: Expression): Sql {
  const { kind, name: text } = ungrouped(key);
  const by = (step: Part) => extract(name, json, step);
  if (kind !== "string") return by(key);
  if (text.startsWith("/")) return sql`coalesce(${by(pointer([text]))}, ${by(key)})`;
  return by(/^(\*?$|\$[^.[])/.test(text) ? pointer([text]) : key);
}

/** `#>` and `#>>`. */
function descendant(name: string, json: Sql, path: Expression): Sql {
  const { kind, name: text } = ungrouped(path);
  const keys = kind === "string" ? readArray(text) : undefined;
  // A JSON Pointer has no other index than a plain one.
  const isPointer = keys?.every((key) => typeof key === "string" && !/^\s*([-+]|0\d|\s)\d*$/.test(key));
  if (isPointer) return extract(name, json, pointer(keys as string[]));
  const found = sql`pg_json_path(CAST(${json} AS JSON), ${typedArray(path)})`;
  return name === "#>" ? found : sql`(${found} ->> '$')`;
}

const step = ({ name, args }: Expression, json: Sql) =>
  (name.startsWith("#") ? descendant : member)(name, json, args[1] as Expression);

/**
 * DuckDB reads a fraction as a double, and so gives `19.9` for `19.90`. This follows a chain of arrows in a copy of its
 * first document, whose numbers the macro `quote` has made strings. Undefined where the arrow has to stay DuckDB's.
 */
function withQuotedNumbers(expression: Expression, quote: string, context: Context): Sql | undefined {
  const chain = [expression];
  let root = ungrouped(expression.args[0] as Expression);
  while (root.kind === "operator" && /^[-#]>$/.test(root.name) && !context.mayBeGroupKey(root)) {
    chain.unshift(root);
    root = ungrouped(root.args[0] as Expression);
  }
  const key = ungrouped(expression.args[1] as Expression);
  // A list of paths, or one with a wildcard, gives a list.
  const isOne =
    expression.name.startsWith("#") ||
    (key.kind === "string" ? !/^\$.*\*/s.test(key.name) : /^(number|parameter|operator)$/.test(key.kind));
  if (!isOne || context.isTranslated) return undefined;
  return chain.reduce((json, each) => step(each, json), sql`${quote}(CAST(${root} AS JSON))`);
}

/** `->>` and `#>>`. Only a fraction is looked up again. */
function textOf(expression: Expression, context: Context): Sql {
  const text = step(expression, expression.args.slice(0, 1));
  const exact = withQuotedNumbers(expression, "pg_json_quote_numbers", context);
  return exact ? sql`(CASE WHEN regexp_matches(${text}, '^-?\\d+[.e]') THEN ${exact} ELSE ${text} END)` : text;
}

/** `->` and `#>`. To keep the digits takes a pass over the document, so it is done only for what passes them on. */
function documentOf(expression: Expression, context: Context): Sql {
  let parent = context.parentOf(expression);
  while (parent?.kind === "group") parent = context.parentOf(parent);
  const isPassedOn = PASSES_NUMBERS.test(parent?.name ?? "") && !context.mayBeGroupKey(expression);
  const exact = isPassedOn && withQuotedNumbers(expression, "pg_json_tag_numbers", context);
  return exact ? sql`pg_json_untag_numbers(${exact})` : step(expression, expression.args.slice(0, 1));
}

/** `@>`, for arrays, and for JSON or text that holds it. */
function contains(whole: Expression, part: Expression, context: Context): Sql {
  const [json, other] = [whole, part].map((operand) => context.is(operand, "JSON", "VARCHAR"));
  const areStrings = [whole, part].every((operand) => isJsonText(ungrouped(operand)));
  if (context.isDraft) return sql`((${whole}) IS NULL OR (${part}) IS NULL)`;
  if (!json && !other && !areStrings)
    return sql`pg_array_contains(${listBeside(whole, part, context)}, ${listBeside(part, whole, context)})`;
  const wanted = ungrouped(part.kind === "cast" ? (part.args[0] ?? part) : part);
  const paths = isJsonText(wanted) && wanted.name.length < MAX_LISTED_TEXT && scalarPaths(JSON.parse(wanted.name), []);
  if (!paths) return sql`pg_jsonb_contains(${asJsonb(whole)}, ${asJsonb(part)})`;
  const atom = (of: Expression, path: string) => sql`pg_jsonb_atom(json_extract(${asJsonb(of)}, ${path}))`;
  const tests = paths.map((path) => sql`${atom(whole, path)} IS NOT DISTINCT FROM ${atom(part, path)}`);
  return sql`(CASE WHEN (${whole}) IS NOT NULL THEN ${join(tests, " AND ")} END)`;
}

/**
 * The pointer to each scalar of an object that has only objects and scalars in it, and no key that could be an index.
 * To look those up is many times quicker than to compare two documents.
 */
function scalarPaths(value: unknown, keys: readonly string[]): string[] | undefined {
  if (typeof value !== "object" || value === null) return keys.length > 0 ? [pointer(keys)] : undefined;
  const paths = Object.entries(value).map(([key, each]) =>
    /^\d*$/.test(key) ? undefined : scalarPaths(each, [...keys, key]),
  );
  return paths.length > 0 && paths.every((path) => path !== undefined) ? paths.flat() : undefined;
}

/** An array literal takes the type of the array beside it. */
function listBeside(operand: Expression, other: Expression, context: Context): Sql {
  const type = context.typeOf(other);
  return ungrouped(operand).kind === "string" && type?.endsWith("[]") ? typedArray(operand, type) : [operand];
}

function concatenation(expression: Expression, left: Expression, right: Expression, context: Context) {
  const areJson = [left, right].map((operand) => context.is(operand, "JSON"));
  if (!areJson.includes(true)) return undefined;
  // Text that is joined to JSON gives text.
  if (![left, right].every((operand, at) => areJson[at] || isParameter(operand) || isJsonText(ungrouped(operand))))
    return undefined;
  context.setType(expression, "JSON");
  return sql`pg_jsonb_concat(${asJsonb(left)}, ${asJsonb(right)})`;
}

function removal(expression: Expression, json: Expression, what: Expression, context: Context) {
  if (context.typeOf(json) !== "JSON") return undefined;
  const type = context.typeOf(what) ?? (ungrouped(what).kind === "array" ? "[]" : "VARCHAR");
  context.setType(expression, "JSON");
  if (/^U?(TINY|SMALL|BIG)?INT(EGER)?$/.test(type)) return sql`pg_jsonb_without_index(${json}, ${what})`;
  return sql`pg_jsonb_without(${json}, ${type.endsWith("[]") ? what : sql`[CAST(${what} AS VARCHAR)]`})`;
}

export const jsonRule: Rule = (expression, context) => {
  const [left, right] = expression.args;
  const takesDocument = /^(call|table)$/.test(expression.kind) && TAKES_DOCUMENT.test(expression.name);
  const parsed = takesDocument && left && !context.isTranslated && parsedParameter(left);
  if (parsed) context.replace(left, parsed);
  if (expression.kind !== "operator" || expression.quantifier || !left || !right) return undefined;
  switch (expression.name) {
    case "->":
    case "#>":
      return documentOf(expression, context);
    case "->>":
    case "#>>":
      return textOf(expression, context);
    case "@>":
      return contains(left, right, context);
    case "<@":
      return contains(right, left, context);
    case "?":
      return sql`list_contains(pg_jsonb_names(${asJsonb(left)}), CAST(${right} AS VARCHAR))`;
    case "?|":
    case "?&":
      return sql`list_has_${expression.name === "?|" ? "any" : "all"}(pg_jsonb_names(${asJsonb(left)}), ${typedArray(right)})`;
    case "||":
      return concatenation(expression, left, right, context);
    case "-":
      return removal(expression, left, right, context);
    default:
      return undefined;
  }
};
