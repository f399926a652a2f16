import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { releaseFrames, reserve } from "../memory.js";
import type { QueryInputs } from "../replicas/replica.js";
import { checkResultRow, MemoryTable } from "../tables/table.js";
import type { Dependent, Pipeline } from "../transactions/pipeline.js";
import { type Commit, countRows, difference, type Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change, type Int } from "../values/index.js";
import { CommitQueue } from "./commit-queue.js";
import { Evaluator, type PlannedQuery, type QueryResult, type SuspendedWindows } from "./evaluator.js";

/** A failed view that is this quick to compute tries again as soon as a row is deleted. */
const CHEAP_MS = 250;
/** Otherwise the retries of all failed views take at most a tenth of the time. */
const BACKOFF_FACTOR = 10;
const MIN_BACKOFF_MS = 100;
const MAX_SHARED_BACKOFF_MS = 60_000;
/** A view is held to the limit once it has grown by this much, so that a small one does not fail for a large one. */
const CHECK_EVERY_BYTES = 1 << 20;

/** Each call comes once its transaction is durable, in the order of the transactions. */
export interface ViewListener {
  /** The result that the later changes apply to. */
  onStart(rows: readonly Change[], commit: Commit): void;
  /** `delta` is never empty. After `onError`, it has all that has changed since the last call. */
  onChange(delta: readonly Change[], commit: Commit): void;
  onError(error: RpcError, commit: Commit): void;
  /** A failure is over, whether or not the result has changed. */
  onRecover?(): void;
}

/** The stream that a view computes. */
export interface ViewOwner {
  readonly table: MemoryTable;
  readonly rank: number;
  /** Logs where its windows stand after a failure, or with no `suspended`, that they go on. */
  onSuspend(txn: Transaction, suspended?: SuspendedWindows): void;
  /** Called for each attempt that fails. */
  onFailure(): void;
}

export interface ViewOptions {
  /** Without one, the view has a table of its own, which nothing else follows. */
  readonly stream?: ViewOwner;
  /**
   * If the query has to be run again, that happens after the write has committed, so writers do not wait for it. With
   * no `stream`, the view is for one listener, and one with windows keeps no result, which would grow for ever.
   */
  readonly trailing?: boolean | undefined;
}

/** A query's result, kept current. */
export class View implements Dependent {
  label = "a live query";
  readonly rank: number;
  readonly inputs: readonly MemoryTable[];
  readonly output: MemoryTable;
  readonly #replicas: QueryInputs;
  readonly #isPolled: boolean;
  readonly #pipeline: Pipeline;
  readonly #options: ViewOptions;
  readonly #evaluator: Evaluator;
  readonly #queue: CommitQueue | undefined;
  readonly #listeners = new Set<ViewListener>();
  readonly #life = linkedController();
  /** The last result in the query's order, if that came from running it. */
  #ordered: readonly Change[] | undefined;
  #keepsResult = true;
  #dirty = false;
  #polling = false;
  #pollFailure: RpcError | undefined;
  #checkedBytes = 0;
  #cost = 0;
  #backoffUntil = 0;
  #retry: NodeJS.Timeout | undefined;

