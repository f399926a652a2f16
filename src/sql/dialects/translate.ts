// Text in another dialect becomes our SQL in four steps: `lex` reads its quoting, `mask` hides what node-sql-parser
// would change, `grammar` has that library parse the rest, and `query` and `expression` print the tree.
import { queryErrorAt, RpcError } from "../../protocol/errors.js";
import { findParameters } from "../parameters.js";
import { tokenize } from "../tokens.js";
import { is, nest } from "./items.js";
import { lex } from "./lex.js";
import { translateQuery } from "./query.js";
import { type ForeignDialect, originOf, Source, withoutOrigins } from "./source.js";

/** Lower than for our own SQL, since a translation adds brackets of its own. */
const DEFAULT_DEPTH = 200;

/** Our SQL for `text`, with the same parameters in the same order. Throws an invalid-query error if there is none. */
export function translateDialect(text: string, dialect: ForeignDialect, maxDepth = DEFAULT_DEPTH): string {
  return withoutOrigins(translate(text, dialect, maxDepth));
}

/** Makes an error that points into the translation of `text` point into `text`. Any other is returned as it is. */
export function relocateError(error: unknown, text: string, dialect: ForeignDialect): unknown {
  if (!(error instanceof RpcError) || error.data?.position === undefined) return error;
  const position = originOf(translate(text, dialect), error.data.position);
  // A message that starts with a named parameter has our `$` for the user's `@` or `:`.
  const message = error.message.replace(/ \(line \d+, column \d+\)$/, "").replace(/^\$/, () => text.charAt(position));
  return queryErrorAt(text, position, message, error.data);
}

function translate(text: string, dialect: ForeignDialect, maxDepth = Number.POSITIVE_INFINITY): string {
  const source: Source = new Source(text, dialect, (group) => translateQuery(source, group.items, group, false));
  const whole = { start: 0, end: source.text.length };
  try {
    const { lexemes, namedParameters } = lex(source);
    const items = nest(source, lexemes, maxDepth);
    const first = items.findIndex((item) => !is(item, ";"));
    if (first < 0) throw source.refuse(whole, "the query is empty");
    const statement = items.slice(first, items.findLastIndex((item) => !is(item, ";")) + 1);
    const semicolon = statement.find((item) => is(item, ";"));
    if (semicolon) throw source.refuse(semicolon, "a query is one statement, and a second starts here");
    return keepOrder(translateQuery(source, statement, whole, true), namedParameters);
  } catch (error) {
    throw error instanceof RangeError ? source.refuse(whole, "the query is too long or nested too deeply") : error;
  }
}

/**
 * Named parameters are ordered by first use, and translation moves some: `TOP (:n)` goes to the end. An unused common
 * table that lists them first puts that right.
 */
function keepOrder(sql: string, parameters: readonly string[]): string {
  if (parameters.length < 2) return sql;
  const plain = withoutOrigins(sql);
  const { names } = findParameters(plain, tokenize(plain));
  if (parameters.every((parameter, at) => parameter.slice(1) === names[at]?.slice(1))) return sql;
  const [head = ""] = /^WITH (RECURSIVE )?/.exec(sql) ?? [];
  const table = `"order of parameters" AS (SELECT ${parameters.join(", ")})`;
  return head ? `${head}${table}, ${sql.slice(head.length)}` : `WITH ${table} ${sql}`;
}
