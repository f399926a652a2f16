import { isDefined, macroName, usesOf } from "../../duckdb/macros/functions/index.js";
import { FRACTIONAL_PARTS, ORDINAL_UNITS } from "../../duckdb/macros/functions/time.js";
import { SIMPLE_PATTERN } from "../../duckdb/macros/functions/time-patterns.js";
import { quoteName } from "../../duckdb/quote.js";
import { firstFrom, type Span } from "../edits.js";
import { isKeyword, type Token } from "../tokens.js";
import { AFTER_TABLE } from "../windows.js";
import { numberText } from "./casts.js";
import { type Expression, nameOf, ungrouped } from "./expressions.js";
import { words } from "./keywords.js";
import { isDecimalInPostgres, keepsType } from "./quotients.js";
import { type Context, join, type Rule, replaceEach, type Sql, sql } from "./rule.js";

// Renames the calls of PostgreSQL's functions that DuckDB lacks, or gives another meaning, to our macros.

/** The names that DuckDB has too. A call that no macro has a form for is left to DuckDB. */
export const BUILT_IN =
  words(`age array_cat array_length array_position array_to_string cardinality date_trunc encode format
  json_extract_path json_extract_path_text log lpad ltrim octet_length regexp_replace regexp_split_to_array
  reverse round rpad rtrim split_part string_to_array substr substring to_hex to_json to_timestamp
  trim upper`);
/** The functions whose results can be integers here, and are `numeric` or floats in PostgreSQL. */
const GIVES_FRACTION = words("extract date_part round trunc sign");
const VOLATILE = /\b(random|uuid|uuidv4|uuidv7|gen_random_uuid)"?\s*\(/i;
/** An argument that a macro would copy to more tokens than this, and that has grown already, is computed first. */
const MAX_COPIED = 2000;

/** The name of the macro for these arguments. Throws if it has no form for so many. */
function macroFor(key: string, call: Expression, args: readonly Span[], context: Context): string {
  const uses = usesOf(key, args.length);
  if (!uses) throw context.refuse(call, `${call.name}() does not take ${args.length} argument(s)`);
  const { growth, tokens } = context;
  const inner = growth.slice(growth.findLastIndex(({ start }) => start < call.start) + 1);
  let total = 0;
  const once = args.map((arg, at) => {
    const copies = (uses[at] ?? 1) - 1;
    if (copies < 1) return false;
    const grown = inner.reduce(
      (sum, each) => sum + (arg.start <= each.start && each.start < arg.end ? each.tokens : 0),
      0,
    );
    const added = copies * (firstFrom(tokens, arg.end) - firstFrom(tokens, arg.start) + grown);
    if (VOLATILE.test(context.textOf(arg)) || (grown > 0 && added > MAX_COPIED)) return true;
    total += added;
    return false;
  });
  growth.push({ start: call.start, tokens: total });
  return macroName(key, once);
}

function macroCall(key: string, call: Expression, context: Context, args = call.args): Sql {
  return sql`${macroFor(key, call, args, context)}(${join(args, ", ")})`;
}

/** The value of a string, in lower case. */
const textOf = (arg: Expression | undefined) => (arg?.kind === "string" ? arg.name.toLowerCase() : undefined);
/** The macro for the call, or undefined if its arguments show that DuckDB's function means the same. */
function keyOf({ name, args, keywords }: Expression, context: Context): string | undefined {
  const [first, second, third] = args;
  switch (name) {
    case "substr":
    case "substring":
      if (second?.kind === "number" || keywords?.[0] === "for") return undefined;
      return name === "substring" && args.length === 2 && second?.kind !== "parameter" ? "substring/any" : name;
    // With no characters given, DuckDB's takes away every kind of space.
    case "trim":
      if (args.length !== 1) return undefined;
      return keywords?.[0] === "leading" ? "ltrim" : keywords?.[0] === "trailing" ? "rtrim" : name;
    case "round":
      return args.length === 1 && isDecimalInPostgres(first, context) ? undefined : name;
    case "regexp_match":
      return args.slice(1).every(({ kind }) => kind === "string" || kind === "parameter") ? `${name}/constant` : name;
    case "to_char":
      if (textOf(second) && SIMPLE_PATTERN.test(second?.name ?? "")) return "to_char/simple";
      return isDecimalInPostgres(first, context) ? "to_char/decimal" : name;
    case "split_part":
      return textOf(second) ? undefined : name;
    case "lpad":
    case "rpad":
      return textOf(third) ? undefined : name;
    case "decode":
      return args.length === 2 && !/^(strict|replace|ignore)$/.test(textOf(second) ?? "") ? "decode/text" : undefined;
    case "json_extract_path":
    case "json_extract_path_text":
      // DuckDB's take a path, a number or a list of paths, and a key too unless it stands for a place.
      return args.length > 2 || /^-?\d+$/.test(textOf(second) ?? "") ? name : undefined;
    case "date_trunc": {
      const unit = textOf(first);
      return args.length === 2 && unit && !words(ORDINAL_UNITS).has(unit) ? undefined : name;
    }
    case "extract":
    case "date_part": {
      const unit = name === "extract" && first?.kind === "name" ? first.name : textOf(first);
      if (args.length !== 2 || first?.kind === "array") return undefined;
      const [part] = Object.entries(FRACTIONAL_PARTS).find(([, all]) => words(all).has(unit ?? "")) ?? [];
      return unit === undefined ? "date_part/any" : part && `date_part/${part}`;
    }
    default:
      return name;
  }
}

