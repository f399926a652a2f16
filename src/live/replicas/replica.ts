import type { LogicalPlan, PlanTable } from "../../engine/statement.js";
import { nodesOf } from "../../plan/plan.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { memoryOf, nameOf } from "../tables/scan.js";
import type { MemoryTable } from "../tables/table.js";
import type { Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change, type Row } from "../values/index.js";

/**
 * Tables held in memory, which stay there until `release`. They change only within transactions of the pipeline, so
 * whatever reads them sees each change whole. One that is out of date says why in its `failure`.
 */
export interface Replica {
  /** One for each table that was asked for, with that table's columns in their order, and maybe others after them. */
  readonly tables: readonly MemoryTable[];
  /** The memory that counts against its owner. Tables that several owners share are counted by their provider. */
  readonly bytes: number;
  /**
   * Present if the source has to be asked. Applies all that has changed in one transaction. If it rejects, the rows are
   * as they were, and the next call finds the same changes. Calls must not overlap.
   */
  readonly poll?: ((signal: AbortSignal) => Promise<void>) | undefined;
  release(): void;
}

export interface ReplicaRequest {
  readonly table: PlanTable;
  /** The names of the columns in use. The others may hold NULL. */
  readonly columns: ReadonlySet<string>;
}

/**
 * A way to learn of a source's changes. One that followed a database's log would be:
 *
 * ```ts
 * const capture: ReplicaProvider = {
 *   covers: ({ connector }) => logs.has(connector),
 *   async acquire(requests, signal) {
 *     const { position, copies } = await snapshotOf(requests, signal); // Each filled by `loadRows`.
 *     const stop = followLog(position, (changes) =>
 *       // One transaction of the source is one here, so no result shows half of it.
 *       pipeline.transact((txn) => copies.forEach((table, at) => applyChanges(txn, table, changes[at]))),
 *     );
 *     return { tables: copies, get bytes() { return bytesOf(copies); }, release: stop };
 *   },
 * };
 * ```
 */
export interface ReplicaProvider {
  covers(table: PlanTable): boolean;
  /** Gets all of one query's tables that it covers, to keep them consistent. Called outside any transaction. */
  acquire(requests: readonly ReplicaRequest[], signal: AbortSignal): Promise<Replica>;
}

/** The replicas of one query, as one. A table that is not in memory is read from its connector at each run. */
export type QueryInputs = Omit<Replica, "tables"> & Readonly<{ tables: readonly (MemoryTable | undefined)[] }>;

export interface InputRequest {
  readonly plan: LogicalPlan;
  /** The plan's tables that do not report their changes. */
  readonly polled: readonly PlanTable[];
  readonly incremental: boolean;
}

/** Finds what stands in memory for each table of a query. */
export class Replicas {
  readonly #providers: readonly ReplicaProvider[];
  readonly #mirror: ReplicaProvider["acquire"];

  /** `mirror` copies the tables that no provider covers. */
  constructor(providers: readonly ReplicaProvider[], mirror: ReplicaProvider["acquire"]) {
    this.#providers = providers;
    this.#mirror = mirror;
  }

  reportsChanges(table: PlanTable): boolean {
    return memoryOf(table) !== undefined || this.#providers.some((provider) => provider.covers(table));
  }

  /** Sources and streams stand for themselves. The `polled` tables are mirrored only for an `incremental` query. */
  async acquire({ plan, polled, incremental }: InputRequest, signal: AbortSignal): Promise<QueryInputs> {
    const tables = plan.tables.map(memoryOf);
    const replicas: Replica[] = [];
    const release = () => {
      for (const replica of replicas.splice(0)) replica.release();
    };
    const all = plan.tables.map((table, at) => ({ table, at, columns: columnsInUse(plan, at) }));
    const add = async (requests: typeof all, acquire: ReplicaProvider["acquire"]) => {
      if (requests.length === 0) return;
      const replica = await acquire(requests, signal);
      replicas.push(replica);
      for (const [index, { at }] of requests.entries()) tables[at] = replica.tables[index];
    };
    const missing = () => all.filter(({ table, at }) => !tables[at] && !polled.includes(table));
    try {
      for (const provider of this.#providers) {
        const covered = missing().filter(({ table }) => provider.covers(table));
        await add(covered, provider.acquire.bind(provider));
      }
      const lost = missing()[0]?.table;
      if (lost) {
        const { connector } = lost;
        throw new RpcError(ErrorCode.connector, `${nameOf(lost)} no longer reports its changes`, { connector });
      }
      const mirrored = all.filter(({ table }) => incremental && polled.includes(table));
      await add(mirrored, this.#mirror);
    } catch (error) {
      release();
      throw error;
    }
    return {
      tables,
      get bytes() {
        let bytes = 0;
        for (const replica of replicas) bytes += replica.bytes;
        return bytes;
      },
      poll: replicas.find(({ poll }) => poll)?.poll,
      release,
    };
  }
}

function columnsInUse(plan: LogicalPlan, at: number): Set<string> {
  const columns = plan.ok
    ? nodesOf(plan.query.plan).flatMap((node) =>
        node.kind === "scan" && plan.tableOf(node) === at ? node.columns : [],
      )
    : plan.tables[at]?.table.columns;
  return new Set(columns?.map(({ name }) => name));
}

/** Adds a source's rows to a table that nothing reads yet. Throws `MemoryLimitError` once the heap has no room. */
export function loadRows(table: MemoryTable, rows: Iterable<Row>): void {
  for (const row of rows) {
    const old = table.key.length > 0 ? table.find(row) : undefined;
    if (old) table.adjust(old, -1);
    table.reserve(1, bytesOfRow(row) + table.indexBytes(row));
    table.adjust(row, 1);
  }
}

/** Applies net changes to a replica's table. Throws `MemoryLimitError` before it changes anything. */
export function applyChanges(txn: Transaction, table: MemoryTable, changes: readonly Change[]): void {
  const added = changes.filter(({ weight }) => weight > 0);
  const bytes = added.reduce((sum, { row }) => sum + CHANGE_BYTES + table.indexBytes(row), 0);
  table.reserve(added.length, bytes);
  txn.merge(table, changes);
}
