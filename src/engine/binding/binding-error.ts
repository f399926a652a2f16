import type { DuckDbError } from "../../duckdb/error.js";
import { MACRO_NAME, macroNamed } from "../../duckdb/macros/functions/index.js";
import { createMacro } from "../../duckdb/macros/index.js";
import { ErrorCode, queryErrorAt, RpcError } from "../../protocol/errors.js";
import type { EditedText } from "../../sql/edits.js";
import { nearest } from "../../util/nearest.js";
import type { FoundTable } from "../catalog/catalog.js";
import { withoutPlaceholders } from "./bound-query.js";

const MISSING_COLUMN = /Referenced column "?(.+?)"? (?:not found|was not found)|does not have a column named "(.+?)"/;

/**
 * The calls in `sql` whose macros may have given the error that a function has no form for its arguments. Its position
 * is then one in a macro's definition, and says nothing of the query.
 */
function suspectCalls({ details }: DuckDbError, sql: string): { name: string; index: number }[] {
  const isAtPosition = (text: string) =>
    Buffer.from(text).subarray(Number(details.position)).toString().startsWith(String(details.name));
  return [...sql.matchAll(MACRO_NAME)].flatMap(({ 1: key = "", 2: shape = "", index }) => {
    const macro = macroNamed(key, shape);
    const [name] = key.split("/");
    return name && macro && isAtPosition(createMacro(macro)) ? [{ name, index }] : [];
  });
}

/** Says what DuckDB's binder found wrong in terms of the text that the user wrote. */
export function bindingError(
  error: DuckDbError,
  text: string,
  edited: EditedText,
  tables: readonly FoundTable[],
): RpcError {
  const { position, candidates = "", error_subtype: subtype } = error.details;
  const missing = MISSING_COLUMN.exec(error.message);
  const column = missing?.[1] ?? missing?.[2];
  const offered = candidates.split(",").filter((candidate) => candidate !== "");

  let message = withoutPlaceholders(error.message).split(/\n+\s*(?:Candidate|Did you mean|Possible)/)[0] ?? "";
  let suggestion = subtype === "MISSING_ENTRY" ? offered[0] : undefined;
  if (column !== undefined) {
    const numbered = tables.flatMap(({ table, columnNames }) =>
      table.columns.flatMap(({ name }, at) =>
        name.toLowerCase() === column.toLowerCase() && columnNames[at] !== name
          ? [`${columnNames[at]} for "${name}"`]
          : [],
      ),
    );
    const others = [
      ...offered.map((name) => name.split(".").at(-1) ?? name),
      ...tables.flatMap((table) => table.columnNames),
    ].filter((name) => name.toLowerCase() !== column.toLowerCase());
    message =
      numbered.length > 0
        ? `the column name ${column} is ambiguous; write ${numbered.join(" or ")}`
        : `unknown column ${column}`;
    if (numbered.length === 0) suggestion = nearest(column, others);
  }
  if (suggestion) message = `${message.replace(/!$/, "")}; did you mean ${suggestion}?`;

  const data = suggestion ? { suggestion } : {};
  if (position === undefined) return new RpcError(ErrorCode.invalidQuery, message, data);
  const at = edited.originalOfByte(Number(position));
  const calls = subtype === "NO_MATCHING_FUNCTION" ? suspectCalls(error, edited.text) : [];
  if (calls[0]) {
    const names = [...new Set(calls.map(({ name }) => `${name}()`))].join(" or ");
    const cause = `an argument of ${names} has a type that it does not take; add a cast`;
    return queryErrorAt(text, edited.originalOffset(calls[0].index), cause, data);
  }
  const window = /^(tumble|hop)\b/i.exec(text.slice(at))?.[0];
  if (window && subtype === "NO_MATCHING_FUNCTION") {
    message = `the time in ${window.toUpperCase()} has to be a TIMESTAMP; epoch_ms(n) makes one of milliseconds`;
  }
  return queryErrorAt(text, at, message, data);
}
