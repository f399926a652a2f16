import type { Batch, Reader } from "../../connectors/contract.js";
import { scanRequest } from "../../engine/execution/fetch-step.js";
import { type SpoolColumn, Stage, scanColumns } from "../../engine/execution/stage.js";
import type { ScanStep } from "../../engine/planner/steps.js";
import { dropTables, newTableName, type PollDeps } from "../deps.js";

/** Some of a copy's rows were replaced. Each member is a subquery: the copy is `kept` and `added`, and was `kept` and `removed`. */
export type CopyDelta = Readonly<{ kept: string; added: string; removed: string }>;

export type Update = "same" | "replaced" | CopyDelta;

const RANGE: SpoolColumn = { label: "range", type: "BIGINT" };

/** The rows of one scan, kept in DuckDB with the columns `c0`, `c1`, ... from one poll to the next. */
export class TableCopy {
  readonly name = newTableName();
  rows = 0;
  readonly #added = newTableName();
  readonly #removed = newTableName();
  readonly #deps: PollDeps;
  /** What identifies the rows: the source's checksums, or a digest. Both are unset while the table is being changed. */
  #checksums: unknown;
  #digest: string | undefined;
  #bytes = 0;
  /** DuckDB keeps a deleted row's memory until its table is dropped. */
  #deletedRows = 0;

  constructor(deps: PollDeps) {
    this.#deps = deps;
  }

  /** Brings the copy up to date. A `CopyDelta` can be read until the next call. */
  async update(step: ScanStep, reader: Reader, signal: AbortSignal): Promise<Update> {
    const { active, used } = step;
    const request = { ...scanRequest(step), limit: undefined };
    const columns = scanColumns(active, used.table, step.columns);
    if (!reader.compare || active.source.whyNoChecksums?.(used.table)) {
      return this.#staged(columns, reader.scan(request, signal), (stage) => this.#replaceIfChanged(stage, signal));
    }
    const comparison = await reader.compare(request, this.#checksums, signal);
    const { changed } = comparison;
    active.traffic.requests++;
    if (changed?.length === 0) {
      this.#checksums = comparison.checksums;
      return "same";
    }
    return this.#staged([...columns, RANGE], comparison.read(signal), async (stage) => {
      active.traffic.requests++;
      active.traffic.rows += stage.rows;
      if (stage.rows !== comparison.rows)
        throw new Error(`the checksums counted ${comparison.rows} rows, and ${stage.rows} came`);
      this.#checksums = this.#digest = undefined;
      const inRanges = changed && `c${columns.length} IN (${changed.map(BigInt).join(", ")})`;
      const update = await (inRanges ? this.#applyDelta(stage, inRanges, signal) : this.#replace(stage, signal));
      this.#checksums = comparison.checksums;
      return update;
    });
  }

  /** Never throws. */
  async close(): Promise<void> {
    this.#resize(0);
    await dropTables(this.#deps.database, [this.name, this.#added, this.#removed]);
  }

  /** Stages the batches for `use`. It throws as soon as they alone exceed the budget for copies. */
  async #staged(
    columns: readonly SpoolColumn[],
    batches: AsyncIterable<Batch>,
    use: (stage: Stage) => Promise<Update>,
  ): Promise<Update> {
    const stage = new Stage(columns, this.#deps);
    try {
      await stage.drain(batches, async () => this.#resize(Math.max(this.#bytes, stage.bytes)));
      return await use(stage);
    } finally {
      await stage.close();
    }
  }

  async #replaceIfChanged(stage: Stage, signal: AbortSignal): Promise<Update> {
    await stage.relation();
    const digest = await stage.digest();
    if (digest !== undefined && digest === this.#digest) return "same";
    this.#checksums = this.#digest = undefined;
    const update = await this.#replace(stage, signal);
    this.#digest = digest;
    return update;
  }

  async #replace(stage: Stage, signal: AbortSignal): Promise<Update> {
    const { database } = this.#deps;
    await dropTables(database, [this.name]);
    await database.all(`CREATE TABLE ${this.name} AS ${await stage.relation()}`, { signal });
    [this.rows, this.#deletedRows] = [stage.rows, 0];
    this.#resize(stage.bytes);
    return "replaced";
  }

  async #applyDelta(stage: Stage, inRanges: string, signal: AbortSignal): Promise<Update> {
    const run = async (sql: string) => Number((await this.#deps.database.all(sql, { signal }))[0]?.[0]);
    const { name } = this;
    await run(`CREATE OR REPLACE TABLE ${this.#added} AS ${await stage.relation()}`);
    const removed = await run(`CREATE OR REPLACE TABLE ${this.#removed} AS FROM ${name} WHERE ${inRanges}`);
    this.#deletedRows += removed;
    if (this.#deletedRows > this.rows / 2) {
      await run(`CREATE OR REPLACE TABLE ${name} AS FROM ${name} WHERE NOT ${inRanges}`);
      this.#deletedRows = 0;
    } else if (removed > 0) await run(`DELETE FROM ${name} WHERE ${inRanges}`);
    await run(`INSERT INTO ${name} FROM ${this.#added}`);

    const keptBytes = removed > 0 ? Math.round(this.#bytes * (1 - removed / this.rows)) : this.#bytes;
    this.rows += stage.rows - removed;
    this.#resize(keptBytes + stage.bytes);
    return {
      kept: `(FROM ${name} WHERE NOT ${inRanges})`,
      added: `(FROM ${this.#added})`,
      removed: `(FROM ${this.#removed})`,
    };
  }

  #resize(bytes: number): void {
    const { copyBudget } = this.#deps;
    if (bytes - this.#bytes > copyBudget.free) throw new Error("the copies would pass poll-copies-limit");
    copyBudget.free -= bytes - this.#bytes;
    this.#bytes = bytes;
  }
}
