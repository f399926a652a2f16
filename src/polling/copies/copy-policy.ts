import type { ActiveConnector } from "../../engine/connectors/active-connectors.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import type { Run } from "../../engine/execution/run.js";
import { isTable, leavesOf, type UsedTable } from "../../engine/planner/leaves.js";
import type { Step } from "../../engine/planner/steps.js";
import { nodesOf } from "../../plan/plan.js";
import { messageOf } from "../../protocol/errors.js";
import { Backoff } from "../../util/backoff.js";
import type { PollDeps } from "../deps.js";
import { type CopiedRun, Copies } from "./copies.js";

// Whether a poll should keep copies of a database's tables. Checksums make the database read every row that a scan
// covers, so they save work only where a plain poll moves a good part of those rows.

/** Fewer rows are fetched and compared in less time than it takes to keep a copy up to date. */
const MIN_ROWS = 5000;
/** Fetching and comparing a row costs about as much as hashing this many in MySQL, and more in PostgreSQL. */
const HASHES_PER_FETCH = 4;
/** The assumed size of a value, for a table that has not been read. */
const VALUE_BYTES = 12;

/** What a plain poll fetches from one connector. */
export type Fetch = Readonly<{ rows: number; bytes: number }>;

/** Copies save work once a plain poll fetches `minRows`. They then hold up to `maxRows`, if that is given. */
export type CopyEstimate =
  Readonly<{ ok: true; minRows: number; maxRows: number | undefined }> | Readonly<{ ok: false; reason: string }>;

export function stepsByConnector(steps: readonly Step[]): Map<ActiveConnector, Step[]> {
  return new Map(steps.map(({ active }) => [active, steps.filter((step) => step.active === active)]));
}

/** `steps` are all that a plain poll asks of `active`. */
export function estimateCopies({ source }: ActiveConnector, steps: readonly Step[]): CopyEstimate {
  if (!source.whyNoChecksums) return { ok: false, reason: "it has no checksums" };
  const tables = steps.flatMap(tablesOf);
  const reasons = tables.map(({ table }) => source.whyNoChecksums?.(table));
  const sizes = tables.map(({ table }) => table.estimatedRows ?? Number.POSITIVE_INFINITY);
  // A table with no checksums is fetched whole at every poll, which will do for a small one beside large ones.
  const [reason] = reasons.filter((each, at) => each && (reasons.every(Boolean) || (sizes[at] ?? 0) >= MIN_ROWS));
  if (reason) return { ok: false, reason };
  if (steps.every(onlyFilters)) return { ok: true, minRows: MIN_ROWS, maxRows: undefined };

  const maxRows = sizes.reduce((sum, rows) => sum + rows, 0);
  if (!Number.isFinite(maxRows)) return { ok: false, reason: "the size of a table is not known" };
  const minRows = Math.max(MIN_ROWS, Math.ceil(maxRows / HASHES_PER_FETCH));
  return { ok: true, minRows, maxRows };
}

/** `freeBytes` is the bytes that copies may take. */
export function isWorthCopying(estimate: CopyEstimate, { rows, bytes }: Fetch, freeBytes: number): boolean {
  return estimate.ok && rows >= estimate.minRows && (bytes * (estimate.maxRows ?? rows)) / rows <= freeBytes;
}

/** What the steps fetch, if that can be told without running them: they read whole tables. */
export function estimateFetch(steps: readonly Step[]): Fetch | undefined {
  const whole = (step: Step) =>
    onlyFilters(step) &&
    (step.kind === "scan"
      ? step.predicates.length === 0
      : nodesOf(step.leaf.query.plan).every((node) => node.kind !== "select"));
  if (!steps.every(whole)) return undefined;
  let [rows, bytes] = [0, 0];
  for (const step of steps) {
    const own = tablesOf(step)[0]?.table.estimatedRows ?? 0;
    rows += own;
    bytes += own * VALUE_BYTES * (step.kind === "scan" ? step.columns : step.leaf.columns).length;
  }
  return { rows, bytes };
}

function tablesOf(step: Step): UsedTable[] {
  if (step.kind === "scan") return [step.used];
  return leavesOf(step.leaf.query.plan).flatMap((leaf) => (isTable(leaf) ? leaf.used : []));
}

