import type { BoundStatement, JsonRow, LogicalPlan, PlanTable } from "../../engine/statement.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { HEAP_SHARE, MORE_HEAP } from "../../util/heap.js";
import { compile, type Dataflow, type MemoryLimit } from "../incremental/index.js";
import { MemoryLimitError, reserve } from "../memory.js";
import { snapshotSource } from "../tables/scan.js";
import type { Snapshot } from "../tables/snapshot.js";
import { checkResultRow, type MemoryTable } from "../tables/table.js";
import { type Dependent, type Pipeline, withQueryTimeout } from "../transactions/pipeline.js";
import type { Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change, RowCodec } from "../values/index.js";
import type { ViewListener } from "../views/view.js";

const MAX_RESULT_BYTES = Math.round((64 << 20) * Math.min(1, 2 * HEAP_SHARE));

/** The in-memory table for one of the plan's tables, and whether its past state is read. */
type Input = Readonly<{ table: MemoryTable; past: boolean }>;

export type MatchListener = Pick<ViewListener, "onChange" | "onError">;

/**
 * Follows a condition F(present, past) over two states of its tables. A transaction from `old` to `new` matches
 *
 *     F(new, old) - F(old, old)
 *
 * so the dataflow takes each change twice: for the present, which gives the matches, and then for the past, which
 * leaves it at F(new, new) for the next transaction.
 */
export class Transition implements Dependent {
  readonly label = "a subscription";
  readonly rank = Number.POSITIVE_INFINITY;
  readonly inputs: readonly MemoryTable[];
  readonly incremental: boolean;
  readonly #bound: BoundStatement;
  readonly #plan: LogicalPlan;
  readonly #slots: readonly Input[];
  readonly #pipeline: Pipeline;
  readonly #listener: MatchListener;
  readonly #life = linkedController();
  readonly #limit: MemoryLimit;
  #dataflow: Dataflow | undefined;

  constructor(
    bound: BoundStatement,
    plan: LogicalPlan,
    slots: readonly Input[],
    pipeline: Pipeline,
    listener: MatchListener,
  ) {
    this.inputs = [...new Set(slots.map(({ table }) => table))];
    this.incremental = compile(plan).ok;
    this.#bound = bound;
    this.#plan = plan;
    this.#slots = slots;
    this.#pipeline = pipeline;
    this.#listener = listener;
    this.#limit = pipeline.limitFor(() => this.bytes);
  }

  get bytes(): number {
    return this.#dataflow?.bytes ?? 0;
  }

  /** Starts following, from the transaction after `txn`. */
  start(txn: Transaction): void {
    for (const table of this.inputs) table.checkNotDropped();
    for (const { failure } of this.inputs) if (failure) throw failure;
    const failure = this.#load(txn.head);
    if (failure instanceof MemoryLimitError) throw failure;
    this.#pipeline.checkMemory(this.bytes);
    this.#pipeline.attach(this);
  }

  onTransaction(txn: Transaction): Promise<void> | undefined {
    if (this.#life.signal.aborted) return undefined;
    for (const table of this.inputs) if (table.failure && txn.statusChanged.has(table)) this.#fail(txn, table.failure);
    if (this.inputs.every((table) => txn.changesOf(table).length === 0)) return undefined;
    const matches = this.#step(txn);
    if (!matches) return this.#rerun(txn);
    this.#notify(txn, matches);
    return undefined;
  }

  close(): void {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the subscription has ended"));
    this.#pipeline.detach(this);
  }

  #step(txn: Transaction): readonly Change[] | undefined {
    const changes = (past: boolean) =>
      this.#slots.map((slot) => (slot.past === past ? txn.changesOf(slot.table) : undefined));
    try {
      const matches = this.#dataflow?.apply(changes(false), [], this.#limit);
      for (const { row } of matches ?? []) checkResultRow(row, bytesOfRow(row));
      this.#dataflow?.apply(changes(true), [], this.#limit);
      return matches;
    } catch {
      // Running the query decides whether it fails, and gives the result.
      this.#dataflow = undefined;
      return undefined;
    }
  }

  /** A condition that fails on these rows is left with no dataflow, and so is run again at the next transaction. Returns the failure. */
  #load(snapshot: Snapshot): unknown {
    const compiled = compile(this.#plan);
    if (!compiled.ok) return undefined;
    try {
      compiled.dataflow.apply(
        this.#slots.map(({ table }) => snapshot.rows(table)),
        [],
        this.#limit,
      );
      this.#dataflow = compiled.dataflow;
      return undefined;
    } catch (error) {
      this.#dataflow = undefined;
      return error;
    }
  }

  async #rerun(txn: Transaction): Promise<void> {
    const codec = new RowCodec(this.#bound.columns.map((column) => column.sqlType));
    try {
      const rows = await this.#run(txn.head, txn.before);
      const unchanged = new Set(rows.length > 0 ? await this.#run(txn.before, txn.before) : []);
      const matches = rows.filter((json) => !unchanged.has(json));
      this.#notify(
        txn,
        matches.map((json) => {
          const row = codec.fromWire(json);
          reserve(CHANGE_BYTES + bytesOfRow(row));
          return { row, weight: 1 };
        }),
      );
      if (this.incremental) this.#load(txn.head);
    } catch (error) {
      this.#fail(txn, error);
    }
  }

  #run(present: Snapshot, past: Snapshot): Promise<readonly JsonRow[]> {
    const substitute = ({ sqlName }: PlanTable) => {
      const slot = this.#slots[this.#plan.tables.findIndex((table) => table.sqlName === sqlName)];
      return slot && snapshotSource(slot.table, slot.past ? past : present);
    };
    return withQueryTimeout(this.#life.signal, async (signal) => {
      const cursor = this.#bound.open(substitute);
      const reading = cursor.next(Number.POSITIVE_INFINITY, signal, { maxBytes: MAX_RESULT_BYTES });
      const { rows, exhausted } = await reading.finally(() => cursor.close());
      if (exhausted) return [...rows];
      throw new RpcError(
        ErrorCode.limit,
        `the condition is true of over ${MAX_RESULT_BYTES >> 20} MiB of rows; ${MORE_HEAP}`,
      );
    });
  }

  #notify(txn: Transaction, matches: readonly Change[]): void {
    if (matches.length > 0) txn.onPublished((commit) => this.#listener.onChange(matches, commit));
  }

  #fail(txn: Transaction, cause: unknown): void {
    const isNamed = cause instanceof RpcError && cause.code !== ErrorCode.invalidQuery;
    const error = isNamed ? cause : new RpcError(ErrorCode.stream, messageOf(cause));
    if (!this.#life.signal.aborted) txn.onPublished((commit) => this.#listener.onError(error, commit));
  }
}
