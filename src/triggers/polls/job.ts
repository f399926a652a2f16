import { type ErrorCode, type ErrorData, RpcError } from "../../protocol/errors.js";
import type { Progress } from "../../store/backlog.js";
import { Superseded, TriggerGone } from "../../store/errors.js";
import type { PollSettings } from "../definition.js";

/** One attempt at a poll of a baseline in the store. It is plain JSON, with no query and nothing secret in it. */
export interface PollJob extends PollSettings {
  readonly number: number;
  readonly id: string;
  /** The job commits only while the store has this epoch. */
  readonly epoch: number;
  /** The time of its delta, in milliseconds since 1970. */
  readonly time: number;
  readonly maxBacklog: number;
  /** The last delta that the server has sent. */
  readonly sent: number;
}

/** The result of a job, as plain JSON. */
export interface PollOutcome {
  /** The last state that the job saw in the store. */
  readonly progress?: Progress | undefined;
  /** The numbers of rows in the delta that it committed, if it did. */
  readonly delta?: Readonly<{ added: number; deleted: number }> | undefined;
  /** The time of its delta, if that is later than the job's. */
  readonly time?: number | undefined;
  readonly failure?: Readonly<{ code: ErrorCode; message: string; data?: ErrorData | undefined }> | undefined;
  /** The query could be bound to its sources. */
  readonly reached: boolean;
  /** The trigger is no longer in the store. */
  readonly gone?: boolean | undefined;
  /** The job's epoch is over. */
  readonly superseded?: boolean | undefined;
  /** Its commit may yet succeed. */
  readonly unsettled?: boolean | undefined;
  /** It was lost with its worker, and has to run again. */
  readonly lost?: boolean | undefined;
}

/** The error that a job ended with, if any. */
export function errorOf({ gone, superseded, failure }: PollOutcome): Error | undefined {
  if (gone) return new TriggerGone();
  if (superseded) return new Superseded();
  return failure && new RpcError(failure.code, failure.message, failure.data);
}
