import type { Reader, Reads } from "../../connectors/contract.js";
import type { Database } from "../../duckdb/database.js";
import { messageOf } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import type { Scratch } from "../disk-budget.js";
import { isTable, leavesOf } from "../planner/leaves.js";
import { type PlannerDeps, type RunPlan, type Step, stepOf, type ValueSource } from "../planner/steps.js";
import { fetchStep, requestsOf, spoolColumns, tableNameOf } from "./fetch-step.js";
import { readValues, type Values } from "./read-values.js";
import { Stage } from "./stage.js";

export interface Fetched {
  /** A SELECT of the step's rows, and of those of its earlier steps. */
  readonly relation: string;
  readonly stage: Stage;
  /** The values of required columns that the relation has the rows of. */
  readonly requested: Set<string>;
  readonly requests: number;
  readonly outcome: string | undefined;
  readonly milliseconds: number;
}

/** One run of a query: it fetches every step's rows, and keeps them until it is closed. */
export class Run {
  readonly plan: RunPlan;
  readonly now: Date;
  readonly fetched = new Map<Step, Fetched>();
  readonly #deps: EngineDeps;
  readonly #stages = new Map<Stage, Step>();
  readonly #readers = new Map<ActiveConnector, Promise<Reader>>();
  readonly #fetching = new Map<Step, Promise<void>>();
  readonly #controller = linkedController();

  constructor(plan: RunPlan, now: Date, deps: EngineDeps) {
    this.plan = plan;
    this.now = now;
    this.#deps = deps;
  }

  /** Whether the result is read from files that may change under it. */
  get mayChange(): boolean {
    return [...this.#stages.keys()].some((stage) => stage.files.some((file) => file.verify));
  }

  /** Returns the query over the fetched rows. The first step to fail stops the others. */
  async fetch(signal: AbortSignal): Promise<string> {
    const { steps } = this.plan;
    const link = linkedController(signal, this.#controller.signal);
    try {
      // Always in one order, so that two queries never each hold a connection that the other waits for.
      const sources = [...new Set(steps.map((step) => step.active))].sort((a, b) => a.name.localeCompare(b.name));
      const readers = new Map<ActiveConnector, Reader>();
      for (const active of sources) readers.set(active, await this.#openReader(active, link.signal));
      for (const step of steps) {
        const reader = readers.get(step.active) as Reader;
        this.#fetching.set(step, this.#fetchStep(step, reader, link.signal));
      }
      const finished = sources.map(async (active) => {
        await Promise.all(steps.filter((step) => step.active === active).map((step) => this.#fetching.get(step)));
        await this.#closeReader(active);
      });
      await untilAborted(Promise.all(finished), link.signal);
      return this.plan.finish((step) => this.#fetchedOf(step).relation);
    } catch (error) {
      link.abort(error);
      throw error;
    } finally {
      link.detach();
    }
  }

  /** Throws if a file has changed since the run began to read it. */
  async verify(): Promise<void> {
    for (const [stage, step] of this.#stages) {
      const fail = (error: unknown) => Promise.reject(step.active.failure(error, tableNameOf(step)));
      for (const file of stage.files) await file.verify?.().catch(fail);
    }
  }

  /** After the query has failed: throws, in its source's name, if a file cannot be read even on its own. */
  async checkFiles(signal: AbortSignal): Promise<void> {
    for (const [stage, step] of this.#stages) {
      for (const { select } of stage.files) {
        await this.#deps.database
          .all(`SELECT max(hash(COLUMNS(*))) FROM (${select})`, { signal })
          .catch((error: unknown) => {
            signal.throwIfAborted();
            const table = tableNameOf(step);
            throw step.active.failure(new Error(`the file of ${table} is damaged: ${messageOf(error)}`), table);
          });
      }
    }
  }

  /** Never throws. */
  async close(): Promise<void> {
    this.#controller.abort(new Error("the query has ended"));
    // Not awaited: a source that is slow to let go must not hold up the query's answer.
    for (const active of [...this.#readers.keys()]) void this.#closeReader(active);
    await Promise.all([...this.#stages.keys()].map((stage) => stage.close()));
  }

  async #openReader(active: ActiveConnector, signal: AbortSignal): Promise<Reader> {
    const steps = this.plan.steps.filter((step) => step.active === active);
    const scanned = steps.flatMap((step) => (step.kind === "scan" ? step.used.table : []));
    const leaves = steps.flatMap((step) => (step.kind === "scan" ? step.leaves : leavesOf(step.leaf.query.plan)));
    const tables = [...new Set(leaves.filter(isTable).map((leaf) => leaf.used.table))];
    const reads = { scanned, runs: scanned.length < steps.length, tables };
    const opening = Promise.resolve().then(
      () => this.#deps.read?.(active, steps, reads, signal) ?? active.source.read(signal, reads),
    );
    this.#readers.set(active, opening);
    return untilAborted(opening, signal).catch((error: unknown) => {
      signal.throwIfAborted();
      throw active.failure(error);
    });
  }

  async #closeReader(active: ActiveConnector): Promise<void> {
    const opening = this.#readers.get(active);
    this.#readers.delete(active);
    await opening?.then((reader) => reader.close()).catch(() => {});
  }

  #fetchedOf(step: Step): Fetched {
    const fetched = this.fetched.get(step);
    if (!fetched) throw new Error("a step was read before it was fetched");
    return fetched;
  }

  async #fetchStep(step: Step, reader: Reader, signal: AbortSignal): Promise<void> {
    const { database } = this.#deps;
    const before = step.kind === "scan" ? step.earlier : undefined;
    if (before) await this.#fetching.get(before);
    const earlier = before && this.fetched.get(before);
    const requested = earlier?.requested ?? new Set<string>();
    const { requests, outcome } = await requestsOf(
      step,
      (source, maxRows) => this.#read(source, maxRows, signal),
      requested,
    );

    signal.throwIfAborted();
    const started = performance.now();
    const stage = new Stage(spoolColumns(step, this.plan.ids), this.#deps);
    this.#stages.set(stage, step);
    const own = await fetchStep(step, requests, { reader, stage, database }, signal);
    const relation = earlier ? `${earlier.relation} UNION ALL ${own}` : own;
    const milliseconds = performance.now() - started;
    this.fetched.set(step, { relation, stage, requested, requests: requests.length, outcome, milliseconds });
  }

  async #read(source: ValueSource, maxRows: number, signal: AbortSignal): Promise<Values> {
    const { steps } = this.plan;
    await Promise.all(leavesOf(source.query.plan).map((leaf) => this.#fetching.get(stepOf(leaf, steps))));
    const supplier = { steps, fetched: (step: Step) => this.#fetchedOf(step), database: this.#deps.database };
    return readValues(source, maxRows, supplier, { signal, now: this.now });
  }
}

/** What running a query needs from the engine. */
export interface EngineDeps extends PlannerDeps, Scratch {
  /** Runs queries, and holds baselines. */
  readonly database: Database;
  /** Opens a reader for a run's steps in one source. Default: the source's own `read`. */
  read?:
    | ((active: ActiveConnector, steps: readonly Step[], reads: Reads, signal: AbortSignal) => Promise<Reader>)
    | undefined;
}
