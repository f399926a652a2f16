import { destination, pino, stdTimeFunctions } from "pino";
import { withoutWorkPaths } from "../duckdb/work-paths.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import type { Warn } from "../util/warn.js";
import type { LogLevel } from "./config/settings.js";

export type Log = Pick<ReturnType<typeof createLog>, "debug" | "info" | "warn" | "error" | "child" | "level">;

/** JSON lines on standard error. Never give it a request's text or parameters, which may hold passwords. */
export function createLog(level: LogLevel) {
  const options = { level, base: null, timestamp: stdTimeFunctions.isoTime, formatters: { level: named } };
  return pino(options, destination({ dest: 2, sync: true }));
}

const named = (level: string) => ({ level });

export function warnTo(log: Log): Warn {
  return (message, about = {}) => log.warn(about, message);
}

/** For a process that is ours alone: Node's own warnings and its report of a crash become lines of the log. */
export function logProcessEvents(log: Log): void {
  if (log.level === "silent") return;
  // Node prints warnings from a listener of its own, which it leaves out when told to be silent.
  if (process.listenerCount("warning") > 0) {
    process.removeAllListeners("warning");
    process.on("warning", ({ name, message }) => log.warn({ warning: name }, message));
  }
  process.on("uncaughtException", (error) => {
    log.error({ stack: stackOf(error) }, "crashed");
    process.exit(1);
  });
}

/** Only the stack: the members of a driver's error can hold its settings. */
const stackOf = (error: unknown) => (error instanceof Error ? error.stack : String(error));

/** The error to tell a client. Anything but an `RpcError` is a fault of the server, and is logged as one. */
export function errorForClient(error: unknown, log: Log): RpcError {
  if (error instanceof RpcError) return error;
  log.error({ stack: stackOf(error) }, "internal error");
  return new RpcError(ErrorCode.internal, `internal error: ${withoutWorkPaths(messageOf(error))}`);
}
