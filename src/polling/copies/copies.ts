import type { Reader, ScanRequest, Source } from "../../connectors/contract.js";
import { isSnapshotConflict } from "../../connectors/contract.js";
import { DuckDbError } from "../../duckdb/error.js";
import type { ActiveConnector } from "../../engine/connectors/active-connectors.js";
import type { QueryRunner } from "../../engine/execution/query-runner.js";
import { Run } from "../../engine/execution/run.js";
import { positionalNames } from "../../engine/execution/stage.js";
import { type Leaf, useTables } from "../../engine/planner/leaves.js";
import { planRun } from "../../engine/planner/plan-run.js";
import type { RunPlan, ScanStep, Step } from "../../engine/planner/steps.js";
import { inputsOf, nodesOf, type Plan } from "../../plan/plan.js";
import { messageOf, RpcError } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import type { Term } from "../baselines/baseline.js";
import type { PollDeps } from "../deps.js";
import { type CopyDelta, TableCopy, type Update } from "./table-copy.js";

/** A run over copies, and what it took to bring each of them up to date. */
export type CopiedRun = Readonly<{
  run: Run;
  updates: ReadonlyMap<Step, Readonly<{ copy: TableCopy; update: Update }>>;
  /** How often the copies have been updated, or begun to be. */
  generation?: number;
}>;

/** The query's plan if `connectors` only scan their tables, with no keys from joins, and `scan` answers for them. */
export async function planOverCopies(
  { bound, parameters }: QueryRunner,
  connectors: ReadonlySet<string>,
  scan: Reader["scan"],
  deps: PollDeps,
  signal: AbortSignal,
): Promise<Readonly<{ plan: RunPlan; now: Date; originals: ReadonlyMap<ActiveConnector, ActiveConnector> }>> {
  const now = new Date();
  const used = await useTables(bound.tables, true, deps.catalog, signal);
  const read = async () => ({ scan, close: async () => {} });
  const proxies = new Map(
    used
      .filter(({ active }) => connectors.has(active.name))
      .map(({ active }) => {
        const source: Source = { ...active.source, local: true, translate: undefined, read };
        return [active, { ...active, source }] as const;
      }),
  );
  const replaced = new Map(used.map((each) => [each, { ...each, active: proxies.get(each.active) ?? each.active }]));
  const tables = used.map((each) => replaced.get(each) ?? each);
  const plan = await planRun({ bound, tables, parameters, now }, deps, signal);
  return { plan, now, originals: new Map([...proxies].map(([original, proxy]) => [proxy, original])) };
}

/** Copies of all that one query reads from some databases, and runs of the query over them. */
export class Copies {
  readonly #query: QueryRunner;
  readonly #connectors: ReadonlySet<string>;
  readonly #deps: PollDeps;
  #copies = new Map<string, TableCopy>();
  #generation = 0;

  constructor(query: QueryRunner, connectors: ReadonlySet<string>, deps: PollDeps) {
    this.#query = query;
    this.#connectors = connectors;
    this.#deps = deps;
  }

