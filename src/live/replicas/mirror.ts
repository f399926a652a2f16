import { quoteName } from "../../duckdb/quote.js";
import { sqlColumnNames } from "../../engine/catalog/names.js";
import type { Engine } from "../../engine/engine.js";
import type { Changes, PlanTable, Watch } from "../../engine/statement.js";
import { withDeadline } from "../deadline.js";
import { reserve } from "../memory.js";
import { MemoryTable } from "../tables/table.js";
import type { Pipeline } from "../transactions/pipeline.js";
import type { Transaction } from "../transactions/transaction.js";
import { bytesOfRow, CHANGE_BYTES, type Change } from "../values/index.js";

/** What one poll of a mirror found. Unless it is applied, the next poll finds it again. */
export interface MirrorPoll {
  apply(txn: Transaction): void;
  close(): Promise<void>;
}

/** A copy in memory of a table that can only be polled, so that a view over it can be maintained. */
export class Mirror {
  readonly table: MemoryTable;
  readonly #watch: Watch;
  readonly #pipeline: Pipeline;

  private constructor(table: MemoryTable, watch: Watch, pipeline: Pipeline) {
    this.table = table;
    this.#watch = watch;
    this.#pipeline = pipeline;
  }

  /** Reads the table. The columns that are not `used` hold NULL. */
  static async open(
    { connector, table, sqlName }: PlanTable,
    used: ReadonlySet<string>,
    { engine, pipeline }: Readonly<{ engine: Engine; pipeline: Pipeline }>,
    signal: AbortSignal,
  ): Promise<Mirror> {
    const names = sqlColumnNames(table.columns);
    const values = table.columns.map(({ name }, at) => (used.has(name) ? quoteName(names[at] ?? name) : "NULL"));
    const query = { query: `SELECT ${values.join(", ")} FROM ${sqlName}`, language: "sql" } as const;
    const bound = await (await engine.prepare(query, { use: "watched" }, signal)).bind([], signal);
    const copy = new MemoryTable({ name: `${connector}.${table.name}`, columns: table.columns });
    const mirror = new Mirror(copy, bound.watch(), pipeline);
    let first: MirrorPoll | undefined;
    try {
      first = await mirror.poll(signal);
      await pipeline.transact(first.apply);
      return mirror;
    } catch (error) {
      await mirror.close();
      throw error;
    } finally {
      await first?.close();
    }
  }

  async poll(signal: AbortSignal): Promise<MirrorPoll> {
    const changes = await withDeadline(signal, (limited) => this.#watch.poll(limited));
    try {
      const rows = await this.#read(changes, signal);
      const apply = (txn: Transaction) => {
        txn.merge(this.table, rows);
        changes.commit();
      };
      return { apply, close: () => changes.close() };
    } catch (error) {
      await changes.close();
      throw error;
    }
  }

  /** Call it once no poll is running. */
  close(): Promise<void> {
    return this.#watch.close();
  }

  async #read(changes: Changes, signal: AbortSignal): Promise<Change[]> {
    const rows: Change[] = [];
    let bytes = 0;
    for await (const { added, deleted } of changes.parts(signal)) {
      for (const [at, json] of [...deleted, ...added].entries()) {
        const change = { row: this.table.codec.fromWire(json), weight: at < deleted.length ? -1 : 1 };
        rows.push(change);
        const rowBytes = bytesOfRow(change.row) + this.table.indexBytes(change.row);
        bytes += change.weight * rowBytes;
        reserve(CHANGE_BYTES + rowBytes);
      }
      if (bytes > 0) this.#pipeline.checkMemory(bytes);
    }
    const added = rows.filter(({ weight }) => weight > 0);
    this.table.reserve(
      added.length,
      added.reduce((sum, { row }) => sum + CHANGE_BYTES + this.table.indexBytes(row), 0),
    );
    return rows;
  }
}
