import { DuckDbError } from "../../duckdb/error.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { NUMERIC_SCALE } from "../../protocol/sql-types.js";
import { workFolderError } from "../disk-budget.js";

const MISFIT = /Error when converting column "\d+:(.*?)"\. (?:Could not convert string "([\s\S]*?)" to '(.*?)'|(.*))/;

/** DuckDB's own words show the operands without their points. */
const DECIMAL_OVERFLOW = /^Overflow in \w+ of DECIMAL\(38\)/;
const TOO_MANY_DIGITS =
  `overflow: a decimal result has more than 38 digits. A numeric with no declared size has ${38 - NUMERIC_SCALE} digits ` +
  "before the point; cast an operand to DOUBLE or to a DECIMAL with fewer places, or lower the connector's numericScale";

/** What a client is told of a statement that failed while it ran. Other errors pass through. */
export function runError(error: unknown): unknown {
  if (!(error instanceof DuckDbError)) return error;
  const [, label, value, type, otherwise] = MISFIT.exec(error.message) ?? [];
  if (label !== undefined) {
    const cause = otherwise ?? `the value "${value?.slice(0, 200)}" does not fit its type, ${type}`;
    return new RpcError(ErrorCode.connector, `${label}: ${cause}`, { connector: label.split(/[.:]/)[0] ?? label });
  }
  const diskFull = error.type === "IO" && workFolderError(error, error.message);
  if (diskFull) return diskFull;
  const [summary = ""] = error.message.split(/\n\s*\n/);
  if (error.type === "Out of Memory" && error.message.includes("max_temp_directory_size")) {
    return new RpcError(
      ErrorCode.limit,
      `the query needs more than the engine's disk-limit: ${summary.split("\n")[0]}`,
    );
  }
  if (error.type === "Out of Memory") {
    return new RpcError(ErrorCode.limit, `the query needs more than the engine's memory-limit: ${summary}`);
  }
  if (DECIMAL_OVERFLOW.test(summary)) return new RpcError(ErrorCode.invalidQuery, TOO_MANY_DIGITS);
  if (error.type === "IO" || error.type === "Permission") return new RpcError(ErrorCode.connector, summary);
  if (/^(INTERNAL|FATAL|Connection)$/i.test(error.type)) return new RpcError(ErrorCode.internal, summary);
  return new RpcError(ErrorCode.invalidQuery, summary.replace(/ when casting from source column c\d+$/, ""));
}