  get rows(): number {
    return [...this.#copies.values()].reduce((sum, copy) => sum + copy.rows, 0);
  }

  /** Brings the copies up to date. The run has yet to fetch from the query's other sources. */
  async start(signal: AbortSignal): Promise<CopiedRun> {
    const updates = new Map<ScanStep, { copy: TableCopy; update: Update }>();
    async function* scan({ columns }: ScanRequest) {
      const [, found] = [...updates].find(([step]) => step.columns === columns) ?? [];
      if (!found) throw new Error("a scan has no copy");
      const select = `SELECT ${positionalNames(columns)} FROM ${found.copy.name}`;
      yield { kind: "file", select } as const;
    }
    const { plan, now, originals } = await planOverCopies(this.#query, this.#connectors, scan, this.#deps, signal);
    const steps = plan.steps.filter((step): step is ScanStep => originals.has(step.active));
    const copies = await this.#copiesFor(steps);

    const generation = ++this.#generation;
    // One connector at a time, so that no connection is held while another is waited for.
    for (const [proxy, { source }] of originals) {
      const own = [...copies].filter(([step]) => step.active === proxy);
      const tables = own.map(([step]) => step.used.table);
      const reading = linkedController(signal);
      const opening = source.read(reading.signal, { scanned: tables, tables, runs: true });
      try {
        const reader = await untilAborted(opening, signal);
        for (const [step, copy] of own) {
          updates.set(step, { copy, update: await copy.update(step, reader, reading.signal) });
        }
      } catch (error) {
        signal.throwIfAborted();
        if (isSnapshotConflict(error)) throw proxy.failure(error);
        // These are the engine's own, and hold no secret.
        if (error instanceof DuckDbError || error instanceof RpcError) throw error;
        throw new Error(`${proxy.name}: ${proxy.redact(messageOf(error))}`);
      } finally {
        reading.abort(new Error("the rows are no longer wanted"));
        reading.detach();
        void opening.then((reader) => reader.close()).catch(() => {});
      }
    }
    return { run: new Run(plan, now, this.#deps), updates, generation };
  }

  /** Never throws. */
  async close(): Promise<void> {
    await this.#copiesFor([]);
  }

  /** A step takes over the copy that had its table and columns. Checksums tell if the rows are others. */
  async #copiesFor(steps: readonly ScanStep[]): Promise<Map<ScanStep, TableCopy>> {
    const before = this.#copies;
    this.#copies = new Map();
    const copies = steps.map((step) => {
      let key = JSON.stringify([step.used.found.sqlName, step.columns.map(({ name, type }) => [name, type])]);
      while (this.#copies.has(key)) key += "'";
      const copy = before.get(key) ?? new TableCopy(this.#deps);
      before.delete(key);
      this.#copies.set(key, copy);
      return [step, copy] as const;
    });
    for (const unused of before.values()) await unused.close();
    return new Map(copies);
  }
}

// Where each row of a result comes from one row of a table, whatever its other rows are, the result changes by
//   Q(added) - Q(removed).
// For a join of A and B, with K for the rows that were kept:
//   Q(A added, B new) - Q(A removed, B old) + Q(A kept, B added) - Q(A kept, B removed).
// Every pair of rows in that has been in the tables together, so no expression can fail on a pair that never was.

/** Whether the result is a sum over the step's rows, while the other steps' stay the same. */
export function isLinearIn({ local }: RunPlan, step: Step): boolean {
  // Which of two equal values names a group, or which tie passes a limit, may differ from when a row was added.
  if (!local || nodesOf(local).some(({ kind }) => ["aggregate", "limit", "opaque"].includes(kind))) return false;
  const uses = (node: Plan, linear: boolean): boolean[] =>
    step.leaves.includes(node as Leaf)
      ? [linear]
      : inputsOf(node).flatMap((input, at) => uses(input, linear && passesRows(node, at)));
  const [only, ...others] = uses(local, true);
  return only === true && others.length === 0;
}

function passesRows(node: Plan, input: number): boolean {
  if (node.kind === "join") return node.type !== "full" && input === 0;
  if (node.kind === "mark") return input === 0;
  return ["select", "project", "sort", "unnest"].includes(node.kind);
}

/** `sql` is the query over the copies, and `deltas` has those that changed, by their names. */
export function termsOf(sql: string, deltas: ReadonlyMap<string, CopyDelta>): Term[] {
  const over = (...subqueries: (readonly [name: string, rows: string])[]) =>
    subqueries.reduce((text, [name, rows]) => text.replaceAll(name, rows), sql);
  const all = [...deltas];
  return all.flatMap(([name, { added, removed }], at): Term[] => {
    const earlier = all.slice(0, at).map(([each, { kept }]) => [each, kept] as const);
    const old = all.slice(at + 1).map(([each, delta]) => [each, `(${delta.kept} UNION ALL ${delta.removed})`] as const);
    return [
      { sql: over(...earlier, [name, added]), sign: 1 },
      { sql: over(...earlier, [name, removed], ...old), sign: -1 },
    ];
  });
}
