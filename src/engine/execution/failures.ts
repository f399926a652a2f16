import { setTimeout as sleep } from "node:timers/promises";
import { isSnapshotConflict } from "../../connectors/contract.js";
import { DuckDbError } from "../../duckdb/error.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { NUMERIC_SCALE } from "../../protocol/sql-types.js";
import { countConflict } from "../connectors/opening.js";
import { workFolderError } from "../disk-budget.js";

const CONVERSION_ERROR =
  /Error when converting column "\d+:(.*?)"\. (?:Could not convert string "([\s\S]*?)" to '(.*?)'|(.*))/;

/** DuckDB's own words show the operands without their points. */
const DECIMAL_OVERFLOW = /^Overflow in \w+ of DECIMAL\(38\)/;
const TOO_MANY_DIGITS =
  `overflow: a decimal result has more than 38 digits. A numeric with no declared size has ${38 - NUMERIC_SCALE} digits ` +
  "before the point; cast an operand to DOUBLE or to a DECIMAL with fewer places, or lower the connector's numericScale";

/** What a client is told of a statement that failed while it ran. Other errors pass through. */
export function runError(error: unknown): unknown {
  if (!(error instanceof DuckDbError)) return error;
  const [, label, value, type, otherwise] = CONVERSION_ERROR.exec(error.message) ?? [];
  if (label !== undefined) {
    const cause = otherwise ?? `the value "${value?.slice(0, 200)}" does not fit its type, ${type}`;
    return new RpcError(ErrorCode.connector, `${label}: ${cause}`, { connector: label.split(/[.:]/)[0] ?? label });
  }
  const diskFull = error.type === "IO" && workFolderError(error, error.message);
  if (diskFull) return diskFull;
  const [summary = ""] = error.message.split(/\n\s*\n/);
  if (error.type === "Out of Memory") {
    const isDisk = error.message.includes("max_temp_directory_size");
    const limit = isDisk ? `disk-limit: ${summary.split("\n")[0]}` : `memory-limit: ${summary}`;
    return new RpcError(ErrorCode.limit, `the query needs more than the engine's ${limit}`);
  }
  if (DECIMAL_OVERFLOW.test(summary)) return new RpcError(ErrorCode.invalidQuery, TOO_MANY_DIGITS);
  if (error.type === "IO" || error.type === "Permission") return new RpcError(ErrorCode.connector, summary);
  if (/^(INTERNAL|FATAL|Connection)$/i.test(error.type)) return new RpcError(ErrorCode.internal, summary);
  return new RpcError(ErrorCode.invalidQuery, summary.replace(/ when casting from source column c\d+$/, ""));
}

/** How often a query is run before it gives up on a table or a file that keeps changing under it. */
const MAX_RUNS = 8;
/** Each pause is this much longer than the one before. The first run is repeated at once. */
const PAUSE_STEP_MS = 10;

/** Thrown for a failure that another run may not meet. `cause` is the error to give if there is no other run. */
export class RetryableError extends Error {
  constructor(cause: unknown) {
    super("the run has to be repeated", { cause });
  }
}

function giveUp(error: unknown): never {
  countConflict(error);
  throw error instanceof RetryableError ? error.cause : error;
}

/** Runs `read` again after a snapshot conflict or a `RetryableError`. */
export async function retry<T>(read: () => Promise<T>, signal: AbortSignal): Promise<T> {
  for (let runs = 1; ; runs++) {
    try {
      return await read();
    } catch (error) {
      if (runs === MAX_RUNS || !(error instanceof RetryableError || isSnapshotConflict(error))) giveUp(error);
    }
    if (runs > 1) await sleep((runs - 1) * PAUSE_STEP_MS);
    signal.throwIfAborted();
  }
}

/** As `retry`, for as long as nothing has been yielded. */
export async function* retryUntilFirst<T>(
  read: () => AsyncGenerator<T, void>,
  signal: AbortSignal,
): AsyncGenerator<T, void> {
  const [items, first] = await retry(async () => {
    const items = read();
    return [items, await items.next()] as const;
  }, signal);
  if (first.done) return;
  try {
    yield first.value;
    yield* items;
  } catch (error) {
    giveUp(error);
  } finally {
    await items.return();
  }
}
