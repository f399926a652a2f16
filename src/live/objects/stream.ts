import { isDeepStrictEqual } from "node:util";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import type { StreamListing } from "../../protocol/live.js";
import { linkedController } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import type { Clock } from "../../util/clock.js";
import { MemoryLimitError } from "../memory.js";
import { type StreamDefinition, writeInstant, writeRecord, writeRows } from "../storage/records.js";
import { columnListing, MemoryTable } from "../tables/table.js";
import { type Pipeline, withQueryTimeout } from "../transactions/pipeline.js";
import type { Transaction } from "../transactions/transaction.js";
import type { SuspendedWindows } from "../views/evaluator.js";
import type { View, ViewOwner } from "../views/view.js";
import { writeDuration } from "./duration.js";
import { type PlanDependencies, type PlannedStream, planStream } from "./stream-plan.js";

const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;

export interface StreamDependencies extends PlanDependencies {
  readonly pipeline: Pipeline;
  readonly objects: { find(name: string, kind: "source"): Readonly<{ table: MemoryTable }> };
  readonly clock: Clock;
}

let lastRank = 0;

/** A named view. Its rows are logged, so that its sinks and its closed windows go on from them after a restart. */
export class Stream {
  readonly kind = "stream";
  readonly name: string;
  readonly definition: StreamDefinition;
  readonly table: MemoryTable;
  /** Where its windows stood when it failed, as the journal has it. */
  suspended: SuspendedWindows | undefined;
  readonly #deps: StreamDependencies;
  readonly #rank = ++lastRank;
  readonly #life = linkedController();
  readonly #restoreBackoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
  #view: View | undefined;
  #cancelTick: (() => void) | undefined;
  #cancelRetry: (() => void) | undefined;
  #retryPoll: (() => void) | undefined;
  #retry: NodeJS.Timeout | undefined;

  constructor(definition: StreamDefinition, deps: StreamDependencies) {
    const { name, columns, time } = definition;
    this.name = name;
    this.definition = definition;
    this.#deps = deps;
    this.table = new MemoryTable({ name, columns });
    this.table.durable = true;
    if (!time) return;
    const column = columns.findIndex(({ name }) => name === time.column);
    this.table.time = { column, source: deps.objects.find(time.source, "source").table };
  }

  /** A stream that polls tables lags behind them anyway, so the server starts without waiting for its sources. */
  get mayLag(): boolean {
    return this.definition.resolved !== undefined;
  }

  /** The memory of its operators. */
  get stateBytes(): number {
    return this.#view?.bytes ?? 0;
  }

  /** Computes its first rows. `register` runs in that transaction. */
  async start(planned: PlannedStream, signal: AbortSignal, register: (txn: Transaction) => void): Promise<void> {
    const view = await this.#createView(planned, signal);
    await view.start(signal, (txn) => {
      register(txn);
      this.#startRefreshing(planned);
    });
  }

