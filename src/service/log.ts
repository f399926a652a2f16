import type { Logger } from "pino";
import { withoutWorkPaths } from "../duckdb/error.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import type { Warn } from "../util/warn.js";

/** Never give it a request's text or parameters, which may hold passwords. */
export type Log = Pick<Logger, "debug" | "info" | "warn" | "error" | "child" | "level">;

export function warnTo(log: Log): Warn {
  return (message, about = {}) => log.warn(about, message);
}

/** Only the stack: the members of a driver's error can hold its settings. */
export const stackOf = (error: unknown) => (error instanceof Error ? error.stack : String(error));

/** The error to tell a client. Anything but an `RpcError` is a fault of the server, and is logged as one. */
export function errorForClient(error: unknown, log: Log): RpcError {
  if (error instanceof RpcError) return error;
  log.error({ stack: stackOf(error) }, "internal error");
  return new RpcError(ErrorCode.internal, `internal error: ${withoutWorkPaths(messageOf(error))}`);
}
