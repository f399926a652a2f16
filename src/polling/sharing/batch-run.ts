import { endsWithin } from "../../connectors/database/driver.js";
import type { Changes } from "../../engine/statement.js";
import { messageOf } from "../../protocol/errors.js";
import { limitQueryTime } from "../../protocol/time-limit.js";
import type { Answer } from "../baselines/small-result.js";
import { type BatchStatement, CommonFailure, NotWorthwhile } from "./batch-statement.js";
import { Effort, Request, stillOpen } from "./requests.js";

/** A question's watch, as its cohort sees it. */
export interface Member {
  /** The values that vary within its cohort. */
  texts: readonly string[];
  /** The sources' version from before its baseline was read. */
  readonly version: string | undefined;
  /** Its last poll alone failed or was slow, so it is kept from the others. */
  troubled: boolean;
  /** What comes of its poll. It never throws. */
  accept(verdict: Verdict, signal: AbortSignal): Changes | Promise<Changes>;
}

export type Verdict =
  | Readonly<{ kind: "unchanged" }>
  | Readonly<{ kind: "answer"; answer: Answer; version: string | undefined }>
  /** It has to run by itself. One that may have spoilt a statement says what came of that. */
  | Readonly<{ kind: "alone"; large?: boolean; suspect?: { succeeded(): void; failed(error: unknown): void } }>;

export class MemberRequest extends Request<Changes> {
  readonly member: Member;
  readonly #signal: AbortSignal;

  constructor(member: Member, signal: AbortSignal) {
    super(signal);
    this.member = member;
    this.#signal = signal;
  }

