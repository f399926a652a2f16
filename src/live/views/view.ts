import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { releaseFrames, reserve } from "../memory.js";
import type { Mirror } from "../replicas/mirror.js";
import { checkAnswerRow } from "../row-size.js";
import { MemoryTable } from "../tables/table.js";
import type { Dependent, Pipeline } from "../transactions/pipeline.js";
import { type Commit, countRows, difference, type Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change, type Int } from "../values/index.js";
import { Evaluator, type Outcome, type PlannedQuery, type Stall } from "./evaluator.js";
import { Trail } from "./trail.js";

/** A failed view that is this quick to compute tries again as soon as a row is deleted. */
const CHEAP_MS = 250;
/** Otherwise the tries of all failed views take at most a tenth of the time. */
const BACKOFF_FACTOR = 10;
const MIN_BACKOFF_MS = 100;
const MAX_SHARED_BACKOFF_MS = 60_000;
/** A view is held to the limit once it has grown by this much, so that a small one does not fail for a large one. */
const CHECK_EVERY_BYTES = 1 << 20;

/** Each call comes once its transaction is durable, in the order of the transactions. */
export interface ViewListener {
  /** The answer that the later changes apply to. */
  started(rows: readonly Change[], commit: Commit): void;
  /** Never empty. After `failed`, it has all that has changed since the last call. */
  changed(delta: readonly Change[], commit: Commit): void;
  failed(error: RpcError, commit: Commit): void;
}

export interface ViewOptions {
  /** A stream's table and rank. Otherwise it has a table of its own, which nothing else follows. */
  readonly stream?: Readonly<{ table: MemoryTable; rank: number; stalled(txn: Transaction, stall?: Stall): void }>;
  /**
   * It is for one listener, and nothing reads its `output`. If it has to be run again, that happens behind the writes,
   * which then do not wait for it. If it has windows, it keeps no answer, which would grow for ever.
   */
  readonly trailing?: boolean | undefined;
  readonly mirrors: readonly Mirror[];
  /** Throws if a table has been dropped since the query was bound. */
  check(): void;
  release(): void;
}

/** A query's answer, kept current. */
export class View implements Dependent {
  label = "a live query";
  readonly rank: number;
  readonly inputs: readonly MemoryTable[];
  readonly output: MemoryTable;
  readonly #pipeline: Pipeline;
  readonly #options: ViewOptions;
  readonly #evaluator: Evaluator;
  readonly #trail: Trail | undefined;
  readonly #listeners = new Set<ViewListener>();
  readonly #life = linkedController();
  /** The last answer in the query's order, if that came from running it. */
  #ordered: readonly Change[] | undefined;
  #keepsAnswer = true;
  #due = false;
  #polling = false;
  #pollFailure: string | undefined;
  #checkedBytes = 0;
  #cost = 0;
  #backoffUntil = 0;
  #retry: NodeJS.Timeout | undefined;

  constructor(query: PlannedQuery, pipeline: Pipeline, options: ViewOptions) {
    const columns = query.bound.columns.map(({ name, sqlType }) => ({ name, type: sqlType }));
    this.rank = options.stream?.rank ?? Number.POSITIVE_INFINITY;
    this.inputs = query.inputs.filter((table) => table !== undefined);
    this.output = options.stream?.table ?? new MemoryTable({ name: "answer", columns });
    this.#pipeline = pipeline;
    this.#options = options;
    this.#evaluator = new Evaluator(query, pipeline);
    this.#trail = options.trailing && !this.incremental ? new Trail((commit) => this.#catchUp(commit)) : undefined;
  }

  /** Whether it is maintained from changes rather than run again. */
  get incremental(): boolean {
    return this.#evaluator.incremental;
  }

  get bytes(): number {
    const own = this.#evaluator.bytes + (this.#options.stream ? 0 : this.output.bytes);
    return this.#options.mirrors.reduce((sum, { table }) => sum + table.bytes, own);
  }

  get stall(): Stall | undefined {
    return this.#evaluator.stall;
  }

