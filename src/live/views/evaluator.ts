import type { BoundStatement, LogicalPlan, PlanTable } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { HEAP_SHARE } from "../../util/heap.js";
import type { Compiled, Dataflow, MemoryLimit } from "../incremental/index.js";
import { reserve, withReserveHeap } from "../memory.js";
import { snapshotSource } from "../tables/scan.js";
import type { Snapshot } from "../tables/snapshot.js";
import type { MemoryTable } from "../tables/table.js";
import { type Pipeline, withQueryTimeout } from "../transactions/pipeline.js";
import { negated, type Transaction } from "../transactions/transaction.js";
import {
  bytesOfRow,
  CHANGE_BYTES,
  type Change,
  compareValues,
  consolidate,
  type Int,
  RowCodec,
} from "../values/index.js";
import { subtract } from "../values/int.js";

const BATCH_ROWS = 10_000;
/** Every live query that is run again may hold one batch that is not counted yet. */
const BATCH_BYTES = Math.round((1 << 20) * HEAP_SHARE);

type Watermarks = readonly (Int | undefined)[];

/** The state of a windowed query when it failed. Closed windows cannot be recomputed, so it resumes from here. */
export interface SuspendedWindows {
  /** The watermark of each input. Empty if the query cannot resume. */
  readonly watermarks: Watermarks;
  /** The part of its result that is from open windows. */
  readonly open: readonly Change[];
}

/** A query with the in-memory table for each of its inputs. */
export interface PlannedQuery {
  readonly bound: BoundStatement;
  readonly plan: LogicalPlan;
  /** By the plan's tables. A table that is not in memory is read from its connector. */
  readonly inputs: readonly (MemoryTable | undefined)[];
  /** A new, empty dataflow, or why the query is run again instead. */
  compile(): Compiled;
}

/** The whole result, or how it has changed. */
export type QueryResult = Readonly<{ whole: boolean; rows: readonly Change[] }>;

/** Computes a query's result: from the changes where it can be maintained, and else by running it again. */
export class Evaluator {
  readonly incremental: boolean;
  /** The sources whose watermarks close its windows. Empty if it has none that close. */
  readonly watermarkSources: readonly MemoryTable[];
  readonly #query: PlannedQuery;
  readonly #pipeline: Pipeline;
  readonly #windowSize: number;
  readonly #limit: MemoryLimit;
  #suspended: SuspendedWindows | undefined;
  #suspendedBytes = 0;
  /** Absent before the first result, and after a failure. */
  #dataflow: Dataflow | undefined;
  #watermarks: Watermarks = [];

  constructor(query: PlannedQuery, pipeline: Pipeline) {
    const compiled = query.compile();
    const window = compiled.ok ? compiled.dataflow.window : undefined;
    this.incremental = compiled.ok;
    this.watermarkSources = window?.tables.flatMap((at) => query.inputs[at]?.time?.source ?? []) ?? [];
    this.#windowSize = window?.size ?? 0;
    this.#query = query;
    this.#pipeline = pipeline;
    this.#limit = pipeline.limitFor(() => this.bytes);
  }

  get bytes(): number {
    return this.#dataflow?.bytes ?? this.#suspendedBytes;
  }

  get suspended(): SuspendedWindows | undefined {
    return this.#suspended;
  }

  set suspended(suspended: SuspendedWindows | undefined) {
    this.#suspended = suspended;
    this.#suspendedBytes = suspended?.open.reduce((sum, { row }) => sum + CHANGE_BYTES + bytesOfRow(row), 0) ?? 0;
  }

  get compare(): Dataflow["compare"] {
    return this.#dataflow?.compare;
  }

