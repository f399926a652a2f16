import type { SqlType } from "../../protocol/sql-types.js";
import type { Part, Span } from "../edits.js";
import type { Token } from "../tokens.js";
import type { Expression } from "./expressions.js";

/** SQL made of new text and of spans of the user's. */
export type Sql = readonly Part[];

/** The SQL that has the expression's meaning in PostgreSQL, or undefined if it can stay as it is. */
export type Rule = (expression: Expression, context: Context) => Sql | undefined;

export interface Context {
  /** Whether the SQL is only bound, to learn its operands' types. It then has to bind whatever those are. */
  readonly isDraft: boolean;
  /** Whether the SQL was made from another language, and so already says what its functions and operators do. */
  readonly isTranslated: boolean;
  readonly tokens: readonly Token[];
  textOf(span: Span): string;
  /** The expression that it is an operand of. */
  parentOf(expression: Expression): Expression | undefined;
  /** The select items that a name may stand for, or that a subquery gives. */
  definitionsOf(expression: Expression): readonly Expression[];
  /** For each call that is a macro so far, how many tokens that adds by copying its arguments. */
  readonly growth: Readonly<{ start: number; tokens: number }>[];
  /** Whether the query may group by the expression, so that its operands are out of reach. */
  mayBeGroupKey(expression: Expression): boolean;
  /** Whether NULL and FALSE mean the same where the expression stands. */
  isCondition(expression: Expression): boolean;
  /** The operand's type, where its spelling tells it or the binder has. */
  typeOf(operand: Expression): SqlType | undefined;
  /** Whether the operand has one of the types. If that is not yet known, the binder is asked. False in translated SQL. */
  is(operand: Expression, ...types: SqlType[]): boolean;
  /** The same for any expression of the query, which the rules may not have come to yet. */
  isDeferred(expression: Expression, ...types: SqlType[]): boolean;
  /** Whether the query can have decimals at all, or decimals with many places. */
  mayHave(what: "DECIMAL" | "NUMERIC"): boolean;
  /** The operand's type, in any language. If that is not yet known, the binder is asked. */
  resolveType(operand: Expression): SqlType | undefined;
  /** The type that a string is converted to where it stands. If that is not yet known, the binder is asked. */
  targetOf(string: Expression): SqlType | undefined;
  /** Tells the rules for the expressions around it what type a rewrite has. */
  setType(expression: Expression, type: SqlType): void;
  /** Replaces a part of the expression, and leaves the rest in place. */
  replace(span: Span, sql: Sql): void;
  refuse(expression: Expression, message: string): Error;
}

/** A string in it is SQL, so users' text has to be quoted. */
export function sql(texts: TemplateStringsArray, ...values: readonly (Part | Sql)[]): Sql {
  return texts.flatMap((text, at) => [text, values[at] ?? []].flat());
}

export function join(items: readonly (Part | Sql)[], separator: string): Sql {
  return items.flatMap((item, at) => (at === 0 ? [item] : [separator, item]).flat());
}

/** Replaces each operand for which `rewrite` gives SQL. A draft keeps them all, but still asks for their types. */
export function replaceEach(operands: readonly Expression[], context: Context, rewrite: Rule): void {
  for (const operand of operands) {
    const rewritten = rewrite(operand, context);
    if (rewritten && !context.isDraft) context.replace(operand, rewritten);
  }
}

export function negate(condition: Sql, negated: boolean | undefined): Sql {
  return negated ? sql`(NOT ${condition})` : condition;
}
