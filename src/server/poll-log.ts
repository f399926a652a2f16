import type { Recipient } from "../feed/delta.js";
import type { RpcError } from "../protocol/errors.js";
import { errorForClient, type Log } from "./log.js";

/** A recipient whose failures have been made fit for a client. */
export interface ClientRecipient extends Omit<Recipient, "failed"> {
  failed(time: Date, error: RpcError, signal: AbortSignal): Promise<void>;
}

/** Tells the operator of failed and skipped polls, without a line for each when they go on for days. */
export function logged(recipient: ClientRecipient, log: Log): Recipient {
  let lastFailure: string | undefined;
  let skipped = 0;
  return {
    ready: (time, signal) => recipient.ready(time, signal),
    deliver(delta, signal) {
      const delivered = recipient.deliver(delta, signal);
      if (lastFailure === undefined) return delivered;
      return delivered.then(() => {
        lastFailure = undefined;
      });
    },
    failed(time, cause, signal) {
      const error = errorForClient(cause, log);
      if (error.message !== lastFailure) log.warn({ code: error.code }, `a poll failed: ${error.message}`);
      lastFailure = error.message;
      return recipient.failed(time, error, signal);
    },
    skipped(time) {
      const isPowerOfTen = /^10*$/.test(String(++skipped));
      if (isPowerOfTen) log.warn({ skipped }, "a poll was skipped: the one before it is still running or being sent");
      recipient.skipped(time);
    },
  };
}
