import { destination, pino, stdTimeFunctions } from "pino";
import { type Log, stackOf } from "../service/log.js";
import type { LogLevel } from "./config/settings.js";

/** JSON lines on standard error. */
export function createLog(level: LogLevel): Log {
  const options = { level, base: null, timestamp: stdTimeFunctions.isoTime, formatters: { level: named } };
  return pino(options, destination({ dest: 2, sync: true }));
}

const named = (level: string) => ({ level });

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