  /** Resumes from the stored rows. While a connector's table is unavailable, the stream is failed and retries. */
  async restore(): Promise<void> {
    const { signal } = this.#life;
    try {
      const plan = (limited: AbortSignal) => planStream(this.definition, this.#deps, limited, this.definition);
      const planned = await withQueryTimeout(signal, plan);
      const shapeOf = ({ columns, inputs, windowed }: StreamDefinition) => [columns, inputs, windowed];
      if (!isDeepStrictEqual(shapeOf(planned.definition), shapeOf(this.definition))) {
        throw new Error("its query now has other tables or columns; drop it and create it again");
      }
      const view = await this.#createView(planned, signal);
      await view.restore(this.suspended);
      this.#startRefreshing(planned);
    } catch (cause) {
      this.#view?.close();
      if (signal.aborted) return;
      // To start without the stream would lose its open windows, which a start with a larger heap still finds.
      if (cause instanceof MemoryLimitError && this.definition.windowed && !this.suspended && !this.#retry) {
        throw new Error(`cannot recover the windows of the stream ${this.name}: ${cause.message}`);
      }
      const failure = `the stream ${this.name} has failed: ${messageOf(cause)}`;
      const fail = (txn: Transaction) => {
        if (failure !== this.table.failure?.message) this.#deps.pipeline.settings.warn(failure, { stream: this.name });
        this.table.failure = new RpcError(ErrorCode.stream, failure, { table: this.name });
        txn.statusChanged.add(this.table);
        // Its sources move on without it, and which of its rows are from open windows is not known.
        if (this.definition.windowed && !this.suspended) this.#logSuspension(txn, { watermarks: [], open: [] });
      };
      await this.#deps.pipeline.transact(fail).catch(() => {});
      if (!signal.aborted) this.#retry = setTimeout(() => this.restore(), this.#restoreBackoff.nextMs()).unref();
    }
  }

  /** The records that say where its windows are suspended, or that they have resumed. */
  suspensionRecords(): Iterable<string> {
    const { name, suspended } = this;
    if (!suspended) return [writeRecord({ type: "resumed", name })];
    const watermarks = suspended.watermarks.map((each) => (each === undefined ? null : writeInstant(each)));
    const { codec } = this.table;
    return (function* () {
      yield writeRecord({ type: "stalled", name, watermarks });
      yield* writeRows({ type: "open", name }, suspended.open, codec);
    })();
  }

  listing(): StreamListing {
    const { name, columns, inputs, refresh } = this.definition;
    const sql = this.definition.sql + (refresh === undefined ? "" : ` WITH (refresh = '${writeDuration(refresh)}')`);
    const { size: rows, failure } = this.table;
    const incremental = this.#view?.incremental ?? false;
    const listing = { name, columns: columns.map(columnListing), sql, inputs, refreshSeconds: refresh };
    return { ...listing, incremental, rows, error: failure?.message };
  }

  close(): void {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the stream was dropped"));
    clearTimeout(this.#retry);
    this.#cancelTick?.();
    this.#cancelRetry?.();
    this.#view?.close();
  }

  /** Polls at the stream's period. A tick is skipped while the last poll is still running. */
  #startRefreshing({ strategy }: PlannedStream): void {
    const { clock, minPeriod } = this.#deps;
    const { refresh } = this.definition;
    // A query that is maintained from pushed rows alone cannot change with time. Any other may, as with now().
    const isCurrent = strategy.polled.length === 0 && strategy.incremental;
    if (refresh === undefined || isCurrent || this.#life.signal.aborted) return;
    const periodMs = 1000 * Math.max(refresh, minPeriod);
    const backoff = new Backoff(Math.max(FIRST_RETRY_MS, 1000 * minPeriod), periodMs);
    const poll = () => void (this.#deps.pipeline.stopped || this.#view?.poll());
    const tick = () => {
      this.#cancelTick = clock.after(periodMs, tick);
      if (!this.table.failure) backoff.reset();
      poll();
    };
    this.#cancelTick = clock.after(periodMs, tick);
    // A failed stream cannot be read, so it tries again sooner than its period, until the backoff has reached that.
    this.#retryPoll = () => {
      const ms = this.#cancelRetry ? periodMs : backoff.nextMs();
      if (ms >= periodMs) return;
      this.#cancelRetry = clock.after(ms, () => {
        this.#cancelRetry = undefined;
        if (this.table.failure) poll();
      });
    };
  }

  async #createView({ strategy }: PlannedStream, signal: AbortSignal): Promise<View> {
    const stream: ViewOwner = {
      table: this.table,
      rank: this.#rank,
      onSuspend: (txn, suspended) => this.#logSuspension(txn, suspended),
      onFailure: () => this.#retryPoll?.(),
    };
    // A run that reads a connector must not hold up the pipeline.
    const view = await this.#deps.views.create(strategy, { stream, trailing: strategy.polled.length > 0 }, signal);
    view.label = `the stream ${this.name}`;
    this.#view = view;
    this.#life.signal.throwIfAborted();
    return view;
  }

  #logSuspension(txn: Transaction, suspended?: SuspendedWindows): void {
    this.suspended = suspended;
    txn.records.push(this.suspensionRecords());
  }
}
