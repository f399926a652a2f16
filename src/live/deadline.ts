import { ErrorCode, RpcError } from "../protocol/errors.js";
import { linkedController } from "../util/abort.js";

const LIMIT_S = 60;

/** Bounds one run of a query that is kept current, since writes or deltas wait for it. */
export async function withDeadline<T>(signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = linkedController(signal);
  const expire = () => controller.abort(new RpcError(ErrorCode.timeLimit, `the query ran for over ${LIMIT_S} s`));
  const timer = setTimeout(expire, LIMIT_S * 1000);
  try {
    return await work(controller.signal);
  } finally {
    clearTimeout(timer);
    controller.detach();
  }
}