  decide(verdict: Verdict): void {
    if (this.open) this.answer(this.member.accept(verdict, this.#signal));
  }
}

const MIN_TIMEOUT_MS = 2000;
const TIMEOUT_MS_PER_MEMBER = 0.1;
/** A source may fail once by chance, but this often in a row it is the statement. */
const MAX_FAULTS = 3;
const REST_MS = 60_000;

/** What a cohort has learnt of its statement: how long it takes, and when it is worth running. */
export class Pace {
  #least = 1;
  #usualMs = 0;
  #faults = 0;
  #restingUntil: number | undefined;

  isWorthwhile(members: number): boolean {
    if (this.#restingUntil !== undefined && performance.now() >= this.#restingUntil) this.#restingUntil = undefined;
    return members >= this.#least && this.#restingUntil === undefined;
  }

  /** How long a statement for this many may take before it is suspected of waiting for a few of them. */
  patienceMs(members: number): number {
    return Math.max(MIN_TIMEOUT_MS + members * TIMEOUT_MS_PER_MEMBER, 4 * this.#usualMs);
  }

  took(ms: number): void {
    this.#usualMs = Math.max(ms, 0.9 * this.#usualMs);
    this.#faults = 0;
  }

  /** Fewer members than this are cheaper to run each by itself. */
  needs(least: number): void {
    this.#least = Math.max(this.#least, least);
  }

  /** After it failed for polls that succeed alone: whether it is now left off for a while. */
  giveUp(): boolean {
    if (++this.#faults < MAX_FAULTS) return false;
    this.#restingUntil = performance.now() + REST_MS;
    return true;
  }
}

/** A statement that fails or drags is run again in this many parts, until the polls that cause it are alone. */
const PARTS = 8;
/** When this many fail alone in the same words and nothing has succeeded, the cause is not in their values. */
const FAILURES_ALIKE = 32;
const UNCHANGED: Verdict = { kind: "unchanged" };
const ALONE: Verdict = { kind: "alone" };

type Requests = readonly MemberRequest[];

/** Answers polls that were asked for together with one statement, and finds those that spoil it for the rest. */
export class Round {
  readonly #requests: Requests;
  readonly #statement: BatchStatement;
  readonly #pace: Pace;
  readonly #failures = new Map<string, Member[]>();
  /** The parts that drag, and are split once anything succeeds. Until then the source may be slow for all. */
  readonly #dragging: (() => void)[] = [];
  #version: string | undefined;
  #anySucceeded = false;
  #statementSucceeded = false;

  constructor(requests: Requests, statement: BatchStatement, pace: Pace) {
    this.#requests = requests;
    this.#statement = statement;
    this.#pace = pace;
  }

  /** Resolves when it has ended or begun to drag. It never rejects. */
  async run(): Promise<void> {
    const effort = new Effort(this.#requests);
    const { signal } = effort.controller;
    const stopTimer = limitQueryTime(effort.controller, this.#statement.maxSeconds);
    signal.addEventListener("abort", () => {
      stopTimer();
      for (const request of this.#requests) request.fail(signal.reason);
    });
    const version = await this.#statement.version(signal).catch(() => undefined);
    this.#version = version;
    for (const request of this.#requests) if (version && request.member.version === version) request.decide(UNCHANGED);
    const rest = stillOpen(this.#requests);
    if (this.#pace.isWorthwhile(rest.length)) await this.#attempt(rest, effort, true);
    else for (const request of rest) request.decide(ALONE);
  }

  /** One that drags goes on beside its parts, and whichever is first answers. The `first` parts are split as a probe. */
  async #attempt(requests: Requests, whole: Effort, first: boolean): Promise<void> {
    const effort = new Effort(requests, whole);
    let splitting: Promise<void> | undefined;
    const split = (failed: boolean) => {
      splitting ??= this.#split(stillOpen(requests), effort, first, failed);
      return splitting;
    };
    const running = this.#answer(requests, effort.controller.signal).catch(() => split(true));
    if (await endsWithin(running, this.#pace.patienceMs(requests.length))) return;
    if (first || this.#anySucceeded) void split(false);
    else this.#dragging.push(() => split(false));
  }

  async #answer(requests: Requests, signal: AbortSignal): Promise<void> {
    const started = performance.now();
    try {
      const answers = await this.#statement.run(
        requests.map(({ member }) => member.texts),
        signal,
      );
      this.#pace.took(performance.now() - started);
      const version = this.#version;
      for (const [at, request] of requests.entries()) {
        const answer = answers[at];
        request.decide(answer === undefined ? { kind: "alone", large: true } : { kind: "answer", answer, version });
      }
      this.#statementSucceeded = true;
      this.#succeed();
    } catch (error) {
      if (error instanceof CommonFailure) for (const request of requests) request.fail(error.cause);
      else if (error instanceof NotWorthwhile) {
        this.#pace.needs(error.least);
        for (const request of requests) request.decide(ALONE);
      } else throw error;
    }
  }

  /** After a failure the parts run in turn, so that a source that fails for all is given up on early. */
  async #split(requests: Requests, whole: Effort, first: boolean, failed: boolean): Promise<void> {
    if (requests.length <= PARTS) {
      const outcomes = Promise.all(requests.map((request) => this.#sendOff(request)));
      if (!(await endsWithin(outcomes, this.#pace.patienceMs(1))) || !failed || requests.length === 0) return;
      // Together they fail and apart they do not: the statement itself may be at fault.
      if ((await outcomes).includes(false) || this.#statementSucceeded || !this.#pace.giveUp()) return;
      for (const request of this.#requests) request.decide(ALONE);
      return;
    }
    const size = Math.ceil(requests.length / PARTS);
    for (let start = 0; start < requests.length; start += size) {
      const part = stillOpen(requests.slice(start, start + size));
      const attempt = part.length > 0 && this.#attempt(part, whole, first && start === 0);
      if (failed) await attempt;
    }
  }

  /** Has it poll by itself, and says whether that succeeded. */
  #sendOff(request: MemberRequest): Promise<boolean> {
    return new Promise((resolve) => {
      const succeeded = () => {
        this.#succeed();
        resolve(true);
      };
      const failed = (error: unknown) => {
        this.#fail(request.member, error);
        resolve(false);
      };
      request.decide({ kind: "alone", suspect: { succeeded, failed } });
    });
  }

  #succeed(): void {
    this.#anySucceeded = true;
    for (const split of this.#dragging.splice(0)) split();
  }

  #fail(member: Member, error: unknown): void {
    const alike = this.#failures.get(messageOf(error)) ?? [];
    this.#failures.set(messageOf(error), alike);
    if (alike.push(member) < FAILURES_ALIKE || this.#anySucceeded) return;
    for (const each of alike) each.troubled = false;
    for (const request of this.#requests) request.fail(error);
  }
}
