import { setTimeout as sleep } from "node:timers/promises";
import { type BoundQuery, templateText } from "../../engine/binding/bound-query.js";
import { setFunctions } from "../../engine/binding/set-functions.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import type { Changes } from "../../engine/statement.js";
import { parseSql } from "../../sql/tree.js";
import { endsWithin, NEVER } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import { type BatchMember, BatchRun, BatchStats, MemberRequest } from "./batch-run.js";
import { BatchStatement } from "./batch-statement.js";
import { gather, openRequests } from "./requests.js";
import type { SharingDeps } from "./shared-reads.js";
import { parseCastLiteral, varyingParameters } from "./varying.js";

const MAX_MEMBERS = 100_000;
const QUIET_MS = 3;
/**
 * The longest pause between runs, so that polls that trickle in, as while they are being registered, do not each get
 * one.
 */
const MAX_PAUSE_MS = 80;
const PAUSE_MS_PER_MEMBER = 0.1;
const MAX_CONCURRENT_RUNS = 2;
const MAX_QUARANTINED_POLLS = 4;

/** Queries that differ only in values that one statement can take. It gathers their polls into runs of that statement. */
export class ParameterBatch {
  readonly key: string;
  readonly stats = new BatchStats();
  size = 0;
  readonly #statement: BatchStatement;
  readonly #quarantine = new Semaphore(MAX_QUARANTINED_POLLS);
  readonly #waiting: MemberRequest[] = [];
  #gathering = false;
  #runs = 0;
  #lastStart = Number.NEGATIVE_INFINITY;

  constructor(key: string, statement: BatchStatement) {
    this.key = key;
    this.#statement = statement;
  }

  get isWorthwhile(): boolean {
    return this.size > 1 && this.stats.isWorthwhile(this.size);
  }

  enqueue(member: BatchMember, signal: AbortSignal): Promise<Changes> {
    const request = new MemberRequest(member, signal);
    this.#waiting.push(request);
    if (!this.#gathering) void this.#startRun();
    return request.outcome;
  }

  /** Runs the poll of a quarantined member. Few run at once, so that many of them do not starve the rest. */
  async runQuarantined<T>(poll: () => Promise<T>, signal: AbortSignal): Promise<T> {
    const started = await this.#quarantine.use(async () => {
      const outcome = poll();
      await endsWithin(outcome, this.stats.timeoutMs(1));
      return { outcome };
    }, signal);
    return started.outcome;
  }

  async #startRun(): Promise<void> {
    if (this.#gathering || this.#runs >= MAX_CONCURRENT_RUNS || this.#waiting.length === 0) return;
    this.#gathering = true;
    const pause = this.#lastStart + Math.min(MAX_PAUSE_MS, this.size * PAUSE_MS_PER_MEMBER) - performance.now();
    if (pause >= 1) await sleep(pause);
    await gather(() => this.size - this.#waiting.length, QUIET_MS);
    this.#lastStart = performance.now();
    const requests = openRequests(this.#waiting.splice(0, MAX_MEMBERS));
    this.#gathering = false;
    this.#runs++;
    void this.#startRun();
    if (requests.length > 0)
      await endsWithin(
        new BatchRun(requests, this.#statement, this.stats).run(),
        this.stats.timeoutMs(requests.length),
      );
    this.#runs--;
    void this.#startRun();
  }
}

interface TemplateMember extends BatchMember {
  readonly query: QueryRunner;
  batch: ParameterBatch | undefined;
}

/** One query, whatever its parameters' values. It groups the watches of those values into batches. */
export class QueryTemplate {
  readonly deps: SharingDeps;
  /** Set while `analyze` is running. It never rejects. */
  analyzing: Promise<void> | undefined;
  readonly #unbatched = new Set<TemplateMember>();
  readonly #batches = new Map<string, ParameterBatch>();
  #varying: ReadonlySet<number> | undefined;

  constructor(deps: SharingDeps) {
    this.deps = deps;
  }

  /** Finds out, once, which parameters may vary within a batch. Call it when there are two sets of values. */
  analyze(bound: BoundQuery): void {
    if (!this.#varying) this.analyzing ??= this.#analyze(bound);
  }

  /** Adds the member to the batch that has the same constants, and the same types for the values that vary. */
  add(member: TemplateMember): void {
    const varying = this.#varying;
    if (!varying) return void this.#unbatched.add(member);
    const { query } = member;
    const literals = query.parameters.map((value, at) => (varying.has(at) ? parseCastLiteral(value) : undefined));
    member.texts = literals.filter((each) => each !== undefined).map(({ text }) => text);
    if (member.texts.length === 0) return;
    const key = literals.map((each, at) => (each ? `?${each.after}` : query.parameters[at])).join(", ");
    member.batch = this.#batches.get(key) ?? new ParameterBatch(key, new BatchStatement(query, literals, this.deps));
    member.batch.size++;
    this.#batches.set(key, member.batch);
  }

  remove(member: TemplateMember): void {
    this.#unbatched.delete(member);
    if (member.batch && --member.batch.size === 0) this.#batches.delete(member.batch.key);
    member.batch = undefined;
  }

  async #analyze(bound: BoundQuery): Promise<void> {
    const { binder } = this.deps;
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
