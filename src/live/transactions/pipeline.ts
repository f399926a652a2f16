import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { withTimeLimit } from "../../protocol/time-limit.js";
import { systemClock } from "../../util/clock.js";
import type { Warn } from "../../util/warn.js";
import type { MemoryLimit } from "../incremental/index.js";
import {
  checkAdmission,
  checkPending,
  HARD_LIMIT_FACTOR,
  heapUsers,
  MemoryLimitError,
  megabytes,
  resetWork,
} from "../memory.js";
import type { Journal } from "../storage/journal.js";
import { tableRecords, watermarkRecord } from "../storage/records.js";
import { Snapshot } from "../tables/snapshot.js";
import { type MemoryTable, Meter } from "../tables/table.js";
import type { Int } from "../values/index.js";
import { Publisher } from "./publisher.js";
import { type Commit, countRows, Transaction } from "./transaction.js";

/** Rows on their way through a query may take this much however low the limit is, if the heap has room. */
const MIN_OUTPUT_BYTES = 64e6;
const QUERY_TIMEOUT_S = 60;

/** A view or a sink: something that follows tables. */
export interface Dependent {
  /** The dependent's name in errors. */
  readonly label: string;
  /** Lower ranks follow first, so a stream ranks above the streams that it reads. */
  readonly rank: number;
  readonly inputs: readonly MemoryTable[];
  /** The memory that it holds. */
  readonly bytes: number;
  /** Called for every transaction, and the next waits for it. It never throws. */
  onTransaction(txn: Transaction): Promise<void> | undefined;
  /** The event time from which the dependent still needs the source's rows, whatever the retention. */
  retainFrom?(source: MemoryTable): Int | undefined;
}

/** A buffer that can hold writers back. */
export interface Backpressure {
  readonly tables: readonly MemoryTable[];
  readonly rows: number;
  /** The memory that nothing else holds. */
  readonly bytes: number;
  readonly isFull: boolean;
  /** Resolves in a bounded time, once the buffer is no longer full. */
  drain(): Promise<void>;
}

export interface PipelineSettings {
  /** The rows that may wait for the disk, or for one reader. */
  readonly bufferSize: number;
  readonly memoryBytes: number;
  readonly warn: Warn;
}

/** Puts all writes in one order, and carries each through the views and sinks that follow its tables. */
export class Pipeline {
  readonly settings: PipelineSettings;
  readonly meter = new Meter();
  /** Set by `shutdown-pipeline`: sources take no writes, streams are not refreshed, and sinks send nothing. */
  stopped = false;
  /** What counts towards the memory limit, beside the dependents. */
  readonly memoryUsers = new Set<Readonly<{ bytes: number }>>();
  readonly buffers = new Set<Backpressure>();
  readonly #journal: Journal | undefined;
  readonly #publisher: Publisher;
  readonly #observers = new Set<(commit: Commit) => void>();
  #dependents: readonly Dependent[] = [];
  #head = new Snapshot();
  #published = this.#head;
  #mutex: Promise<unknown> = Promise.resolve();
  #commits = 0;
  #closed = false;

  /** With no journal, nothing outlives the process. */
  constructor(settings: PipelineSettings, journal?: Journal) {
    this.settings = settings;
    this.#journal = journal;
    this.#publisher = new Publisher(journal, settings.warn);
    heapUsers.add(this);
  }

  /** The tables as queries may see them: after every durable transaction, and before the others. */
  snapshot(): Snapshot {
    return this.#published;
  }

  /** Calls `observer` after the actions of each transaction. Returns the function that stops it. */
  onPublished(observer: (commit: Commit) => void): () => void {
    this.#observers.add(observer);
    return () => void this.#observers.delete(observer);
  }

  /**
   * Runs `work` after all earlier calls. If it throws, nothing has happened. Otherwise this resolves once the changes
   * are durable, every view has followed and its listeners are told. `followUp` runs right after, as a second one.
   */
  async transact<T>(work: (txn: Transaction) => T | Promise<T>, followUp?: (txn: Transaction) => void): Promise<T> {
    const { result, published } = await this.exclusively(async () => {
      const first = await this.#run(work);
      if (!followUp) return first;
      first.published?.catch(() => {});
      const second = await this.#run(followUp);
      return { result: first.result, published: Promise.all([first.published, second.published]) };
    });
    await published;
    return result;
  }

  /** Runs `work` between two transactions, with the tables as the log has them. */
  exclusively<T>(work: (head: Snapshot) => T | Promise<T>): Promise<T> {
    const running = this.#mutex.then(() => {
      if (this.#closed) throw new RpcError(ErrorCode.cancelled, "the server is shutting down");
      if (this.failure) throw this.failure;
      return work(this.#head);
    });
    this.#mutex = running.catch(() => {});
    return running;
  }

