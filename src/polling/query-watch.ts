import { createHash } from "node:crypto";
import { spoolColumns } from "../engine/execution/fetch-step.js";
import type { QueryRunner } from "../engine/execution/query-runner.js";
import { runError } from "../engine/execution/run-error.js";
import type { Step } from "../engine/planner/steps.js";
import { type Changes, type CountedRow, UNCHANGED, type Watch } from "../engine/statement.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { limitQueryTime } from "../protocol/time-limit.js";
import { linkedController } from "../util/abort.js";
import { Baseline } from "./baselines/baseline.js";
import { type CopiedRun, isLinearIn, termsOf } from "./copies/copies.js";
import { CopyKeeper } from "./copies/copy-policy.js";
import type { Shift } from "./copies/table-copy.js";
import { dropTables, newTableName, type PollEnvironment } from "./environment.js";
import { versionOf, whatVaries } from "./version.js";

/** What a result was computed from: the sources' version, a digest of the run's inputs, and the copies' turn. */
type Origin = Readonly<{ version?: string | undefined; inputs?: string | undefined; turn?: number | undefined }>;

type Compared = Readonly<{ changes: Changes; origin: Origin }>;

const isShortage = (error: unknown) => error instanceof RpcError && error.code === ErrorCode.limit;

/** Polls one query, doing no more than it takes to be sure of the difference. It holds nothing until it is used. */
export class QueryWatch implements Watch {
  readonly #query: QueryRunner;
  readonly #environment: PollEnvironment;
  readonly #baseline: Baseline;
  readonly #keeper: CopyKeeper;
  #origin: Origin = {};

  constructor(query: QueryRunner, environment: PollEnvironment) {
    this.#query = query;
    this.#environment = environment;
    this.#baseline = new Baseline(environment, query);
    this.#keeper = new CopyKeeper(query, environment);
  }

  async restore(rows: AsyncIterable<readonly CountedRow[]>, signal: AbortSignal): Promise<void> {
    await this.#baseline.restore(rows, signal);
    this.#origin = {};
  }

  /** What `restore` takes, in parts of bounded size. Call it while no poll is running and no changes are open. */
  baseline(signal: AbortSignal): AsyncIterable<readonly CountedRow[]> {
    return this.#baseline.rows(signal);
  }

  poll(signal: AbortSignal): Promise<Changes> {
    const limited = linkedController(signal);
    const stopTimer = limitQueryTime(limited, this.#environment.maxPollSeconds);
    return this.#poll(limited.signal).finally(() => {
      stopTimer();
      limited.detach();
    });
  }

  async close(): Promise<void> {
    this.#origin = {};
    await this.#baseline.close();
    await this.#keeper.close();
  }

  async #poll(signal: AbortSignal): Promise<Changes> {
    const version = await versionOf(this.#query.bound, this.#environment, signal);
    if (version !== undefined && version === this.#origin.version) return UNCHANGED;
    const { changes, origin } = await this.#compare(signal).catch((error: unknown) => {
      throw runError(error);
    });
    const commit = () => {
      changes.commit();
      this.#origin = { ...origin, version };
    };
    return { ...changes, commit };
  }

  /** Copies never decide that a poll fails: they hold rows and values that the plain way may never touch. */
  async #compare(signal: AbortSignal): Promise<Compared> {
    const keeper = this.#keeper;
    let copied: CopiedRun | undefined;
    let copying = false;
    const startPlain = async (): Promise<CopiedRun> => ({ run: await this.#query.start(signal), updates: new Map() });
    const start = async () => {
      if (!keeper.copies) {
        const plain = await startPlain();
        keeper.foresee(plain.run);
        if (!keeper.copies) return plain;
        await plain.run.close();
      }
      copying = true;
      copied = await keeper.copies.start(signal);
      return copied;
    };
    try {
      const compared = await this.#run(start, signal);
      if (copied) await keeper.review(copied);
      return compared;
    } catch (error) {
      if (!copying) throw error;
      if (signal.aborted) await keeper.interrupted();
      signal.throwIfAborted();
      // The plain way may need the memory and the disk that the copies take.
      if (isShortage(runError(error))) await keeper.close();
      const compared = await this.#run(startPlain, signal);
      await keeper.blame(error);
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
      const { origin, found } = await this.#query.withRun(begin, signal, async (run, sql) => {
        const origin = { inputs: await this.#inputsOf(started), turn: started.turn };
        const found =
          (await this.#shortcut(started, sql, origin, signal)) ??
          (await this.#baseline.store(table, sql, run.now, signal));
        this.#keeper.observe(run);
        return { origin, found };
      });
      return { origin, changes: "table" in found ? await this.#baseline.replace(found, signal) : found };
    } catch (error) {
      await dropTables(this.#environment.database, [table]);
      throw error;
    }
  }

  /** A digest of the query and the fetched rows, with copies under their names. Undefined if it would prove nothing. */
  async #inputsOf({ run, updates }: CopiedRun): Promise<string | undefined> {
    const { fast, binder } = this.#environment;
    if (!fast || (await whatVaries(this.#query.bound, binder))) return undefined;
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
  async #shortcut({ run, updates }: CopiedRun, sql: string, { inputs, turn }: Origin, signal: AbortSignal) {
    const before = this.#origin;
    if (inputs === undefined || inputs !== before.inputs) return undefined;
    // After a poll that failed or was not committed, the copies are ahead of the baseline.
    if (turn !== undefined && turn - 1 !== before.turn) return undefined;
    const shifts = new Map<string, Shift>();
    for (const [step, { copy, update }] of updates) {
      if (update === "same") continue;
      if (update === "replaced" || !isLinearIn(run.plan, step)) return undefined;
      shifts.set(copy.name, update);
    }
    if (shifts.size === 0) return UNCHANGED;
    if (!this.#baseline.canShift) return undefined;
    return this.#baseline.shift(termsOf(sql, shifts), signal);
  }
}
