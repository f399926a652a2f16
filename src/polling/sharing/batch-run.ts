import type { Changes } from "../../engine/statement.js";
import { messageOf } from "../../protocol/errors.js";
import { limitQueryTime } from "../../protocol/time-limit.js";
import { endsWithin } from "../../util/abort.js";
import type { SmallResult } from "../baselines/small-result.js";
import { BatchFailure, type BatchStatement, BatchTooSmall } from "./batch-statement.js";
import { openRequests, PollRequest, SharedWork } from "./requests.js";

/** A watch, as its batch sees it. */
export interface BatchMember {
  /** The values that vary within its batch. */
  texts: readonly string[];
  /** The sources' version from before its baseline was read. */
  readonly version: string | undefined;
  /** Its last unbatched poll failed or was slow, so it is kept out of the batch. */
  quarantined: boolean;
  /** Turns the batch's outcome for this member into its changes. It never throws. */
  accept(outcome: BatchOutcome, signal: AbortSignal): Changes | Promise<Changes>;
}

export type BatchOutcome =
  | Readonly<{ kind: "unchanged" }>
  | Readonly<{ kind: "result"; result: SmallResult; version: string | undefined }>
  /** The member has to poll by itself. If it may have made the batch fail, it reports how that went to `probe`. */
  | Readonly<{ kind: "alone"; large?: boolean; probe?: { succeeded(): void; failed(error: unknown): void } }>;

export class MemberRequest extends PollRequest<Changes> {
  readonly member: BatchMember;
  readonly #signal: AbortSignal;

  constructor(member: BatchMember, signal: AbortSignal) {
    super(signal);
    this.member = member;
    this.#signal = signal;
  }

