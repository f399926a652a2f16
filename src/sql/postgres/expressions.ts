import type { Span } from "../edits.js";
import type { Token } from "../tokens.js";

export interface Expression extends Span {
  /**
   * An `operator` has its operands in `args`: one, two, or three for BETWEEN and ESCAPE. A `group` is one expression in
   * parentheses. A `cast` may also be a typed literal, such as `DATE '2027-01-02'`. A `call` has a name with no
   * schema and plain arguments, and ends after its FILTER or OVER. A `table` is a call in a FROM clause.
   */
  readonly kind:
    | "string"
    | "number"
    | "parameter"
    | "name"
    | "star"
    | "subquery"
    | "group"
    | "row"
    | "array"
    | "cast"
    | "operator"
    | "call"
    | "table"
    | "other";
  /** An operator in lower case and without NOT, a string's value, or a cast's type without its modifiers. */
  readonly name: string;
  readonly args: readonly Expression[];
  /** Where its operator is, or else its start. */
  readonly at: number;
  /** Identifies the SELECT that holds the expression. */
  readonly select: number;
  readonly negated?: boolean;
  /** For `x = ANY (…)` and its kin. */
  readonly quantifier?: "any" | "all";
  readonly type?: TypeName;
  /** A call's brackets, with what is in them. */
  readonly brackets?: Span;
  /** The words among a call's arguments, such as the FROM of `substring(s FROM 2)`. */
  readonly keywords?: readonly string[];
  /** The results of a CASE. */
  readonly results?: readonly Expression[];
  /** For a subquery, the select list of each of its branches. */
  readonly branches?: Branches;
}

export type Branches = readonly (readonly Expression[])[];
export type ColumnKey = Readonly<{ key: Expression; items: readonly Expression[] }>;

export interface TypeName extends Span {
  /** The `2` of `varchar(2)`. */
  readonly size: number | undefined;
  /** How many `[]` follow. */
  readonly dimensions: number;
  /** Whether it starts with `pg_catalog`. */
  readonly isQualified: boolean;
}

export interface Expressions {
  /** Each comes after its operands. */
  readonly all: readonly Expression[];
  /** The expressions whose NULL counts as FALSE: a WHERE and its kin, and their operands through AND and OR. */
  readonly conditions: ReadonlySet<Expression>;
  /** The items of select lists and of GROUP BY. */
  readonly items: readonly Expression[];
  /** The items of ORDER BY. */
  readonly sortKeys: ReadonlySet<Expression>;
  /** The items of select lists that have no alias. */
  readonly unnamed: readonly Expression[];
  /** The items of select lists that have one, by that alias in lower case. */
  readonly aliases: ReadonlyMap<string, readonly Expression[]>;
  /** The set operations that match their columns by position. */
  readonly setOperations: readonly Branches[];
  /** The items of a set operation's ORDER BY, which are not computed: each has to spell one of its `items`. */
  readonly columnKeys: readonly ColumnKey[];
  /** Whether a FROM clause has a function or a list of column names. */
  readonly namesColumns: boolean;
}

/** The expression inside any parentheses. */
export function ungrouped(expression: Expression): Expression {
  let inner = expression;
  while (inner.kind === "group") inner = inner.args[0] as Expression;
  return inner;
}

/** Whether a select item is `*` or `COLUMNS(…)`. */
export const isSeveral = ({ kind, name }: Expression) => kind === "star" || name === "columns";

/** A word or a quoted name, in lower case. */
export function nameOf(token: Token | undefined): string | undefined {
  if (token?.kind === "name") return token.text.slice(1, -1).toLowerCase();
  return token?.kind === "word" ? token.text.toLowerCase() : undefined;
}
