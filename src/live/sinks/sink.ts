import { setTimeout as sleep } from "node:timers/promises";
import { quoteText } from "../../duckdb/quote.js";
import { messageOf } from "../../protocol/errors.js";
import type { SinkListing } from "../../protocol/live.js";
import type { Warn } from "../../util/warn.js";
import { reserve } from "../memory.js";
import { sqlName } from "../source-definition.js";
import { readRecord, type SinkDefinition, writeRecord, writeRows } from "../storage/records.js";
import type { MemoryTable } from "../tables/table.js";
import type { Dependent } from "../transactions/pipeline.js";
import type { Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change, type RowCodec } from "../values/index.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 30_000;
const DRAIN_MS = 2000;
const DELTA_BYTES = 300;

/** One delta of a sink. It is the same after a restart. */
export interface SinkDelta {
  readonly seq: number;
  readonly time: Date;
  /** It has the rows that were there when the sink was created. */
  readonly initial: boolean;
  /** It can be read again and again. */
  readonly changes: Iterable<Change>;
}

type PendingDelta = SinkDelta & Readonly<{ bytes: number }>;

/**
 * The changes of a recovered delta, kept as its records outside the heap. Before the restart, the table and its sinks
 * shared each row, so a copy for each of them might not fit.
 */
class LoggedChanges implements Iterable<Change> {
  readonly records: Buffer[] = [];
  readonly #codec: RowCodec;

  constructor(codec: RowCodec) {
    this.#codec = codec;
  }

  *[Symbol.iterator](): Iterator<Change> {
    for (const record of this.records) yield* readRecord(record.toString()).changes(this.#codec);
  }
}

/** Where a sink's deltas go. */
export interface Outlet {
  /** The most deltas that `send` is given at once. */
  readonly batch: number;
  /** Resolves once they are all delivered. If it rejects, it is called again with the same first delta. */
  send(deltas: readonly SinkDelta[], report: (problem: string | undefined) => void, signal: AbortSignal): Promise<void>;
}

/** Numbers the deltas of a table, logs each with its transaction, and keeps it until it is delivered. */
export class Sink implements Dependent {
  readonly kind = "sink";
  readonly name: string;
  readonly label: string;
  readonly rank = Number.POSITIVE_INFINITY;
  readonly definition: SinkDefinition;
  /** The table that it follows. */
  readonly table: MemoryTable;
  readonly inputs: readonly MemoryTable[];
  bytes = 0;
  #delivered = 0;
  /** The last delta that is durable. Later ones may not go out yet. */
  #durable = 0;
  /** By their numbers, which follow `#delivered` with no gap. */
  readonly #pending = new Map<number, PendingDelta>();
  #problem: string | undefined;
  #wake: (() => void) | undefined;
  #running: Readonly<{ life: AbortController; done: Promise<void> }> | undefined;

  constructor(definition: SinkDefinition, table: MemoryTable) {
    this.name = definition.name;
    this.label = `the sink ${definition.name}`;
    this.definition = definition;
    this.table = table;
    this.inputs = [table];
  }

  follow(txn: Transaction): undefined {
    this.queue(txn, txn.changesOf(this.table), false);
  }