  /** Waits until no buffer is full. A transaction that brings changes from outside calls this first. */
  waitForCapacity(): Promise<unknown> | undefined {
    const waits =
      this.#publisher.rows >= this.settings.bufferSize || this.#journal?.isFull ? [this.#publisher.idle()] : [];
    for (const buffer of this.buffers) if (buffer.isFull) waits.push(buffer.drain());
    return waits.length > 0 ? Promise.all(waits) : undefined;
  }

  /** Set while the log cannot be written. */
  get failure(): RpcError | undefined {
    return this.#publisher.failure;
  }

  /** The rows that wait for the disk. */
  get unsynced(): number {
    return this.#publisher.rows;
  }

  get dependents(): readonly Dependent[] {
    return this.#dependents;
  }

  /** A dependent that is attached within a transaction gets that transaction too. */
  attach(dependent: Dependent): void {
    const before = this.#dependents.findLastIndex(({ rank }) => rank <= dependent.rank);
    this.#dependents = this.#dependents.toSpliced(before + 1, 0, dependent);
  }

  detach(dependent: Dependent): void {
    this.#dependents = this.#dependents.filter((each) => each !== dependent);
  }

  get memoryBytes(): number {
    let bytes = 0;
    for (const user of this.memoryUsers) bytes += user.bytes;
    for (const dependent of this.#dependents) bytes += dependent.bytes;
    return bytes;
  }

  /** Before a write or a definition is accepted: throws if `more` bytes would not fit beside all that is held. */
  checkMemory(more = 0): void {
    this.#checkLimit(more, 1);
    checkAdmission(more);
  }

  /** Like `checkMemory` with the hard limit, for the work that follows an accepted write. */
  checkHardLimit(more = 0): void {
    this.#checkLimit(more, HARD_LIMIT_FACTOR);
    checkPending(more);
  }

  /** For the dataflows of a dependent. `counted` gives what `memoryBytes` has of the state that they hold or replace. */
  limitFor(counted: () => number): MemoryLimit {
    return {
      outputBytes: Math.max(MIN_OUTPUT_BYTES, HARD_LIMIT_FACTOR * this.settings.memoryBytes),
      checkState: ({ bytes }) => this.checkHardLimit(bytes - counted()),
    };
  }

  #checkLimit(more: number, slack: number): void {
    const { memoryBytes: limit } = this.settings;
    if (this.memoryBytes + more <= limit * slack) return;
    const [largest] = this.#dependents.toSorted((a, b) => b.bytes - a.bytes);
    const share = largest && largest.bytes > limit / 4 ? ` (${largest.label} holds ${megabytes(largest.bytes)})` : "";
    throw new MemoryLimitError(
      `this needs more than the ${megabytes(limit)} of live memory${share}; delete rows, set a retention, or raise --live-memory`,
    );
  }

  /** Finishes the transaction that has begun, and refuses the rest. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#mutex;
    heapUsers.delete(this);
    await this.#publisher.close();
  }

  async #run<T>(work: (txn: Transaction) => T | Promise<T>) {
    resetWork();
    const txn = new Transaction(this.#head);
    try {
      let result: T;
      try {
        result = await work(txn);
      } catch (error) {
        txn.undo();
        throw error;
      }
      for (const dependent of this.#dependents) {
        const following = dependent.onTransaction(txn);
        if (following) await following;
      }
      return { result, published: this.#commit(txn) };
    } finally {
      this.#head = txn.head;
    }
  }

  #commit(txn: Transaction): Promise<void> | undefined {
    const records = this.#journal ? txn.records : [];
    let rows = 0;
    for (const table of txn.tables()) {
      const changes = txn.changesOf(table);
      rows += changes.length;
      table.meter.emitted += countRows(changes);
      if (this.#journal && table.durable) records.push(tableRecords(table, changes));
    }
    for (const { name, watermark } of this.#journal ? txn.advanced.keys() : []) {
      if (watermark !== undefined) records.push([watermarkRecord(name, watermark)]);
    }
    for (const [source, late] of txn.late) {
      source.meter.dropped += late;
      this.meter.dropped += late;
    }
    if (rows > 0 || txn.advanced.size > 0) this.#commits++;

    const commit = { number: this.#commits, time: txn.time, snapshot: txn.head };
    const { actions } = txn;
    return this.#publisher.add(records, rows, () => {
      this.#published = commit.snapshot;
      for (const action of [...actions, ...this.#observers]) {
        try {
          action(commit);
        } catch (error) {
          this.settings.warn(`a transaction could not be reported: ${messageOf(error)}`);
        }
      }
    });
  }
}

/** Bounds one run of a query that is kept current, since writes or deltas wait for it. */
export function withQueryTimeout<T>(signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  return withTimeLimit(systemClock, QUERY_TIMEOUT_S, signal, work, `the query ran for over ${QUERY_TIMEOUT_S} s`);
}