  /** Computes the first answer, and follows from there. `register` runs in the same transaction, and must not throw. */
  async start(signal: AbortSignal, register?: (txn: Transaction) => void): Promise<void> {
    const pipeline = this.#pipeline;
    const begin = async (txn: Transaction) => {
      this.#options.check();
      this.#checkInputs();
      if (!this.#trail) {
        this.#take(txn, await this.#evaluator.recompute(txn.head, signal));
        pipeline.checkMemory(this.bytes + (this.#options.stream ? this.output.bytes : 0));
      }
      pipeline.attach(this);
      register?.(txn);
      return txn.head;
    };
    try {
      const moment = await pipeline.transact(begin);
      if (!this.#trail) return;
      const outcome = await this.#evaluator.recompute(moment, signal);
      await pipeline.transact((txn) => this.#take(txn, outcome));
      this.#trail.start();
    } catch (error) {
      // A stream that only waits for the disk is registered, and has to go on following.
      if (!this.#options.stream || !pipeline.dependents.includes(this)) this.close();
      throw forClient(error);
    }
  }

  /** For a stream whose stored rows are in `output`. What has changed meanwhile comes as one delta. */
  restore(stall: Stall | undefined): Promise<void> {
    return this.#pipeline.transact((txn) => {
      this.#life.signal.throwIfAborted();
      this.#evaluator.stall = stall;
      if (this.#evaluator.clocks.length > 0 && !stall) this.#evaluator.resume(txn.head);
      this.#due = true;
      this.#pipeline.attach(this);
    });
  }

  /** Resolves once `started` has been called, with the function that stops the calls. */
  async listen(listener: ViewListener): Promise<() => void> {
    await this.#pipeline.transact((txn) => {
      const { failure } = this.output;
      reserve(CHANGE_BYTES * this.output.distinct);
      const rows = this.output.entries();
      this.#keepsAnswer = !this.#options.trailing || this.#evaluator.clocks.length === 0;
      if (!this.#keepsAnswer) txn.become(this.output, []);
      txn.whenPublished((commit) => {
        this.#listeners.add(listener);
        listener.started(rows, commit);
        if (failure) listener.failed(failure, commit);
      });
    });
    return () => void this.#listeners.delete(listener);
  }

  /** The answer after all earlier writes. If the view was opened as `ordered`, it is in the query's order. */
  current(): Promise<readonly Change[]> {
    return this.#pipeline.transact(() => {
      if (this.output.failure) throw this.output.failure;
      const { compare } = this.#evaluator;
      reserve(CHANGE_BYTES * this.output.distinct);
      const rows = this.#ordered ?? this.output.entries();
      return compare ? rows.toSorted((a, b) => compare(a.row, b.row)) : rows;
    });
  }

  /** Looks at the tables that are not in memory again. Does nothing while it is still doing so. */
  async poll(): Promise<void> {
    const { mirrors } = this.#options;
    if (this.#polling || this.#trail?.isBehind) return;
    if (mirrors.length === 0) return this.#refresh();
    this.#polling = true;
    const polls = await Promise.allSettled(mirrors.map((mirror) => mirror.poll(this.#life.signal)));
    const work = (txn: Transaction) => {
      const failed = polls.find((poll) => poll.status === "rejected");
      const error = failed && forClient(failed.reason);
      if (error && error.message !== this.#pollFailure) this.#tell(txn, (it, commit) => it.failed(error, commit));
      this.#pollFailure = error?.message;
      for (const poll of error ? [] : polls) if (poll.status === "fulfilled") poll.value.apply(txn);
    };
    // If no transaction can be made now, the next poll finds the same changes.
    await this.#pipeline.transact(work).catch(() => {});
    await Promise.all(polls.map((poll) => poll.status === "fulfilled" && poll.value.close()));
    this.#polling = false;
    if (this.#life.signal.aborted) for (const mirror of mirrors) await mirror.close();
  }

  needs(source: MemoryTable): Int | undefined {
    return this.#evaluator.needs(source);
  }

  follow(txn: Transaction): Promise<void> | undefined {
    if (this.#life.signal.aborted) return undefined;
    const changes = this.inputs.reduce((sum, table) => sum + countRows(txn.changesOf(table)), 0);
    const isForced = this.#due || this.inputs.some((table) => txn.unsettled.has(table));
    if (changes === 0 && !isForced && !this.#evaluator.clocks.some((source) => txn.advanced.has(source))) return;
    this.#due = false;
    if (changes > 0) this.output.meter.ingest(changes);
    if (changes > 0) this.output.meter.cycles++;
    if (this.#trail) return void txn.whenPublished((commit) => this.#trail?.push(commit));
    if (this.output.failure && !isForced && this.#backsOff(txn)) return undefined;

    try {
      this.#checkInputs();
      const step = this.#evaluator.step(txn);
      if (!step) return this.#recompute(txn);
      this.#take(txn, { whole: false, rows: step.rows });
      this.output.meter.dropped += step.late;
      for (const source of step.late > 0 ? this.#evaluator.clocks : []) {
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
    this.#trail?.close();
    this.#listeners.clear();
    this.#pipeline.detach(this);
    this.#options.release();
    if (!this.#polling) for (const mirror of this.#options.mirrors) void mirror.close();
  }

  async #recompute(txn: Transaction): Promise<void> {
    const started = performance.now();
    try {
      this.#take(txn, await this.#evaluator.recompute(txn.head, this.#life.signal));
    } catch (error) {
      this.#cost = performance.now() - started;
      this.#backoffUntil = performance.now() + Math.max(MIN_BACKOFF_MS, this.#backoffMs());
      if (!this.#life.signal.aborted) this.#fail(txn, error);
    }
  }

  async #catchUp({ moment, time }: Commit): Promise<void> {
    const [result] = await Promise.allSettled([this.#evaluator.recompute(moment, this.#life.signal)]);
    const work = (txn: Transaction) => {
      txn.time = time;
      try {
        if (result.status === "rejected") throw result.reason;
        this.#take(txn, result.value);
      } catch (error) {
        this.#fail(txn, error);
      }
    };
    if (!this.#life.signal.aborted) await this.#pipeline.transact(work).catch(() => this.#refreshLater(1000));
  }

  #checkInputs(): void {
    for (const { failure } of this.inputs) if (failure) throw failure;
  }

  /** Throws before it changes anything. */
  #take(txn: Transaction, { whole, rows }: Outcome): void {
    const { output } = this;
    const changes = whole ? difference(output, rows) : rows;
    this.#checkRoom(changes);
    if (whole || this.#keepsAnswer) txn.merge(output, changes);
    this.#ordered = !whole || this.#evaluator.compare || this.#trail || this.#options.stream ? undefined : rows;
    if (this.#evaluator.stall) this.#options.stream?.stalled(txn);
    this.#evaluator.settle();
    txn.mend(output);

    const delta = this.#keepsAnswer ? txn.changesOf(output) : rows;
    this.#pipeline.meter.emitted += countRows(delta);
    if (delta.length > 0) this.#tell(txn, (listener, commit) => listener.changed(delta, commit));
  }

  /** Throws unless the state as it is and the answer with these changes fit the memory. */
  #checkRoom(changes: readonly Change[]): void {
    const { output } = this;
    let [addedRows, addedBytes, indexBytes, growth] = [0, 0, 0, 0];
    for (const { row, weight } of changes) {
      const rowBytes = bytesOfRow(row);
      const entryBytes = output.indexBytes(row);
      growth += Math.sign(weight) * (rowBytes + entryBytes);
      if (weight < 0) continue;
      checkAnswerRow(row, rowBytes);
      addedRows++;
      addedBytes += rowBytes;
      indexBytes += entryBytes;
    }
    const pipeline = this.#pipeline;
    const bytes = this.#evaluator.bytes + output.bytes + growth;
    const step = Math.min(CHECK_EVERY_BYTES, pipeline.settings.memoryBytes / (8 * pipeline.dependents.length));
    // Rows that replace others leave the answer as large as it was, but a sink's backlog has both.
    if (bytes > this.#checkedBytes + step || addedBytes > CHECK_EVERY_BYTES) pipeline.checkOverdraft(growth);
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
    if (!output.failure && this.stall) this.#options.stream?.stalled(txn, this.stall);
    // No change to its tables has to come for these to pass.
    if (code === ErrorCode.limit || code === ErrorCode.timeLimit) {
      this.#refreshLater(Math.max(1000, this.#backoffMs()));
    }
    if (error.message === output.failure?.message) return;
    if (this.#options.stream) this.#pipeline.settings.warn(error.message, { stream: output.name });
    output.failure = releaseFrames(error);
    txn.unsettled.add(output);
    this.#tell(txn, (listener, commit) => listener.failed(error, commit));
  }

  /** Whether a failed view leaves this transaction for a later try. */
  #backsOff(txn: Transaction): boolean {
    const left = this.#backoffUntil - performance.now();
    const mayMend = () => this.inputs.some((table) => txn.changesOf(table).some(({ weight }) => weight < 0));
    if (left <= 0 || (this.#cost < CHEAP_MS && mayMend())) return false;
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
        this.#due = true;
      })
      .catch(() => this.#refreshLater(1000));
  }

  #tell(txn: Transaction, call: (listener: ViewListener, commit: Commit) => void): void {
    txn.whenPublished((commit) => {
      for (const listener of this.#listeners) call(listener, commit);
    });
  }
}

function forClient(error: unknown): RpcError {
  return error instanceof RpcError ? error : new RpcError(ErrorCode.stream, messageOf(error));
}
