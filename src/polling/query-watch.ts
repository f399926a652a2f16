import { createHash } from "node:crypto";
import { runError } from "../engine/execution/failures.js";
import { spoolColumns } from "../engine/execution/fetch-step.js";
import type { QueryRunner } from "../engine/execution/query-runner.js";
import type { Step } from "../engine/planner/steps.js";
import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../engine/statement.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { limitQueryTime } from "../protocol/time-limit.js";
import { linkedController } from "../util/abort.js";
import { Baseline } from "./baselines/baseline.js";
import { type CopiedRun, isLinearIn, termsOf } from "./copies/copies.js";
import { CopyPolicy } from "./copies/copy-policy.js";
import type { CopyDelta } from "./copies/table-copy.js";
import { dropTables, newTableName, type PollDeps } from "./deps.js";
import { findNondeterminism, versionOf } from "./version.js";

/** What a result was computed from: the sources' version, a digest of the run's inputs, and the copies' generation. */
type Provenance = Readonly<{
  version?: string | undefined;
  inputs?: string | undefined;
  generation?: number | undefined;
}>;

type Compared = Readonly<{ changes: Changes; provenance: Provenance }>;

const isLimitError = (error: unknown) => error instanceof RpcError && error.code === ErrorCode.limit;

/** Polls one query, doing no more than it takes to be sure of the difference. It holds nothing until it is used. */
export class QueryWatch implements Watch {
  readonly #query: QueryRunner;
  readonly #deps: PollDeps;
  readonly #baseline: Baseline;
  readonly #policy: CopyPolicy;
  #provenance: Provenance = {};

  constructor(query: QueryRunner, deps: PollDeps) {
    this.#query = query;
    this.#deps = deps;
    this.#baseline = new Baseline(deps, query);
    this.#policy = new CopyPolicy(query, deps);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    await this.#baseline.restore(rows, signal);
    this.#provenance = {};
  }

  /**
   * The baseline in the form that `restore` takes, in parts of bounded size. Call it while no poll is running and no
   * changes are open.
   */
  baseline(signal: AbortSignal): AsyncIterable<readonly CountedRow[]> {
    return this.#baseline.rows(signal);
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const limited = linkedController(signal);
    const stopTimer = limitQueryTime(limited, this.#deps.maxPollSeconds);
    return this.#poll(limited.signal).finally(() => {
      stopTimer();
      limited.detach();
    });
  }

  async close(): Promise<void> {
    this.#provenance = {};
    await this.#baseline.close();
    await this.#policy.close();
  }

  async #poll(signal: AbortSignal): Promise<Changes> {
    const version = await versionOf(this.#query.bound, this.#deps, signal);
    if (version !== undefined && version === this.#provenance.version) return UNCHANGED;
    const { changes, provenance } = await this.#compare(signal).catch((error: unknown) => {
      throw runError(error);
    });
    const commit = () => {
      changes.commit();
      this.#provenance = { ...provenance, version };
    };
    return { ...changes, commit };
  }

  /** Copies never decide that a poll fails: they hold rows and values that the plain way may never touch. */
  async #compare(signal: AbortSignal): Promise<Compared> {
    const policy = this.#policy;
    let copied: CopiedRun | undefined;
    let copying = false;
    const startPlain = async (): Promise<CopiedRun> => ({ run: await this.#query.start(signal), updates: new Map() });
    const start = async () => {
      if (!policy.copies) {
        const plain = await startPlain();
        policy.onPlanned(plain.run);
        if (!policy.copies) return plain;
        await plain.run.close();
      }
      copying = true;
      copied = await policy.copies.start(signal);
      return copied;
    };
    try {
      const compared = await this.#run(start, signal);
      if (copied) await policy.onCopiedPoll(copied);
      return compared;
    } catch (error) {
      if (!copying) throw error;
      if (signal.aborted) await policy.onAbort();
      signal.throwIfAborted();
      // The plain way may need the memory and the disk that the copies take.
      if (isLimitError(runError(error))) await policy.close();
      const compared = await this.#run(startPlain, signal);
      await policy.onFailure(error);
      return compared;
    }
  }

  async #run(start: () => Promise<CopiedRun>, signal: AbortSignal): Promise<Compared> {
    const table = newTableName();
    let started: CopiedRun;
    const begin = async () => {
      started = await start();
      return started.run;
    };
    try {
      const { provenance, found } = await this.#query.withRun(begin, signal, async (run, sql) => {
        const provenance = { inputs: await this.#digestInputs(started), generation: started.generation };
        const found =
          (await this.#patch(started, sql, provenance, signal)) ??
          (await this.#baseline.store(table, sql, run.now, signal));
        this.#policy.onPlainPoll(run);
        return { provenance, found };
      });
      return { provenance, changes: "table" in found ? await this.#baseline.replace(found, signal) : found };
    } catch (error) {
      await dropTables(this.#deps.database, [table]);
      throw error;
    }
  }

  /** A digest of the query and the fetched rows, with copies under their names. Undefined if it would prove nothing. */
  async #digestInputs({ run, updates }: CopiedRun): Promise<string | undefined> {
    const { fast, binder } = this.#deps;
    if (!fast || (await findNondeterminism(this.#query.bound, binder))) return undefined;
    const marks = new Map<Step, string>();
    for (const [step, { stage }] of run.fetched) {
      const rows = updates.get(step)?.copy.name ?? (await stage.digest());
      if (rows === undefined) return undefined;
      const earlier = step.kind === "scan" && step.earlier ? marks.get(step.earlier) : undefined;
      marks.set(step, JSON.stringify([spoolColumns(step, run.plan.ids), rows, earlier]));
    }
    const query = run.plan.finish((step) => marks.get(step) ?? "");
    return createHash("sha256").update(query).digest("base64");
  }

  /** The changes, if they can be had without computing the whole result. */
  async #patch({ run, updates }: CopiedRun, sql: string, { inputs, generation }: Provenance, signal: AbortSignal) {
    const before = this.#provenance;
    if (inputs === undefined || inputs !== before.inputs) return undefined;
    // After a poll that failed or was not committed, the copies are ahead of the baseline.
    if (generation !== undefined && generation - 1 !== before.generation) return undefined;
    const deltas = new Map<string, CopyDelta>();
    for (const [step, { copy, update }] of updates) {
      if (update === "same") continue;
      if (update === "replaced" || !isLinearIn(run.plan, step)) return undefined;
      deltas.set(copy.name, update);
    }
    if (deltas.size === 0) return UNCHANGED;
    if (!this.#baseline.canPatch) return undefined;
    return this.#baseline.patch(termsOf(sql, deltas), signal);
  }
}
