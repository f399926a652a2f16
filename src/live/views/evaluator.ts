import type { BoundStatement, LogicalPlan, PlanTable } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { HEAP_SHARE } from "../../util/heap.js";
import { withDeadline } from "../deadline.js";
import type { Compiled, Dataflow, MemoryLimit } from "../incremental/index.js";
import { reserve, withReserveHeap } from "../memory.js";
import { memorySource } from "../tables/scan.js";
import type { Snapshot } from "../tables/snapshot.js";
import type { MemoryTable } from "../tables/table.js";
import type { Pipeline } from "../transactions/pipeline.js";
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

/** Where a query with windows stood when it failed. Its closed windows cannot be computed again, so it goes on from here. */
export interface Stall {
  /** Those of its inputs. None at all says that it cannot go on. */
  readonly watermarks: Watermarks;
  /** The part of its answer that is from open windows. */
  readonly open: readonly Change[];
}

/** A query with what stands for each of its tables. */
export interface PlannedQuery {
  readonly bound: BoundStatement;
  readonly plan: LogicalPlan;
  /** For each of the plan's tables. One that is not in memory is read from its connector. */
  readonly inputs: readonly (MemoryTable | undefined)[];
  /** A new, empty dataflow, or why the query is run again instead. */
  compile(): Compiled;
}

/** The whole answer, or how it has changed. */
export type Outcome = Readonly<{ whole: boolean; rows: readonly Change[] }>;

/** Computes a query's answer: from the changes where it can be maintained, and else by running it again. */
export class Evaluator {
  readonly incremental: boolean;
  /** The sources whose watermarks close its windows. Empty if it has none that close. */
  readonly clocks: readonly MemoryTable[];
  readonly #query: PlannedQuery;
  readonly #pipeline: Pipeline;
  readonly #windowSize: number;
  readonly #limit: MemoryLimit;
  #stall: Stall | undefined;
  #stallBytes = 0;
  /** Absent before the first answer, and after a failure. */
  #dataflow: Dataflow | undefined;
  #watermarks: Watermarks = [];

  constructor(query: PlannedQuery, pipeline: Pipeline) {
    const compiled = query.compile();
    const window = compiled.ok ? compiled.dataflow.window : undefined;
    this.incremental = compiled.ok;
    this.clocks = window?.tables.flatMap((at) => query.inputs[at]?.time?.source ?? []) ?? [];
    this.#windowSize = window?.size ?? 0;
    this.#query = query;
    this.#pipeline = pipeline;
    this.#limit = pipeline.limitFor(() => this.bytes);
  }

  get bytes(): number {
    return this.#dataflow?.bytes ?? this.#stallBytes;
  }

  get stall(): Stall | undefined {
    return this.#stall;
  }

  set stall(stall: Stall | undefined) {
    this.#stall = stall;
    this.#stallBytes = stall?.open.reduce((sum, { row }) => sum + CHANGE_BYTES + bytesOfRow(row), 0) ?? 0;
  }

  get compare(): Dataflow["compare"] {
    return this.#dataflow?.compare;
  }

