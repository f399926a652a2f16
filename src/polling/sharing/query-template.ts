import { setTimeout as sleep } from "node:timers/promises";
import { endsWithin } from "../../connectors/database/driver.js";
import { type BoundQuery, templateText } from "../../engine/binding/placeholders.js";
import { setFunctions } from "../../engine/binding/set-functions.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import type { Changes } from "../../engine/statement.js";
import { parseSql } from "../../sql/tree.js";
import { NEVER } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import { type Member, MemberRequest, Pace, Round } from "./batch-run.js";
import { BatchStatement } from "./batch-statement.js";
import { gather, stillOpen } from "./requests.js";
import type { SharingEnvironment } from "./shared-reads.js";
import { lift, varyingParameters } from "./varying.js";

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

interface TemplateMember extends Member {
  readonly query: QueryRunner;
  cohort: Cohort | undefined;
}

/** One query, whatever its parameters' values. It groups the watches of those values into batches. */
export class Family {
  readonly environment: SharingEnvironment;
  /** Set while `analyze` is running. It never rejects. */
  analyzing: Promise<void> | undefined;
  readonly #unbatched = new Set<TemplateMember>();
  readonly #cohorts = new Map<string, Cohort>();
  #varying: ReadonlySet<number> | undefined;

  constructor(environment: SharingEnvironment) {
    this.environment = environment;
  }

  /** Finds out, once, which parameters may vary within a batch. Call it when there are two sets of values. */
  analyze(bound: BoundQuery): void {
    if (!this.#varying) this.analyzing ??= this.#analyze(bound);
  }

  /** Puts it with those that have the same constants, and the same types for the rest. */
  add(member: TemplateMember): void {
    const varying = this.#varying;
    if (!varying) return void this.#unbatched.add(member);
    const { query } = member;
    const lifted = query.parameters.map((value, at) => (varying.has(at) ? lift(value) : undefined));
    member.texts = lifted.filter((each) => each !== undefined).map(({ text }) => text);
    if (member.texts.length === 0) return;
    const key = lifted.map((each, at) => (each ? `?${each.after}` : query.parameters[at])).join(", ");
    member.cohort = this.#cohorts.get(key) ?? new Cohort(key, new BatchStatement(query, lifted, this.environment));
    member.cohort.size++;
    this.#cohorts.set(key, member.cohort);
  }

  remove(member: TemplateMember): void {
    this.#unbatched.delete(member);
    if (member.cohort && --member.cohort.size === 0) this.#cohorts.delete(member.cohort.key);
    member.cohort = undefined;
  }

  async #analyze(bound: BoundQuery): Promise<void> {
    const { binder } = this.environment;
    const find = async () => {
      if (bound.collated) return undefined;
      const [statement = {}] = await parseSql(binder, templateText(bound), false, NEVER);
      return varyingParameters(statement, (await setFunctions(binder)).aggregating);
    };
    this.#varying = (await find().catch(() => undefined)) ?? new Set();
    for (const member of this.#unbatched) this.add(member);
    this.#unbatched.clear();
    this.analyzing = undefined;
  }
}
