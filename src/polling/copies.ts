import type { Reader, ScanRequest, Source } from "../connectors/contract.js";
import { isSnapshotConflict } from "../connectors/snapshot-conflict.js";
import { DuckDbError } from "../duckdb/error.js";
import type { ActiveConnector } from "../engine/connectors/active-connectors.js";
import type { Environment } from "../engine/environment.js";
import { Run } from "../engine/execution/run.js";
import { planRun } from "../engine/planner/plan-run.js";
import type { RunPlan, ScanStep, Step } from "../engine/planner/steps.js";
import { useTables } from "../engine/planner/used-tables.js";
import { messageOf, RpcError } from "../protocol/errors.js";
import { linkedController, untilAborted } from "../util/abort.js";
import type { WatchedQuery } from "./polling.js";
import { TableCopy, type Update } from "./table-copy.js";

/** A run over copies, and what it took to bring each of them up to date. */
export type CopiedRun = Readonly<{
  run: Run;
  updates: ReadonlyMap<Step, Readonly<{ copy: TableCopy; update: Update }>>;
  /** How often the copies have been updated, or begun to be. */
  turn?: number;
}>;

/** The query's plan if `connectors` only scan their tables, with no keys from joins, and `scan` answers for them. */
export async function planOverCopies(
  { bound, parameters }: WatchedQuery,
  connectors: ReadonlySet<string>,
  scan: Reader["scan"],
  environment: Environment,
  signal: AbortSignal,
): Promise<Readonly<{ plan: RunPlan; now: Date; originals: ReadonlyMap<ActiveConnector, ActiveConnector> }>> {
  const now = new Date();
  const used = await useTables(bound.tables, true, environment.catalog, signal);
  const read = async () => ({ scan, close: async () => {} });
  const standIns = new Map(
    used
      .filter(({ active }) => connectors.has(active.name))
      .map(({ active }) => {
        const source: Source = { ...active.source, local: true, translate: undefined, read };
        return [active, { ...active, source }] as const;
      }),
  );
  const replaced = new Map(used.map((each) => [each, { ...each, active: standIns.get(each.active) ?? each.active }]));
  const tables = used.map((each) => replaced.get(each) ?? each);
  const plan = await planRun({ bound, tables, parameters, now }, environment, signal);
  return { plan, now, originals: new Map([...standIns].map(([original, standIn]) => [standIn, original])) };
}

/** Copies of all that one query reads from some databases, and runs of the query over them. */
export class Copies {
  readonly #query: WatchedQuery;
  readonly #connectors: ReadonlySet<string>;
  readonly #environment: Environment;
  #copies = new Map<string, TableCopy>();
  #turn = 0;

  constructor(query: WatchedQuery, connectors: ReadonlySet<string>, environment: Environment) {
    this.#query = query;
    this.#connectors = connectors;
    this.#environment = environment;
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
      const select = `SELECT ${columns.map((_, at) => `c${at}`).join(", ")} FROM ${found.copy.name}`;
      yield { kind: "file", select } as const;
    }
    const { plan, now, originals } = await planOverCopies(
      this.#query,
      this.#connectors,
      scan,
      this.#environment,
      signal,
    );
    const steps = plan.steps.filter((step): step is ScanStep => originals.has(step.active));
    const copies = await this.#copiesFor(steps);

    const turn = ++this.#turn;
    // One connector at a time, so that no connection is held while another is waited for.
    for (const [standIn, { source }] of originals) {
      const own = [...copies].filter(([step]) => step.active === standIn);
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
        if (isSnapshotConflict(error)) throw standIn.failure(error);
        // These are the engine's own, and hold no secret.
        if (error instanceof DuckDbError || error instanceof RpcError) throw error;
        throw new Error(`${standIn.name}: ${standIn.redact(messageOf(error))}`);
      } finally {
        reading.abort(new Error("the rows are no longer wanted"));
        reading.detach();
        void opening.then((reader) => reader.close()).catch(() => {});
      }
    }
    return { run: new Run(plan, now, this.#environment), updates, turn };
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
      const copy = before.get(key) ?? new TableCopy(this.#environment);
      before.delete(key);
      this.#copies.set(key, copy);
      return [step, copy] as const;
    });
    for (const unused of before.values()) await unused.close();
    return new Map(copies);
  }
}