/** An argument of `concat` as PostgreSQL prints it, if DuckDB's cast to text gives something else. */
function printed(arg: Expression, context: Context): Sql | undefined {
  if (context.is(arg, "BOOLEAN")) return sql`left(CAST(${arg} AS VARCHAR), 1)`;
  if (context.is(arg, "INTERVAL")) return sql`replace(CAST(${arg} AS VARCHAR), 'month', 'mon')`;
  return context.is(arg, "DOUBLE", "FLOAT") ? numberText(arg, context) : undefined;
}

/** A macro takes no DISTINCT, ORDER BY, FILTER or OVER, so it goes around an aggregate that does. */
function aroundAggregate(call: Expression, aggregate: string, context: Context): Sql {
  const { name, args, brackets = call, end } = call;
  if (name.endsWith("object_agg")) {
    const pair = macroCall("/pair", call, context);
    context.replace({ start: args[0]?.start ?? end, end: args.at(-1)?.end ?? end }, pair);
  }
  return sql`${macroFor(`${name}/${aggregate}`, call, [call], context)}(${aggregate}${{ start: brackets.start, end }})`;
}

function rewrite(call: Expression, context: Context): Sql | undefined {
  const { name, args } = call;
  const [first] = args;
  if (name === "concat" || name === "concat_ws") {
    replaceEach(args, context, printed);
    return undefined;
  }
  if (name === "timezone" && first && args.length === 2) {
    if (!context.is(first, "VARCHAR") && !/^(string|parameter)$/.test(ungrouped(first).kind)) return undefined;
    return sql`timezone(${macroCall("/zone", call, context, [first])}, ${args.slice(1)})`;
  }
  const aggregate = ["bool_and", name, "array_agg"].find((each) => isDefined(`${name}/${each}`));
  if (aggregate) return aroundAggregate(call, aggregate, context);
  // DuckDB refuses what only an aggregate takes.
  if (call.end !== call.brackets?.end || call.keywords?.some((word) => /^(distinct|order)$/.test(word)))
    return undefined;
  if (isDefined(`${name}/list`)) return sql`unnest(${macroCall(`${name}/list`, call, context)})`;
  const key = keyOf(call, context);
  if (!key || !isDefined(key) || (BUILT_IN.has(name) && !usesOf(key, args.length))) return undefined;
  // The macro for one part ignores its first argument, which in `extract` is a bare word.
  if (name === "extract" && first?.kind === "name") context.replace(first, ["NULL"]);
  return macroCall(key, call, context);
}

/** Whether the value is on its way into a division. */
function isDivided(value: Expression, context: Context): boolean {
  const parent = context.parentOf(value);
  if (!parent || !keepsType(parent) || /^(round|trunc|ceil|floor|avg)$/.test(parent.name)) return false;
  return parent.name === "/" || isDivided(parent, context);
}

export const callRule: Rule = (call, context) => {
  if (call.kind !== "call" || context.isTranslated) return undefined;
  if (call.args.some(({ kind, name }) => kind === "star" || (kind === "call" && name === "unpack"))) return undefined;
  const rewritten = rewrite(call, context);
  return GIVES_FRACTION.has(call.name) && isDivided(call, context) ? sql`(${rewritten ?? call} * 1.0)` : rewritten;
};

// Functions that give rows, in a FROM clause. There PostgreSQL takes the alias of a single column's table for the value,
// where DuckDB takes it for a struct.

/** What follows the call. `alias` is undefined if there is none or if it lists the columns. */
function tailOf(tokens: readonly Token[], call: Expression) {
  const after = firstFrom(tokens, call.end);
  const isNumbered = isKeyword(tokens[after], "with") && isKeyword(tokens[after + 1], "ordinality");
  const next = after + (isNumbered ? 2 : 0);
  const at = isKeyword(tokens[next], "as") ? next + 1 : next;
  const isAlias = nameOf(tokens[at]) && !isKeyword(tokens[at], ...AFTER_TABLE) && tokens[at + 1]?.text !== "(";
  return { ordinality: tokens.slice(after, next), alias: isAlias ? tokens[at] : undefined };
}

/** Whether the query may use `name` for a column, other than at `declared`. */
function usesColumn(tokens: readonly Token[], name: string, declared?: Token): boolean {
  return tokens.some(
    (token, at) =>
      token !== declared &&
      nameOf(token) === name &&
      !/^[.(]$/.test(tokens[at + 1]?.text ?? "") &&
      !isKeyword(tokens[at - 1], "as"),
  );
}

export const tableRule: Rule = (call, context) => {
  if (call.kind !== "table" || context.isTranslated) return undefined;
  const { tokens } = context;
  const { ordinality, alias } = tailOf(tokens, call);
  const written = nameOf(alias);
  const isAliasUsed = written !== undefined && usesColumn(tokens, written, alias);
  if (!isDefined(`${call.name}/list`)) {
    // The column of these is named after its table, if the query takes it by that name.
    if (alias && isAliasUsed && /^(unnest|generate_series)$/.test(call.name) && !usesColumn(tokens, call.name))
      context.replace(alias, [`${alias.text}(${alias.text})`]);
    return undefined;
  }

  // A function of ours becomes a subquery. Its macro gives the rows as a list.
  const names = [written ?? call.name];
  if (call.name.includes("array_elements")) {
    if (!isAliasUsed) names[0] = "value";
    else if (written !== "value" && usesColumn(tokens, "value")) names.push("value");
  }
  const columns = call.name.includes("_each")
    ? ["element['key'] AS key", "element['value'] AS value"]
    : names.map((name) => `element AS ${quoteName(name)}`);
  for (const token of ordinality) context.replace(token, []);
  const [number, numbered] = ordinality.length > 0 ? [", ordinality", " WITH ORDINALITY"] : ["", ""];
  const list = macroCall(`${call.name}/list`, call, context);
  return sql`(SELECT ${columns.join(", ")}${number} FROM unnest(${list})${numbered} AS elements(element))`;
};
