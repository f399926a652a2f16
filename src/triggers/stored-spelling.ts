import type { ResultColumn } from "../engine/statement.js";
import { decimalShape, integerRange, isFloat, type SqlType } from "../protocol/sql-types.js";
import type { QueryText } from "../protocol/types.js";
import { tokenize } from "../sql/tokens.js";

const isNumber = (type: SqlType) => Boolean(decimalShape(type) ?? integerRange(type) ?? isFloat(type));

/**
 * A baseline is compared as text, so a number whose expression has another type since the trigger was stored would be
 * reported as changed, `1.500` to `1.5`. This query writes each number as its `stored` type does, if that type holds it
 * exactly. Undefined if no type differs, or if the query is not in our SQL.
 */
export function withStoredSpelling(
  { query, language, dialect = "postgres" }: QueryText,
  columns: readonly ResultColumn[],
  stored: readonly ResultColumn[],
): string | undefined {
  if (language !== "sql" || dialect !== "postgres") return undefined;
  const names = columns.map((_, at) => `c${at}`);
  const values = columns.map(({ sqlType }, at) => spelled(`c${at}`, sqlType, stored[at]?.sqlType ?? sqlType));
  if (values.every((value, at) => value === names[at])) return undefined;
  const tokens = tokenize(query).filter(({ text }) => text !== ";");
  const select = query.slice(tokens[0]?.start, tokens.at(-1)?.end);
  return `SELECT ${values.join(", ")} FROM (${select}) AS result(${names.join(", ")})`;
}

/** A decimal goes out as a string, and an integer as a bare number. */
function spelled(value: string, type: SqlType, stored: SqlType): string {
  const form = decimalShape(stored) ? "VARCHAR" : integerRange(stored) && isFloat(type) && "JSON";
  if (type === stored || !form || !isNumber(type)) return value;
  const old = `TRY_CAST(${value} AS ${stored})`;
  // The text is compared, since a cast between a decimal and a float can be off in its last digit.
  const isExact = `TRY_CAST(CAST(${old} AS VARCHAR) AS ${type}) = ${value}`;
  return `CASE WHEN ${isExact} THEN CAST(${old} AS ${form}) ELSE CAST(${value} AS ${form}) END`;
}