  constructor(query: PlannedQuery, replicas: QueryInputs, pipeline: Pipeline, options: ViewOptions) {
    const columns = query.bound.columns.map(({ name, sqlType }) => ({ name, type: sqlType }));
    this.rank = options.stream?.rank ?? Number.POSITIVE_INFINITY;
    this.inputs = query.inputs.filter((table) => table !== undefined);
    this.output = options.stream?.table ?? new MemoryTable({ name: "answer", columns });
    this.#replicas = replicas;
    this.#isPolled = replicas.poll !== undefined || query.inputs.includes(undefined);
    this.#pipeline = pipeline;
    this.#options = options;
    this.#evaluator = new Evaluator(query, pipeline);
    this.#queue =
      options.trailing && !this.incremental ? new CommitQueue((commit) => this.#catchUp(commit)) : undefined;
  }

  /** Whether it is maintained from changes rather than run again. */
  get incremental(): boolean {
    return this.#evaluator.incremental;
  }

  get bytes(): number {
    return this.#evaluator.bytes + this.#replicas.bytes + (this.#options.stream ? 0 : this.output.bytes);
  }

  /** It has windows that close, whose rows no table keeps. */
  get windowed(): boolean {
    return this.#evaluator.watermarkSources.length > 0;
  }

  /** Why the result is out of date, if it is. */
  get failure(): RpcError | undefined {
    return this.output.failure ?? this.#pollFailure;
  }

  get suspended(): SuspendedWindows | undefined {
    return this.#evaluator.suspended;
  }

  /** Computes the first result, and follows from there. `register` runs in that transaction, and may throw to undo it. */
  async start(signal: AbortSignal, register?: (txn: Transaction) => void): Promise<void> {
    const pipeline = this.#pipeline;
    const { stream } = this.#options;
    let isRegistered = false;
    const check = () => {
      this.#life.signal.throwIfAborted();
      for (const table of this.inputs) table.checkNotDropped();
    };
    const finish = (txn: Transaction, result: QueryResult) => {
      check();
      this.#applyResult(txn, result);
      if (stream || !this.#queue) pipeline.checkMemory(this.bytes + (stream ? this.output.bytes : 0));
      register?.(txn);
      isRegistered = stream !== undefined;
      this.#queue?.start();
    };
    try {
      const snapshot = await pipeline.transact(async (txn) => {
        check();
        this.#checkInputs();
        if (!this.#queue) finish(txn, await this.#evaluator.recompute(txn.head, signal));
        pipeline.attach(this);
        return txn.head;
      });
      if (!this.#queue) return;
      const result = await this.#evaluator.recompute(snapshot, signal);
      await pipeline.transact((txn) => finish(txn, result));
    } catch (error) {
      // A stream that only waits for the disk is registered, and has to go on following.
      if (!isRegistered) this.close();
      throw forClient(error);
    }
  }

  /** For a stream whose stored rows are in `output`. What has changed meanwhile comes as one delta. */
  restore(suspended: SuspendedWindows | undefined): Promise<void> {
    return this.#pipeline.transact((txn) => {
      this.#life.signal.throwIfAborted();
      this.#evaluator.suspended = suspended;
      if (this.windowed && !suspended) this.#evaluator.resume(txn.head);
      this.#dirty = true;
      this.#pipeline.attach(this);
      this.#queue?.start();
    });
  }

  /** Resolves once `onStart` has been called, with the function that stops the calls. */
  async listen(listener: ViewListener): Promise<() => void> {
    await this.#pipeline.transact((txn) => {
      const { failure } = this.output;
      reserve(CHANGE_BYTES * this.output.distinct);
      const rows = this.output.entries();
      this.#keepsResult = !this.#options.trailing || !this.windowed;
      if (!this.#keepsResult) txn.merge(this.output, difference(this.output, []));
      txn.onPublished((commit) => {
        this.#listeners.add(listener);
        listener.onStart(rows, commit);
        if (failure) listener.onError(failure, commit);
      });
    });
    return () => void this.#listeners.delete(listener);
  }

  /** The result after all earlier writes. If the view was opened as `ordered`, it is in the query's order. */
  current(): Promise<readonly Change[]> {
    return this.#pipeline.transact(() => {
      if (this.output.failure) throw this.output.failure;
      const { compare } = this.#evaluator;
      reserve(CHANGE_BYTES * this.output.distinct);
      const rows = this.#ordered ?? this.output.entries();
      return compare ? rows.toSorted((a, b) => compare(a.row, b.row)) : rows;
    });
  }

  /** Reads the polled tables again. Does nothing while an earlier call is still doing so. */
  async poll(): Promise<void> {
    const { poll } = this.#replicas;
    if (this.#polling || this.#queue?.isBehind || this.#life.signal.aborted) return;
    if (!poll) return this.#refresh();
    this.#polling = true;
    const error = await poll(this.#life.signal).then(() => undefined, forClient);
    const report = (txn: Transaction) => {
      // A stream fails until a poll succeeds. A listener is told, and goes on over the rows that were last polled.
      if (this.#options.stream) this.#dirty = true;
      else if (!error) this.#notify(txn, (listener) => listener.onRecover?.());
      else if (error.message !== this.#pollFailure?.message) {
        this.#notify(txn, (listener, commit) => listener.onError(error, commit));
      }
      this.#pollFailure = releaseFrames(error);
    };
    if (error || this.#pollFailure) await this.#pipeline.transact(report).catch(() => {});
    this.#polling = false;
  }

  retainFrom(source: MemoryTable): Int | undefined {
    return this.#evaluator.retainFrom(source);
  }

  onTransaction(txn: Transaction): Promise<void> | undefined {
    if (this.#life.signal.aborted) return undefined;
    const changes = this.inputs.reduce((sum, table) => sum + countRows(txn.changesOf(table)), 0);
    const isForced = this.#dirty || this.inputs.some((table) => txn.statusChanged.has(table));
    if (changes === 0 && !isForced && !this.#evaluator.watermarkSources.some((source) => txn.advanced.has(source)))
      return;
    this.#dirty = false;
    if (changes > 0) this.output.meter.ingest(changes);
    if (changes > 0) this.output.meter.cycles++;
    if (this.#queue) return void txn.onPublished((commit) => this.#queue?.push(commit));
    if (this.output.failure && !isForced && this.#backsOff(txn)) return undefined;

    try {
      this.#checkInputs();
      const step = this.#evaluator.step(txn);
      if (!step) return this.#recompute(txn);
      this.#applyResult(txn, { whole: false, rows: step.rows });
      this.output.meter.dropped += step.late;
      for (const source of step.late > 0 ? this.#evaluator.watermarkSources : []) {
        txn.late.set(source, Math.max(step.late, txn.late.get(source) ?? 0));
      }
    } catch (error) {
      this.#fail(txn, error);
    }
    return undefined;
  }

  close(): void {
    if (this.#life.signal.aborted) return;
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the query was closed"));
    clearTimeout(this.#retry);
    this.#queue?.close();
    this.#listeners.clear();
    this.#pipeline.detach(this);
    this.#replicas.release();
  }

  async #recompute(txn: Transaction): Promise<void> {
    const started = performance.now();
    try {
      this.#applyResult(txn, await this.#evaluator.recompute(txn.head, this.#life.signal));
    } catch (error) {
      this.#cost = performance.now() - started;
      this.#backoffUntil = performance.now() + Math.max(MIN_BACKOFF_MS, this.#backoffMs());
      if (!this.#life.signal.aborted) this.#fail(txn, error);
    }
  }

  async #catchUp({ snapshot, time }: Commit): Promise<void> {
    const [result] = await Promise.allSettled([this.#evaluator.recompute(snapshot, this.#life.signal)]);
    const work = async (txn: Transaction) => {
      if (this.#options.stream) await this.#pipeline.waitForCapacity();
      // A dropped stream's table may not change, or the log would have rows after its drop.
      if (this.#life.signal.aborted) return;
      txn.time = time;
      try {
        if (result.status === "rejected") throw result.reason;
        this.#applyResult(txn, result.value);
      } catch (error) {
        this.#fail(txn, error);
      }
    };
    if (!this.#life.signal.aborted) await this.#pipeline.transact(work).catch(() => this.#refreshLater(1000));
  }

  #checkInputs(): void {
    for (const { failure } of this.inputs) if (failure) throw failure;
    if (this.#pollFailure && this.#options.stream) throw this.#pollFailure;
  }

  /** Writes a result to `output` and notifies the listeners. Throws before it changes anything. */
  #applyResult(txn: Transaction, { whole, rows }: QueryResult): void {
    const { output } = this;
    const changes = whole ? difference(output, rows) : rows;
    this.#checkCapacity(changes);
    if (whole || this.#keepsResult) txn.merge(output, changes);
    this.#ordered = !whole || this.#evaluator.compare || this.#queue || this.#options.stream ? undefined : rows;
    if (this.#evaluator.suspended) this.#options.stream?.onSuspend(txn);
    this.#evaluator.commit();
    if (output.failure) this.#notify(txn, (listener) => listener.onRecover?.());
    txn.clearFailure(output);

    const delta = this.#keepsResult ? txn.changesOf(output) : rows;
    this.#pipeline.meter.emitted += countRows(delta);
    if (delta.length > 0) this.#notify(txn, (listener, commit) => listener.onChange(delta, commit));
  }

  /** Throws unless the state as it is and the result with these changes fit the memory. */
  #checkCapacity(changes: readonly Change[]): void {
    const { output } = this;
    let [addedRows, addedBytes, indexBytes, growth] = [0, 0, 0, 0];
    for (const { row, weight } of changes) {
      const rowBytes = bytesOfRow(row);
      const entryBytes = output.indexBytes(row);
      growth += Math.sign(weight) * (rowBytes + entryBytes);
      if (weight < 0) continue;
      checkResultRow(row, rowBytes);
      addedRows++;
      addedBytes += rowBytes;
      indexBytes += entryBytes;
    }
    const pipeline = this.#pipeline;
    const bytes = this.#evaluator.bytes + output.bytes + growth;
    const step = Math.min(CHECK_EVERY_BYTES, pipeline.settings.memoryBytes / (8 * pipeline.dependents.length));
    // Rows that replace others leave the result as large as it was, but a sink's backlog has both.
    // Writes are refused once that backlog is too large. Refreshes are not, so each is checked here.
    const isRefresh = this.#isPolled && this.#options.stream !== undefined && changes.length > 0;
    if (isRefresh || bytes > this.#checkedBytes + step || addedBytes > CHECK_EVERY_BYTES)
      pipeline.checkHardLimit(growth);
    if (Math.abs(bytes - this.#checkedBytes) > step) this.#checkedBytes = bytes;
    output.reserve(addedRows, indexBytes + CHANGE_BYTES * changes.length);
  }

  #fail(txn: Transaction, cause: unknown): void {
    const { output } = this;
    const { code, message, data } = forClient(cause);
    const error = this.#options.stream
      ? new RpcError(ErrorCode.stream, `the stream ${output.name} has failed: ${message}`, { table: output.name })
      : new RpcError(code === ErrorCode.invalidQuery ? ErrorCode.stream : code, message, data);
    this.#evaluator.discard(txn);
    this.#options.stream?.onFailure();
    if (!output.failure && this.suspended) this.#options.stream?.onSuspend(txn, this.suspended);
    // A limit can clear with no change to the tables. A stream that reads a connector at each run has its own retries.
    if ((code === ErrorCode.limit || code === ErrorCode.timeLimit) && !(this.#queue && this.#options.stream)) {
      this.#refreshLater(Math.max(1000, this.#backoffMs()));
    }
    if (error.message === output.failure?.message) return;
    if (this.#options.stream) this.#pipeline.settings.warn(error.message, { stream: output.name });
    output.failure = releaseFrames(error);
    txn.statusChanged.add(output);
    this.#notify(txn, (listener, commit) => listener.onError(error, commit));
  }

  /** Whether a failed view skips this transaction, and retries later. */
  #backsOff(txn: Transaction): boolean {
    const left = this.#backoffUntil - performance.now();
    const mayRecover = () => this.inputs.some((table) => txn.changesOf(table).some(({ weight }) => weight < 0));
    if (left <= 0 || (this.#cost < CHEAP_MS && mayRecover())) return false;
    this.#refreshLater(left);
    return true;
  }

  #backoffMs(): number {
    const others = this.#pipeline.dependents.filter(
      (each) => each !== this && each instanceof View && each.output.failure,
    );
    const own = BACKOFF_FACTOR * this.#cost;
    return own + Math.min(own * others.length, MAX_SHARED_BACKOFF_MS);
  }

  #refreshLater(ms: number): void {
    if (this.#life.signal.aborted) return;
    this.#retry ??= setTimeout(() => {
      this.#retry = undefined;
      void this.#refresh();
    }, ms).unref();
  }

  #refresh(): Promise<void> {
    return this.#pipeline
      .transact(() => {
        this.#dirty = true;
      })
      .catch(() => this.#refreshLater(1000));
  }

  #notify(txn: Transaction, call: (listener: ViewListener, commit: Commit) => void): void {
    txn.onPublished((commit) => {
      for (const listener of this.#listeners) call(listener, commit);
    });
  }
}

function forClient(error: unknown): RpcError {
  return error instanceof RpcError ? error : new RpcError(ErrorCode.stream, messageOf(error));
}