  settle(outcome: BatchOutcome): void {
    if (this.open) this.answer(this.member.accept(outcome, this.#signal));
  }
}

const MIN_TIMEOUT_MS = 2000;
const TIMEOUT_MS_PER_MEMBER = 0.1;
/** After this many consecutive faults the statement is taken for the cause, and not the source. */
const MAX_FAULTS = 3;
const COOLDOWN_MS = 60_000;

/** A batch's statistics: how long its statement takes, and when it is worth running. */
export class BatchStats {
  #minMembers = 1;
  #typicalMs = 0;
  #faults = 0;
  #disabledUntil: number | undefined;

  isWorthwhile(members: number): boolean {
    if (this.#disabledUntil !== undefined && performance.now() >= this.#disabledUntil) this.#disabledUntil = undefined;
    return members >= this.#minMembers && this.#disabledUntil === undefined;
  }

  /** How long a statement for this many may take before it is suspected of waiting for a few of them. */
  timeoutMs(members: number): number {
    return Math.max(MIN_TIMEOUT_MS + members * TIMEOUT_MS_PER_MEMBER, 4 * this.#typicalMs);
  }

  recordSuccess(ms: number): void {
    this.#typicalMs = Math.max(ms, 0.9 * this.#typicalMs);
    this.#faults = 0;
  }

  /** Fewer members than this are cheaper to run each by itself. */
  raiseMinMembers(minMembers: number): void {
    this.#minMembers = Math.max(this.#minMembers, minMembers);
  }

  /** Counts a failure for polls that succeed alone. Returns whether batching is now disabled for a cooldown. */
  recordFault(): boolean {
    if (++this.#faults < MAX_FAULTS) return false;
    this.#disabledUntil = performance.now() + COOLDOWN_MS;
    return true;
  }
}

/** A statement that fails or is slow is run again in this many parts, until the polls that cause it are alone. */
const PARTS = 8;
/** When this many fail alone with the same message and nothing has succeeded, the cause is not in their values. */
const MAX_IDENTICAL_FAILURES = 32;
const UNCHANGED: BatchOutcome = { kind: "unchanged" };
const ALONE: BatchOutcome = { kind: "alone" };

type Requests = readonly MemberRequest[];

/** Answers concurrent polls with one statement, and bisects it to find the members that make it fail or stall. */
export class BatchRun {
  readonly #requests: Requests;
  readonly #statement: BatchStatement;
  readonly #stats: BatchStats;
  readonly #failures = new Map<string, BatchMember[]>();
  /** The parts that are slow, and are split once anything succeeds. Until then the source may be slow for all. */
  readonly #slowParts: (() => void)[] = [];
  #version: string | undefined;
  #anySucceeded = false;
  #statementSucceeded = false;

  constructor(requests: Requests, statement: BatchStatement, stats: BatchStats) {
    this.#requests = requests;
    this.#statement = statement;
    this.#stats = stats;
  }

  /** Resolves when the run has ended or passed its timeout. It never rejects. */
  async run(): Promise<void> {
    const work = new SharedWork(this.#requests);
    const { signal } = work.controller;
    const stopTimer = limitQueryTime(work.controller, this.#statement.maxSeconds);
    signal.addEventListener("abort", () => {
      stopTimer();
      for (const request of this.#requests) request.fail(signal.reason);
    });
    const version = await this.#statement.version(signal).catch(() => undefined);
    this.#version = version;
    for (const request of this.#requests) if (version && request.member.version === version) request.settle(UNCHANGED);
    const rest = openRequests(this.#requests);
    if (this.#stats.isWorthwhile(rest.length)) await this.#attempt(rest, work, true);
    else for (const request of rest) request.settle(ALONE);
  }

  /** A slow attempt goes on beside its parts, and whichever ends first answers. The `first` parts are split as a probe. */
  async #attempt(requests: Requests, parent: SharedWork, first: boolean): Promise<void> {
    const work = new SharedWork(requests, parent);
    let splitting: Promise<void> | undefined;
    const split = (failed: boolean) => {
      splitting ??= this.#split(openRequests(requests), work, first, failed);
      return splitting;
    };
    const running = this.#execute(requests, work.controller.signal).catch(() => split(true));
    if (await endsWithin(running, this.#stats.timeoutMs(requests.length))) return;
    if (first || this.#anySucceeded) void split(false);
    else this.#slowParts.push(() => split(false));
  }

  async #execute(requests: Requests, signal: AbortSignal): Promise<void> {
    const started = performance.now();
    try {
      const values = requests.map(({ member }) => member.texts);
      const results = await this.#statement.run(values, signal);
      this.#stats.recordSuccess(performance.now() - started);
      const version = this.#version;
      for (const [at, request] of requests.entries()) {
        const result = results[at];
        request.settle(result === undefined ? { kind: "alone", large: true } : { kind: "result", result, version });
      }
      this.#statementSucceeded = true;
      this.#succeed();
    } catch (error) {
      if (error instanceof BatchFailure) for (const request of requests) request.fail(error.cause);
      else if (error instanceof BatchTooSmall) {
        this.#stats.raiseMinMembers(error.minMembers);
        for (const request of requests) request.settle(ALONE);
      } else throw error;
    }
  }

  /** After a failure the parts run in turn, so that a source that fails for all is given up on early. */
  async #split(requests: Requests, parent: SharedWork, first: boolean, failed: boolean): Promise<void> {
    if (requests.length <= PARTS) {
      const outcomes = Promise.all(requests.map((request) => this.#pollAlone(request)));
      if (!(await endsWithin(outcomes, this.#stats.timeoutMs(1))) || !failed || requests.length === 0) return;
      // Together they fail and apart they do not: the statement itself may be at fault.
      if ((await outcomes).includes(false) || this.#statementSucceeded || !this.#stats.recordFault()) return;
      for (const request of this.#requests) request.settle(ALONE);
      return;
    }
    const size = Math.ceil(requests.length / PARTS);
    for (let start = 0; start < requests.length; start += size) {
      const part = openRequests(requests.slice(start, start + size));
      const attempt = part.length > 0 && this.#attempt(part, parent, first && start === 0);
      if (failed) await attempt;
    }
  }

  /** Makes the member poll by itself, and resolves with whether that succeeded. */
  #pollAlone(request: MemberRequest): Promise<boolean> {
    return new Promise((resolve) => {
      const succeeded = () => {
        this.#succeed();
        resolve(true);
      };
      const failed = (error: unknown) => {
        this.#fail(request.member, error);
        resolve(false);
      };
      request.settle({ kind: "alone", probe: { succeeded, failed } });
    });
  }

  #succeed(): void {
    this.#anySucceeded = true;
    for (const split of this.#slowParts.splice(0)) split();
  }

  #fail(member: BatchMember, error: unknown): void {
    const alike = this.#failures.get(messageOf(error)) ?? [];
    this.#failures.set(messageOf(error), alike);
    if (alike.push(member) < MAX_IDENTICAL_FAILURES || this.#anySucceeded) return;
    for (const each of alike) each.quarantined = false;
    for (const request of this.#requests) request.fail(error);
  }
}
