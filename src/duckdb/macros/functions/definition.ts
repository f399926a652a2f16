import { RAISED } from "../../error.js";
import { quoteText } from "../../quote.js";

/** A function's body, given the SQL of its arguments. Undefined if it has no form for that many. */
export type Definition = (args: readonly string[]) => string | undefined;

/**
 * Function bodies by PostgreSQL's names. What follows a `/` tells a variant that only some calls take. A body goes by
 * `typeof` and casts, so every branch has to bind for any argument; the optimizer drops the others. Typed overloads
 * cannot do that job: DuckDB does not resolve them for an aggregate, an alias or an outer query's column.
 */
export type Definitions = Readonly<Record<string, Definition>>;

export const sql = String.raw;

/** One form for each number of arguments, told by how many parameters the form declares. */
export function forms(...all: ((...args: string[]) => string)[]): Definition {
  return (args) => all.find((form) => form.length === args.length)?.(...args);
}

export const varchar = (value: string) => `CAST(${value} AS VARCHAR)`;
export const bigint = (value: string) => `CAST(${value} AS BIGINT)`;
export const hasType = (value: string, ...types: string[]) => `typeof(${value}) IN (${types.map(quoteText)})`;

/** The texts of a list, end to end. */
export const joined = (list: string) => `list_aggr(${list} || [''], 'string_agg', '')`;

/** `branches` has a result for each text, or for several with spaces between them. */
export function choose(value: string, branches: Readonly<Record<string, string>>, otherwise = "NULL"): string {
  const cases = Object.entries(branches).map(([texts, result]) => {
    const tests = texts.split(" ").map((text) => `${value} = ${quoteText(text)}`);
    return `WHEN ${tests.join(" OR ")} THEN ${result}`;
  });
  return `CASE ${cases.join(" ")} ELSE ${otherwise} END`;
}

/**
 * Fails with the parts as its message. Unlike `error()` it is not volatile, so a call of constants is still folded, and
 * can be handed to a source. Put it in a CASE: DuckDB computes a part that two calls of `coalesce` share for every row.
 */
export function raise(type: string, ...parts: string[]): string {
  return `CAST(CAST(concat(${[quoteText(RAISED), ...parts]}) AS BOOLEAN) AS ${type})`;
}

/**
 * Computes each value once, for `body` to use freely. A macro's own arguments have to reach a lambda in this way, since
 * they may hold subqueries. A live query that has a lambda is not maintained.
 */
export function bind<Name extends string>(
  values: Readonly<Record<Name, string>>,
  body: (names: Readonly<Record<Name, string>>) => string,
): string {
  const names = Object.keys(values) as Name[];
  const row = `"with ${names.join(" ")}"`;
  const fields = Object.fromEntries(names.map((name) => [name, `struct_extract(${row}, '${name}')`]));
  const packed = names.map((name) => `"${name}" := ${values[name]}`);
  return `list_transform([struct_pack(${packed})], lambda ${row}: ${body(fields as Record<Name, string>)})[1]`;
}
