import { setTimeout as sleep } from "node:timers/promises";
import { endsWithin } from "../../connectors/database/driver.js";
import type { Changes } from "../../engine/statement.js";
import { Semaphore } from "../../util/semaphore.js";
import type { BatchStatement } from "./batch-statement.js";
import { type Member, MemberRequest } from "./member.js";
import { Pace } from "./pace.js";
import { gather, stillOpen } from "./requests.js";
import { Round } from "./round.js";

const MAX_MEMBERS = 100_000;
const QUIET_MS = 3;
/** Between statements, so that polls that trickle in, as while they are being registered, do not each get one. */
const MAX_PAUSE_MS = 80;
const PAUSE_MS_PER_MEMBER = 0.1;
const ROUNDS_AT_ONCE = 2;
const TROUBLED_AT_ONCE = 4;

/** The questions that differ only in values that one statement can take. It gathers their polls into rounds. */
export class Cohort {
  readonly key: string;
  readonly pace = new Pace();
  size = 0;
  readonly #statement: BatchStatement;
  readonly #aside = new Semaphore(TROUBLED_AT_ONCE);
  readonly #waiting: MemberRequest[] = [];
  #gathering = false;
  #rounds = 0;
  #lastStart = Number.NEGATIVE_INFINITY;

  constructor(key: string, statement: BatchStatement) {
    this.key = key;
    this.#statement = statement;
  }

  get batches(): boolean {
    return this.size > 1 && this.pace.isWorthwhile(this.size);
  }

  ask(member: Member, signal: AbortSignal): Promise<Changes> {
    const request = new MemberRequest(member, signal);
    this.#waiting.push(request);
    if (!this.#gathering) void this.#startRound();
    return request.outcome;
  }

  /** Runs the poll of a troubled member. They take turns, so that many of them do not crowd out the rest. */
  async aside<T>(poll: () => Promise<T>, signal: AbortSignal): Promise<T> {
    const started = await this.#aside.use(async () => {
      const outcome = poll();
      await endsWithin(outcome, this.pace.patienceMs(1));
      return { outcome };
    }, signal);
    return started.outcome;
  }

  async #startRound(): Promise<void> {
    if (this.#gathering || this.#rounds >= ROUNDS_AT_ONCE || this.#waiting.length === 0) return;
    this.#gathering = true;
    const pause = this.#lastStart + Math.min(MAX_PAUSE_MS, this.size * PAUSE_MS_PER_MEMBER) - performance.now();
    if (pause >= 1) await sleep(pause);
    await gather(() => this.size - this.#waiting.length, QUIET_MS);
    this.#lastStart = performance.now();
    const requests = stillOpen(this.#waiting.splice(0, MAX_MEMBERS));
    this.#gathering = false;
    this.#rounds++;
    void this.#startRound();
    if (requests.length > 0)
      await endsWithin(new Round(requests, this.#statement, this.pace).run(), this.pace.patienceMs(requests.length));
    this.#rounds--;
    void this.#startRound();
  }
}