  /** The event time that its open windows reach back to. */
  needs(source: MemoryTable): Int | undefined {
    if (!this.clocks.includes(source)) return undefined;
    const watermarks = this.stall?.watermarks ?? this.#watermarks;
    const own = watermarks.filter((_, at) =>
      this.clocks.some((clock) => clock === this.#query.inputs[at]?.time?.source),
    );
    const least = own.map((each) => each ?? -Infinity).sort(compareValues)[0] ?? -Infinity;
    return least === -Infinity ? least : subtract(least, this.#windowSize);
  }

  /** The change of the answer, and the rows that were late. Undefined if that takes a `recompute`. */
  step(txn: Transaction): Readonly<{ rows: readonly Change[]; late: number }> | undefined {
    const dataflow = this.#dataflow;
    if (!dataflow) return undefined;
    const { dropped } = dataflow;
    const watermarks = this.#presentWatermarks();
    try {
      const changes = this.#query.inputs.map((table) => table && txn.changesOf(table));
      return { rows: dataflow.apply(changes, watermarks, this.#limit), late: dataflow.dropped - dropped };
    } catch {
      // `recompute` meets the same error, unless it came from a row that is in neither the old answer nor the new.
      this.discard(txn);
      return undefined;
    }
  }

  /** The answer that `step` or `recompute` gave has been taken. */
  settle(): void {
    this.stall = undefined;
    this.#watermarks = this.#presentWatermarks();
  }

  /** Frees its state, since the answer stays as it was before `txn`. */
  discard(txn: Transaction): void {
    const hadState = this.#dataflow !== undefined;
    this.#dataflow = undefined;
    if (!hadState || this.clocks.length === 0 || this.stall) return;
    try {
      this.stall = { watermarks: this.#watermarks, open: this.#reload(txn.before).rows };
    } catch {
      this.stall = { watermarks: [], open: [] };
    }
  }

  /** Takes up windows whose answer at `moment` is known already. */
  resume(moment: Snapshot): void {
    this.settle();
    this.#dataflow = this.#reload(moment).dataflow;
  }

  /** Starts afresh from the tables. Throws where the query fails on them. */
  async recompute(moment: Snapshot, signal: AbortSignal): Promise<Outcome> {
    if (!this.incremental) return this.#rerun(moment, signal);
    const { stall } = this;
    if (stall?.watermarks.length === 0) {
      throw new RpcError(ErrorCode.stream, "its open windows cannot be recovered; drop it and create it again");
    }
    try {
      const { dataflow, rows } = this.#load(moment, stall?.watermarks ?? [], this.#limit);
      const closing = dataflow.apply([], this.#presentWatermarks(), this.#limit);
      const open = stall?.open ?? [];
      reserve(CHANGE_BYTES * open.length);
      this.#dataflow = dataflow;
      return {
        whole: !stall,
        rows: stall || closing.length > 0 ? consolidate(negated(open).concat(rows, closing)) : rows,
      };
    } catch (error) {
      // DuckDB has the last word, since it may never evaluate what failed here. But it knows nothing of late rows.
      if (this.clocks.length > 0 || error instanceof RpcError) throw error;
      return this.#rerun(moment, signal);
    }
  }

  /** Loads a state that has been held before. No limit applies, since the open windows are lost if this fails. */
  #reload(moment: Snapshot) {
    return withReserveHeap(() => this.#load(moment, this.#watermarks));
  }

  /** The rows of the windows that have closed by `watermarks` are left out. */
  #load(moment: Snapshot, watermarks: Watermarks, limit?: MemoryLimit) {
    const compiled = this.#query.compile();
    if (!compiled.ok) throw new Error(compiled.reason);
    const { dataflow } = compiled;
    if (watermarks.length > 0) dataflow.apply([], watermarks);
    const tables = this.#query.inputs.map((table) => table && moment.rows(table));
    return { dataflow, rows: dataflow.apply(tables, watermarks, limit) };
  }

  #presentWatermarks(): Watermarks {
    return this.clocks.length > 0 ? this.#query.inputs.map((table) => table?.time?.source.watermark) : [];
  }

  #rerun(moment: Snapshot, signal: AbortSignal): Promise<Outcome> {
    const { bound, plan, inputs } = this.#query;
    const codec = new RowCodec(bound.columns.map((column) => column.sqlType));
    const substitute = ({ sqlName }: PlanTable) => {
      const table = inputs[plan.tables.findIndex((each) => each.sqlName === sqlName)];
      return (
        table &&
        memorySource(
          () => table,
          () => moment,
        )
      );
    };
    return withDeadline(signal, async (limited) => {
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
          if (!exhausted) this.#pipeline.checkOverdraft(bytes);
        }
        return { whole: true, rows };
      } catch (error) {
        // Others may need the room while the cursor closes.
        rows.length = 0;
        throw error;
      } finally {
        await cursor.close();
      }
    });
  }
}