/** Whether the step fetches the very rows that a copy would hold, however large their table is. */
function onlyFilters(step: Step): boolean {
  if (step.keys.length > 0) return false;
  if (step.kind === "scan") return !step.limit;
  const nodes = nodesOf(step.leaf.query.plan);
  // A condition above a computed column may not reach the scan.
  return nodes.every((node) =>
    node.kind === "select"
      ? node.inputs.length === 1 && node.inputs[0]?.kind === "scan"
      : ["scan", "project", "sort"].includes(node.kind),
  );
}

/** Copies that had to be fetched whole this often in a row cost more than they save. */
const MAX_WHOLE_FETCHES = 3;
/** How many polls go the plain way after copies were given up. It doubles each time that they do not last. */
const FIRST_COOLDOWN = 4;
const MAX_COOLDOWN = 256;
/** Copies that have grown or shrunk this many times over are decided on again. */
const DRIFT = 4;

/** Decides, from what one query's polls cost, whether they keep copies of tables. */
export class CopyPolicy {
  copies: Copies | undefined;
  readonly #query: QueryRunner;
  readonly #deps: PollDeps;
  #firstRows: number | undefined;
  #wholeFetches = 0;
  #cooldown = 0;
  /** In polls, not milliseconds. */
  readonly #backoff = new Backoff(FIRST_COOLDOWN, MAX_COOLDOWN);
  #observed = false;

  constructor(query: QueryRunner, deps: PollDeps) {
    this.#query = query;
    this.#deps = deps;
  }

  /** Call it with a plain run that has not fetched yet. Its estimates may start the copies before the first poll. */
  onPlanned(run: Run): void {
    if (!this.#observed) this.#consider(run, estimateFetch);
  }

  /** Call it with a plain run that has succeeded. What it fetched may start the copies. */
  onPlainPoll(run: Run): void {
    this.#observed = true;
    if (this.#cooldown > 0 && --this.#cooldown > 0) return;
    this.#consider(run, (steps) => {
      const stages = steps.flatMap((step) => run.fetched.get(step)?.stage ?? []);
      const sum = (figure: keyof Fetch) => stages.reduce((total, stage) => total + stage[figure], 0);
      return { rows: sum("rows"), bytes: sum("bytes") };
    });
  }

  /** Call it after a poll over the copies has succeeded. It drops copies that no longer save work. */
  async onCopiedPoll({ updates }: CopiedRun): Promise<void> {
    const rows = this.copies?.rows ?? 0;
    const replaced = [...updates.values()].filter(({ update }) => update === "replaced");
    const whole = replaced.reduce((sum, { copy }) => sum + copy.rows, 0) > rows / 2;
    if (this.#firstRows !== undefined) this.#wholeFetches = whole ? this.#wholeFetches + 1 : 0;
    if (!whole) this.#backoff.reset();
    this.#firstRows ??= rows;
    if (this.#wholeFetches >= MAX_WHOLE_FETCHES) await this.#suspend();
    else if (rows === 0 || rows > DRIFT * this.#firstRows || rows < this.#firstRows / DRIFT) await this.close();
  }

  /** Call it when a poll over the copies has failed and a plain one has not. */
  async onFailure(error: unknown): Promise<void> {
    this.#deps.warn(`a poll read everything, since using checksums failed: ${messageOf(error)}`);
    await this.#suspend();
  }

  /**
   * Call it when a poll over the copies was aborted. Filling them takes longer than a plain poll, and may never fit a
   * time limit.
   */
  async onAbort(): Promise<void> {
    if (this.#firstRows === undefined) await this.#suspend();
  }

  /** Never throws. */
  async close(): Promise<void> {
    const { copies } = this;
    this.copies = this.#firstRows = undefined;
    this.#wholeFetches = 0;
    this.#observed = true;
    await copies?.close();
  }

  #suspend(): Promise<void> {
    this.#cooldown = this.#backoff.nextMs();
    return this.close();
  }

  #consider(run: Run, fetchOf: (steps: readonly Step[]) => Fetch | undefined): void {
    const { fast, copyBudget } = this.#deps;
    if (!fast || this.copies) return;
    const worthwhile = [...stepsByConnector(run.plan.steps)].filter(([active, steps]) => {
      const fetch = active.source.whyNoChecksums && fetchOf(steps);
      return fetch && isWorthCopying(estimateCopies(active, steps), fetch, copyBudget.free);
    });
    const names = new Set(worthwhile.map(([active]) => active.name));
    if (names.size > 0) this.copies = new Copies(this.#query, names, this.#deps);
  }
}