  queue(txn: Transaction, changes: readonly Change[], initial: boolean): void {
    if (changes.length === 0) return;
    const bytes = changes.reduce((sum, { row }) => sum + CHANGE_BYTES + bytesOfRow(row), DELTA_BYTES);
    const delta = { seq: this.#delivered + this.#pending.size + 1, time: txn.time, initial, changes, bytes };
    this.#pending.set(delta.seq, delta);
    this.bytes += bytes;
    txn.records.push(this.#recordsOf(delta));
    txn.whenPublished(() => {
      this.#durable = delta.seq;
      this.#wake?.();
    });
  }

  /** Takes back a logged delta, or a further part of the last. */
  recover(delta: Omit<SinkDelta, "changes">, record: Buffer): void {
    const earlier = this.#pending.get(delta.seq);
    const changes = earlier?.changes instanceof LoggedChanges ? earlier.changes : new LoggedChanges(this.table.codec);
    // A copy, since `record` is a part of a larger buffer.
    changes.records.push(Buffer.from(record));
    const bytes = record.length + (earlier ? 0 : DELTA_BYTES);
    reserve(DELTA_BYTES);
    this.#pending.set(delta.seq, { ...delta, changes, bytes: bytes + (earlier?.bytes ?? 0) });
    this.bytes += bytes;
    this.#durable = delta.seq;
  }

  /** Forgets the deltas up to `seq`. */
  acknowledge(seq: number): void {
    for (
      let delta = this.#pending.get(this.#delivered + 1);
      delta && delta.seq <= seq;
      delta = this.#pending.get(delta.seq + 1)
    ) {
      this.#pending.delete(delta.seq);
      this.bytes -= delta.bytes;
    }
    this.#delivered = Math.max(this.#delivered, seq);
  }

  /** Its state as of this call, though the records are made later. */
  snapshot(): Iterable<string> {
    const head = writeRecord({ type: "delivered", name: this.name, seq: this.#delivered });
    const deltas = [...this.#pending.values()];
    const recordsOf = (delta: SinkDelta) => this.#recordsOf(delta);
    return (function* () {
      yield head;
      for (const delta of deltas) yield* recordsOf(delta);
    })();
  }

  /** `log` stores a record in time. If a crash loses it, deltas are sent twice. */
  start(outlet: Outlet, log: (record: string) => void, warn: Warn): void {
    if (this.#running) return;
    const life = new AbortController();
    this.#running = { life, done: this.#deliver(outlet, log, warn, life.signal) };
  }

  /** Gives what waits a moment to go out, unless delivery is failing. */
  async drain(): Promise<void> {
    const [last, end] = [this.#durable, performance.now() + DRAIN_MS];
    while (this.#running && this.#delivered < last && !this.#problem && performance.now() < end) await sleep(5);
  }

  async stop(): Promise<void> {
    const running = this.#running;
    running?.life.abort();
    this.#wake?.();
    await running?.done;
    if (this.#running === running) this.#running = undefined;
  }

  listing(): SinkListing {
    const { name, from, target } = this.definition;
    const [option, shown] = target.type === "file" ? ["path", target.path] : ["url", target.origin];
    return {
      name,
      from,
      type: target.type,
      target: shown,
      sql: `CREATE SINK ${sqlName(name)} FROM ${sqlName(from)} WITH (${option} = ${quoteText(shown)})`,
      delivered: this.#delivered,
      pending: this.#pending.size,
      error: this.#problem ?? this.table.failure?.message,
    };
  }

  #recordsOf({ seq, time, initial, changes }: SinkDelta): Iterable<string> {
    return writeRows(
      { type: "delta", name: this.name, seq, time: time.toISOString(), initial },
      changes,
      this.table.codec,
    );
  }

  async #deliver(outlet: Outlet, log: (record: string) => void, warn: Warn, signal: AbortSignal) {
    const report = (problem: string | undefined) => {
      if (problem && problem !== this.#problem)
        warn(`${this.label} cannot deliver, and keeps trying: ${problem}`, { sink: this.name });
      this.#problem = problem;
    };
    for (let wait = FIRST_RETRY_MS; !signal.aborted; ) {
      const length = Math.min(this.#durable - this.#delivered, outlet.batch);
      if (length <= 0) {
        await new Promise<void>((resolve) => (this.#wake = resolve));
        continue;
      }
      const seq = this.#delivered + length;
      const deltas = Array.from({ length }, (_, at) => this.#pending.get(this.#delivered + 1 + at) as SinkDelta);
      try {
        await outlet.send(deltas, report, signal);
        this.acknowledge(seq);
        log(writeRecord({ type: "delivered", name: this.name, seq }));
        report(undefined);
        wait = FIRST_RETRY_MS;
      } catch (error) {
        if (signal.aborted) return;
        report(messageOf(error));
        await sleep(wait, undefined, { signal }).catch(() => {});
        wait = Math.min(2 * wait, MAX_RETRY_MS);
      }
    }
  }
}
