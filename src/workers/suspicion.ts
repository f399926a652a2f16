import { ErrorCode, RpcError } from "../protocol/errors.js";

/** Each trial that loses its worker is followed by ones this much smaller. */
const SPLIT = 8;
const MAX_BAN_MS = 3_600_000;

/**
 * What is held against a poll that was running when workers died, since its last answer. Most such polls are bystanders,
 * so one loss means nothing. After two it runs on trial, with ever fewer suspects beside it. If it loses a worker alone,
 * it is banned for a time that doubles.
 */
export class Quarantine {
  /** The most polls in its next trial. Undefined while it needs none. */
  company: number | undefined;
  #losses = 0;
  #bans = 0;
  #bannedUntil = 0;
  #cause = "";

  /** `among` counts the unanswered polls of its task. */
  lost(cause: string, among: number, onTrial: boolean, firstBanMs: number): void {
    if (++this.#losses < 2) return;
    this.company = Math.ceil(among / SPLIT);
    if (!onTrial || among > 1) return;
    this.#cause = cause;
    this.#bannedUntil = performance.now() + Math.min(firstBanMs * 2 ** this.#bans++, MAX_BAN_MS);
  }

  throwIfBanned(): void {
    if (performance.now() >= this.#bannedUntil) return;
    const problem = `this poll seems to kill its workers (the last one: ${this.#cause})`;
    throw new RpcError(ErrorCode.limit, `${problem}, so it is held back for a while`);
  }
}
