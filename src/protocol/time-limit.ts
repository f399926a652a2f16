import { linkedController } from "../util/abort.js";
import type { Clock } from "../util/clock.js";
import { ErrorCode, RpcError } from "./errors.js";

/** Runs `work` with a signal that aborts with `parent`, and with a time-limit error after `seconds`. */
export async function withTimeLimit<T>(
  clock: Clock,
  seconds: number | undefined,
  parent: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
  problem?: string,
): Promise<T> {
  if (seconds === undefined) return work(parent);
  const controller = linkedController(parent);
  const cancel = clock.after(seconds * 1000, () =>
    controller.abort(new RpcError(ErrorCode.timeLimit, problem ?? `the time limit of ${seconds} s ran out`)),
  );
  try {
    return await work(controller.signal);
  } finally {
    cancel();
    controller.detach();
  }
}

/** Aborts `controller` once the server's own time limit runs out; 0 is none. Returns the function that cancels the timer. */
export function limitQueryTime(controller: AbortController, seconds: number): () => void {
  if (seconds === 0) return () => {};
  const timer = setTimeout(() => {
    const problem = `the server's time limit of ${seconds} s ran out (max-query-time)`;
    controller.abort(new RpcError(ErrorCode.timeLimit, problem));
  }, seconds * 1000).unref();
  return () => clearTimeout(timer);
}
