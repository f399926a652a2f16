import type { Delta } from "../../feed/delta.js";
import { MemoryLog } from "../../feed/logs/memory.js";
import { reserve } from "../memory.js";
import type { Journal } from "../storage/journal.js";
import { readRecord, writeRecord, writeRows } from "../storage/records.js";
import { partsOf } from "../tables/delta-parts.js";
import type { Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change, type RowCodec } from "../values/index.js";

const DELTA_BYTES = 300;

type Head = Omit<Delta, "parts">;

interface Entry extends Delta {
  readonly changes: Iterable<Change>;
  /** The records of a recovered delta. They lie outside the heap, where a copy for each sink of a table might not fit. */
  readonly records: Buffer[] | undefined;
  bytes: number;
}

/**
 * A sink's deltas. Each is a record in the journal, in the group of the transaction that made it, and is kept in memory
 * until it is acknowledged.
 *
 * Overflow: pending deltas count towards the live memory, and writes are refused at its limit. None is merged or dropped.
 */
export class JournalLog extends MemoryLog<Entry> {
  bytes = 0;
  /** Where acknowledgements are recorded, once recovery is over. If a crash loses one, its deltas are sent twice. */
  journal: Journal | undefined;
  readonly #name: string;
  readonly #codec: RowCodec;
  /** The last delta that is on the disk. Later ones may not go out yet. */
  durable = 0;

  constructor(name: string, codec: RowCodec) {
    super();
    this.#name = name;
    this.#codec = codec;
  }

  /** Appends a delta that commits with `txn`. */
  add(txn: Transaction, changes: readonly Change[], initial: boolean): void {
    if (changes.length === 0) return;
    const bytes = changes.reduce((sum, { row }) => sum + CHANGE_BYTES + bytesOfRow(row), DELTA_BYTES);
    const entry = this.#append({ seq: this.last + 1, time: txn.time, initial }, changes, undefined, bytes);
    txn.records.push(this.#recordsOf(entry));
    txn.onPublished(() => {
      this.durable = entry.seq;
      this.wake();
    });
  }

  /** Restores a delta from the journal, or a further part of the last one. */
  recover(head: Head, record: Buffer): void {
    const [earlier] = super.read(head.seq - 1, 1);
    const records = earlier?.records ?? [];
    // A copy, since `record` is a part of a larger buffer.
    records.push(Buffer.from(record));
    const codec = this.#codec;
    const changes = {
      *[Symbol.iterator]() {
        for (const each of records) yield* readRecord(each.toString()).changes(codec);
      },
    };
    const entry = earlier ?? this.#append(head, changes, records, DELTA_BYTES);
    entry.bytes += record.length;
    this.bytes += record.length;
    reserve(DELTA_BYTES);
    this.durable = head.seq;
  }

  override read(seq: number, limit: number): readonly Entry[] {
    return super.read(seq, Math.max(0, Math.min(limit, this.durable - Math.max(seq, this.acknowledged))));
  }

  override acknowledge(seq: number): undefined {
    for (const { bytes } of super.read(0, Math.max(0, seq - this.acknowledged))) this.bytes -= bytes;
    super.acknowledge(seq);
    this.journal?.append([[this.#acknowledgement()]]);
    // If this fails, the record goes with the next write.
    this.journal?.sync().catch(() => {});
  }

  /** The records of the log's state as of this call, though they are written later. */
  snapshot(): Iterable<string> {
    const head = this.#acknowledgement();
    const entries = super.read(0, Number.POSITIVE_INFINITY);
    const recordsOf = (entry: Entry) => this.#recordsOf(entry);
    return (function* () {
      yield head;
      for (const entry of entries) yield* recordsOf(entry);
    })();
  }

  #append({ seq, time, initial }: Head, changes: Entry["changes"], records: Entry["records"], bytes: number): Entry {
    const entry = { seq, time, initial, changes, records, bytes, parts: () => partsOf(changes, this.#codec) };
    this.bytes += bytes;
    this.append(entry);
    return entry;
  }

  #acknowledgement(): string {
    return writeRecord({ type: "delivered", name: this.#name, seq: this.acknowledged });
  }

  #recordsOf({ seq, time, initial, changes }: Entry): Iterable<string> {
    return writeRows({ type: "delta", name: this.#name, seq, time: time.toISOString(), initial }, changes, this.#codec);
  }
}
