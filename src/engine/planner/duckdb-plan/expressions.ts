import { TAG } from "../../../duckdb/macros/macro.js";
import { type ColumnRef, type Comparison, conjunctsOf, connect, type Expr } from "../../../plan/expr.js";
import { anyOf, compare, isNull, not } from "../../../plan/expressions.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import { OTHER_TYPE, readType, readValue } from "../../../sql/serialized-plan.js";
import { childrenOf, type Node, nodeAt, nodesAt } from "../../../sql/tree.js";

/** A plan with something in it that the planner does not know how to read. */
export class UnreadablePlan extends Error {}

/** The columns that an expression can refer to: by their place in the operator's input, or by the operator that made them. */
export interface Scope {
  readonly columns: readonly ColumnRef[];
  readonly byOperator: ReadonlyMap<unknown, readonly ColumnRef[]>;
}

const COMPARISONS: Readonly<Record<string, Comparison>> = {
  COMPARE_EQUAL: "=",
  COMPARE_NOTEQUAL: "<>",
  COMPARE_LESSTHAN: "<",
  COMPARE_LESSTHANOREQUALTO: "<=",
  COMPARE_GREATERTHAN: ">",
  COMPARE_GREATERTHANOREQUALTO: ">=",
  COMPARE_DISTINCT_FROM: "is distinct from",
  COMPARE_NOT_DISTINCT_FROM: "is not distinct from",
};

export function readExpr(node: Node, scope: Scope): Expr {
  const type = readType(nodeAt(node, "return_type"));
  const child = (member: string, of = node) => readExpr(nodeAt(of, member), scope);
  const children = () => nodesAt(node, "children").map((each) => readExpr(each, scope));
  switch (node.expression_class) {
    case "BOUND_REF":
      return checked(scope.columns[Number(node.index)], type);
    case "BOUND_COLUMN_REF": {
      const binding = nodeAt(node, "binding");
      return checked(scope.byOperator.get(binding.table_index)?.[Number(binding.column_index)], type);
    }
    case "BOUND_CONSTANT":
      return readValue(nodeAt(node, "value"));
    case "BOUND_COMPARISON":
      return readComparison(String(node.type), child("left"), child("right"));
    case "BOUND_BETWEEN":
      return connect("and", [
        compare(node.lower_inclusive ? ">=" : ">", child("input"), child("lower")),
        compare(node.upper_inclusive ? "<=" : "<", child("input"), child("upper")),
      ]);
    case "BOUND_CONJUNCTION":
      return node.type === "CONJUNCTION_AND" ? connect("and", children().flatMap(conjunctsOf)) : anyOf(children());
    case "BOUND_OPERATOR":
      return readOperator(String(node.type), type, children());
    case "BOUND_CAST": {
      const args = [child("child")] as const;
      if (type === OTHER_TYPE) return { kind: "opaque", type, name: "cast", args };
      return node.try_cast ? { kind: "call", type, name: "try_cast", args } : { kind: "cast", type, args };
    }
    case "BOUND_CASE": {
      const checks = nodesAt(node, "case_checks").flatMap((check) => [
        child("when_expr", check),
        child("then_expr", check),
      ]);
      return { kind: "case", type, args: [...checks, child("else_expr")] };
    }
    case "BOUND_FUNCTION":
      return readFunction(String(node.name), type, children());
    default:
      return {
        kind: "opaque",
        type,
        name: String(node.name ?? node.type).toLowerCase(),
        args: expressionsUnder(node).map((each) => readExpr(each, scope)),
      };
  }
}

export function readComparison(kind: string, left: Expr, right: Expr): Expr {
  const op = COMPARISONS[kind];
  if (!op) throw new UnreadablePlan(`the comparison ${kind}`);
  return compare(op, left, right);
}

function checked(column: ColumnRef | undefined, type: SqlType): ColumnRef {
  const agrees = column && (column.type === type || type === OTHER_TYPE || column.type === OTHER_TYPE);
  if (!agrees) throw new UnreadablePlan("a reference to a column that is not there");
  return column;
}

export function expressionsUnder(node: Node): Node[] {
  return childrenOf(node).flatMap((child) => (child.expression_class ? [child] : expressionsUnder(child)));
}

function readOperator(kind: string, type: SqlType, args: readonly Expr[]): Expr {
  const [first, ...others] = args;
  if (!first) throw new UnreadablePlan(`the operator ${kind}`);
  switch (kind) {
    case "OPERATOR_NOT":
      return not(first);
    case "OPERATOR_IS_NULL":
      return isNull(first);
    case "OPERATOR_IS_NOT_NULL":
      return not(isNull(first));
    case "COMPARE_IN":
      return { kind: "in", type: "BOOLEAN", args: [first, ...others] };
    case "COMPARE_NOT_IN":
      return not({ kind: "in", type: "BOOLEAN", args: [first, ...others] });
    case "OPERATOR_COALESCE":
      return { kind: "call", type, name: "coalesce", args };
    default:
      return { kind: "opaque", type, name: kind.replace("OPERATOR_", "").toLowerCase(), args };
  }
}