  /** The event time that its open windows reach back to. */
  retainFrom(source: MemoryTable): Int | undefined {
    if (!this.watermarkSources.includes(source)) return undefined;
    const watermarks = this.suspended?.watermarks ?? this.#watermarks;
    const own = watermarks.filter((_, at) =>
      this.watermarkSources.some((clock) => clock === this.#query.inputs[at]?.time?.source),
    );
    const min = own.map((each) => each ?? -Infinity).sort(compareValues)[0] ?? -Infinity;
    return min === -Infinity ? min : subtract(min, this.#windowSize);
  }

  /** The change of the result, and the rows that were late. Undefined if a `recompute` is needed. */
  step(txn: Transaction): Readonly<{ rows: readonly Change[]; late: number }> | undefined {
    const dataflow = this.#dataflow;
    if (!dataflow) return undefined;
    const { dropped } = dataflow;
    const watermarks = this.#currentWatermarks();
    try {
      const changes = this.#query.inputs.map((table) => table && txn.changesOf(table));
      return { rows: dataflow.apply(changes, watermarks, this.#limit), late: dataflow.dropped - dropped };
    } catch {
      // `recompute` meets the same error, unless it came from a row that is in neither the old result nor the new.
      this.discard(txn);
      return undefined;
    }
  }

  /** Call it once the result of `step` or `recompute` has been applied. */
  commit(): void {
    this.suspended = undefined;
    this.#watermarks = this.#currentWatermarks();
  }

  /** Frees the dataflow, since the result stays as it was before `txn`. */
  discard(txn: Transaction): void {
    const hadState = this.#dataflow !== undefined;
    this.#dataflow = undefined;
    if (!hadState || this.watermarkSources.length === 0 || this.suspended) return;
    try {
      this.suspended = { watermarks: this.#watermarks, open: this.#reload(txn.before).rows };
    } catch {
      this.suspended = { watermarks: [], open: [] };
    }
  }

  /** Rebuilds the open windows of a query whose result at `snapshot` is known already. */
  resume(snapshot: Snapshot): void {
    this.commit();
    this.#dataflow = this.#reload(snapshot).dataflow;
  }

  /** Starts afresh from the tables. Throws where the query fails on them. */
  async recompute(snapshot: Snapshot, signal: AbortSignal): Promise<QueryResult> {
    if (!this.incremental) return this.#rerun(snapshot, signal);
    const { suspended } = this;
    if (suspended?.watermarks.length === 0) {
      throw new RpcError(ErrorCode.stream, "its open windows cannot be recovered; drop it and create it again");
    }
    try {
      const { dataflow, rows } = this.#load(snapshot, suspended?.watermarks ?? [], this.#limit);
      const closing = dataflow.apply([], this.#currentWatermarks(), this.#limit);
      const open = suspended?.open ?? [];
      reserve(CHANGE_BYTES * open.length);
      this.#dataflow = dataflow;
      return {
        whole: !suspended,
        rows: suspended || closing.length > 0 ? consolidate(negated(open).concat(rows, closing)) : rows,
      };
    } catch (error) {
      // DuckDB decides whether the query fails, since it may never evaluate what failed here. It cannot drop late rows.
      if (this.watermarkSources.length > 0 || error instanceof RpcError) throw error;
      return this.#rerun(snapshot, signal);
    }
  }

  /** Loads a state that has been held before. No limit applies, since the open windows are lost if this fails. */
  #reload(snapshot: Snapshot) {
    return withReserveHeap(() => this.#load(snapshot, this.#watermarks));
  }

  /** The rows of the windows that have closed by `watermarks` are left out. */
  #load(snapshot: Snapshot, watermarks: Watermarks, limit?: MemoryLimit) {
    const compiled = this.#query.compile();
    if (!compiled.ok) throw new Error(compiled.reason);
    const { dataflow } = compiled;
    if (watermarks.length > 0) dataflow.apply([], watermarks);
    const tables = this.#query.inputs.map((table) => table && snapshot.rows(table));
    return { dataflow, rows: dataflow.apply(tables, watermarks, limit) };
  }

  #currentWatermarks(): Watermarks {
    return this.watermarkSources.length > 0 ? this.#query.inputs.map((table) => table?.time?.source.watermark) : [];
  }

  #rerun(snapshot: Snapshot, signal: AbortSignal): Promise<QueryResult> {
    const { bound, plan, inputs } = this.#query;
    const codec = new RowCodec(bound.columns.map((column) => column.sqlType));
    const substitute = ({ sqlName }: PlanTable) => {
      const table = inputs[plan.tables.findIndex((each) => each.sqlName === sqlName)];
      return table && snapshotSource(table, snapshot);
    };
    return withQueryTimeout(signal, async (limited) => {
      const cursor = bound.open(substitute);
      const rows: Change[] = [];
      try {
        for (let exhausted = false, bytes = 0; !exhausted; ) {
          const batch = await cursor.next(BATCH_ROWS, limited, { maxBytes: BATCH_BYTES });
          for (const json of batch.rows) {
            const row = codec.fromWire(json);
            rows.push({ row, weight: 1 });
            const rowBytes = bytesOfRow(row);
            bytes += rowBytes;
            reserve(CHANGE_BYTES + rowBytes);
          }
          exhausted = batch.exhausted;
          if (!exhausted) this.#pipeline.checkHardLimit(bytes);
        }
        return { whole: true, rows };
      } catch (error) {
        // Other queries may need the memory while the cursor closes.
        rows.length = 0;
        throw error;
      } finally {
        await cursor.close();
      }
    });
  }
}
