import { setTimeout as sleep } from "node:timers/promises";
import { quoteText } from "../../duckdb/quote.js";
import type { Consumer } from "../../feed/consumers/consumer.js";
import { CONSUMERS } from "../../feed/consumers/index.js";
import { Pump } from "../../feed/pump.js";
import { messageOf } from "../../protocol/errors.js";
import type { SinkListing } from "../../protocol/live.js";
import type { Warn } from "../../util/warn.js";
import { sqlName } from "../names.js";
import type { Journal } from "../storage/journal.js";
import type { SinkDefinition } from "../storage/records.js";
import type { MemoryTable } from "../tables/table.js";
import type { Dependent } from "../transactions/pipeline.js";
import type { Transaction } from "../transactions/transaction.js";
import { JournalLog } from "./journal-log.js";

const DRAIN_MS = 2000;

/** Appends each change of a table to a journal log, and pumps that to a consumer. */
export class Sink implements Dependent {
  readonly kind = "sink";
  readonly name: string;
  readonly label: string;
  readonly rank = Number.POSITIVE_INFINITY;
  readonly definition: SinkDefinition;
  /** The table that it follows. */
  readonly table: MemoryTable;
  readonly inputs: readonly MemoryTable[];
  readonly log: JournalLog;
  #pump: Pump | undefined;

  constructor(definition: SinkDefinition, table: MemoryTable) {
    this.name = definition.name;
    this.label = `the sink ${definition.name}`;
    this.definition = definition;
    this.table = table;
    this.inputs = [table];
    this.log = new JournalLog(definition.name, table.codec);
  }

  get bytes(): number {
    return this.log.bytes;
  }

  onTransaction(txn: Transaction): undefined {
    this.log.add(txn, txn.changesOf(this.table), false);
  }

  start(consumer: Consumer, journal: Journal | undefined, warn: Warn): void {
    const onError = (error: unknown, isNew: boolean) => {
      if (isNew) warn(`${this.label} cannot deliver, and keeps trying: ${messageOf(error)}`, { sink: this.name });
    };
    this.log.journal = journal;
    this.#pump ??= new Pump(this.log, consumer, { onError });
  }

  /** Waits a short time for the pending deltas to be delivered, unless delivery is failing. */
  async drain(): Promise<void> {
    const [last, end] = [this.log.durable, performance.now() + DRAIN_MS];
    while (this.#pump && this.log.acknowledged < last && !this.#pump.problem && performance.now() < end) await sleep(5);
  }

  async stop(): Promise<void> {
    const pump = this.#pump;
    await pump?.close();
    if (this.#pump === pump) this.#pump = undefined;
  }

  listing(): SinkListing {
    const { name, from, target } = this.definition;
    const shown = "path" in target ? target.path : target.origin;
    const [option] = CONSUMERS[target.type].options;
    return {
      name,
      from,
      type: target.type,
      target: shown,
      sql: `CREATE SINK ${sqlName(name)} FROM ${sqlName(from)} WITH (${option} = ${quoteText(shown)})`,
      delivered: this.log.acknowledged,
      pending: this.log.last - this.log.acknowledged,
      error: this.#pump?.problem ?? this.table.failure?.message,
    };
  }
}
