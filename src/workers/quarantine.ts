import { ErrorCode, RpcError } from "../protocol/errors.js";
import { Backoff } from "../util/backoff.js";

/** Each trial that loses its worker is followed by ones this many times smaller. */
const SPLIT = 8;
const MAX_SUSPENSION_MS = 3_600_000;

/**
 * The record of a poll that was running when workers died, since its last answer. Most such polls are not the cause, so
 * one loss means nothing. After two, the poll runs in trials with ever fewer other suspects. If a worker dies while it
 * tries that poll alone, the poll is suspended for a time that doubles.
 */
export class Quarantine {
  /** The most polls in its next trial. Undefined while it needs none. */
  trialSize: number | undefined;
  readonly #suspensions: Backoff;
  #losses = 0;
  #suspendedUntil = 0;
  #cause = "";

  constructor(firstSuspensionMs: number) {
    this.#suspensions = new Backoff(firstSuspensionMs, MAX_SUSPENSION_MS);
  }

  /** `unanswered` counts the polls that were lost together. */
  onLoss(cause: string, unanswered: number, onTrial: boolean): void {
    if (++this.#losses < 2) return;
    this.trialSize = Math.ceil(unanswered / SPLIT);
    if (!onTrial || unanswered > 1) return;
    this.#cause = cause;
    this.#suspendedUntil = performance.now() + this.#suspensions.nextMs();
  }

  throwIfSuspended(): void {
    if (performance.now() >= this.#suspendedUntil) return;
    const problem = `this poll seems to kill its workers (the last one: ${this.#cause})`;
    throw new RpcError(ErrorCode.limit, `${problem}, so it is held back for a while`);
  }
}