/** A call of a `tagged` macro, which holds its name and its arguments in a list of one struct. */
function taggedMacro(name: string, type: SqlType, [list]: readonly Expr[]): Expr | undefined {
  const argsOf = (expr: Expr | undefined, called: string) =>
    (expr?.kind === "call" || expr?.kind === "opaque") && expr.name === called ? expr.args : [];
  const [struct] = argsOf(argsOf(name === "array_extract" ? list : undefined, "list_transform")[0], "list_value");
  const [tag, ...args] = argsOf(struct, "struct_pack");
  const isMacro = tag?.kind === "constant" && tag.value?.startsWith(TAG);
  return isMacro && tag.value ? { kind: "call", type, name: tag.value.slice(TAG.length), args } : undefined;
}

function readFunction(name: string, type: SqlType, args: readonly Expr[]): Expr {
  const macro = taggedMacro(name, type, args);
  if (macro) return macro;
  const [text, ...constants] = args;
  const values = constants.flatMap((arg) =>
    arg.kind === "constant" && arg.type === "VARCHAR" ? (arg.value ?? []) : [],
  );
  const pattern =
    text?.type === "VARCHAR" && values.length === constants.length ? likePattern(name, values) : undefined;
  if (text && pattern !== undefined) {
    const like: Expr = { kind: "like", type: "BOOLEAN", pattern, args: [text] };
    return name === "!~~" || name === "not_like_escape" ? not(like) : like;
  }
  return { kind: PLAIN_FUNCTIONS.has(name) && type !== OTHER_TYPE ? "call" : "opaque", type, name, args };
}

/** DuckDB turns simple LIKEs into `prefix` and its kin. Sources know them better as LIKE. */
function likePattern(name: string, [text, escapeWith = ""]: readonly string[]): string | undefined {
  if (text === undefined) return undefined;
  const literal = (part: string) => part.replace(/[\\%_]/g, "\\$&");
  if (name === "prefix" || name === "starts_with") return `${literal(text)}%`;
  if (name === "suffix" || name === "ends_with") return `%${literal(text)}`;
  if (name === "contains") return `%${literal(text)}%`;
  if (!["~~", "!~~", "like_escape", "not_like_escape"].includes(name) || Buffer.byteLength(escapeWith) > 1)
    return undefined;

  let pattern = "";
  let quoted = false;
  for (const char of text) {
    if (!quoted && char === escapeWith) quoted = true;
    else [pattern, quoted] = [pattern + (quoted || char === "\\" ? literal(char) : char), false];
  }
  return quoted ? undefined : pattern;
}

/**
 * The functions that the planner may move, or write out again: each is deterministic, and its name and arguments in
 * a plan say all there is to say about it. Any other function keeps its place in the user's own text.
 */
export const PLAIN_FUNCTIONS: ReadonlySet<string> = new Set(
  `+ - * / // % ** ^ & | << >> ~ || ~~ !~~ ~~* !~~* ~~~ ->> ->
   abs sign ceil ceiling floor round trunc sqrt cbrt pow power exp ln log log2 log10 mod least greatest
   isnan isfinite isinf
   lower upper lcase ucase length strlen char_length character_length len concat concat_ws left right substr substring
   trim ltrim rtrim lpad rpad replace reverse repeat translate instr strpos position prefix suffix contains starts_with
   ends_with ascii chr md5 sha1 sha256 hex url_encode url_decode format printf strip_accents string_split str_split split
   like_escape not_like_escape ilike_escape not_ilike_escape
   regexp_matches regexp_full_match regexp_replace regexp_extract regexp_extract_all regexp_split_to_array string_split_regex
   json_extract json_extract_string json_array_length
   list_value list_extract array_extract list_element list_contains array_length range generate_series
   year quarter month week day dayofmonth dayofweek dayofyear isodow isoyear hour minute second millisecond microsecond
   epoch epoch_ms epoch_us date_trunc datetrunc date_diff datediff date_sub strftime last_day make_date monthname dayname
   to_years to_months to_weeks to_days to_hours to_minutes to_seconds to_milliseconds to_microseconds to_timestamp`.split(
    /\s+/,
  ),
);

/** The same for aggregates. */
export const PLAIN_AGGREGATES: ReadonlySet<string> = new Set(
  "count_star count sum min max avg bool_and bool_or".split(" "),
);
