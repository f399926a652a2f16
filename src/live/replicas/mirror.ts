import { quoteName } from "../../duckdb/quote.js";
import { sqlColumnNames } from "../../engine/catalog/names.js";
import type { ResolvedTable } from "../../engine/catalog/resolution.js";
import type { Engine } from "../../engine/engine.js";
import type { Changes, Watch } from "../../engine/statement.js";
import { nameParts } from "../names.js";
import { MemoryTable } from "../tables/table.js";
import { type Pipeline, withQueryTimeout } from "../transactions/pipeline.js";
import { negated } from "../transactions/transaction.js";
import { elementsOf } from "../values/json-text.js";
import { applyChanges, loadRows, type Replica, type ReplicaRequest } from "./replica.js";

/** What one poll found in one table. */
type Difference = Readonly<{ added: MemoryTable; deleted: MemoryTable }>;

/**
 * The replica of a query's tables that can only be polled. One UNION ALL reads them all, so that the tables of one
 * database come from one snapshot. Each of its rows has the columns of every table, and last the number of its own.
 */
export class Mirror implements Replica {
  tables: readonly MemoryTable[];
  readonly #watch: Watch;
  readonly #pipeline: Pipeline;
  #polling: Promise<unknown> = Promise.resolve();

  private constructor(tables: readonly MemoryTable[], watch: Watch, pipeline: Pipeline) {
    this.tables = tables;
    this.#watch = watch;
    this.#pipeline = pipeline;
  }

  static async open(
    requests: readonly ReplicaRequest[],
    { engine, pipeline }: Readonly<{ engine: Engine; pipeline: Pipeline }>,
    signal: AbortSignal,
  ): Promise<Mirror> {
    const query = { query: requests.map(selectOf).join(" UNION ALL "), language: "sql" } as const;
    const statement = await engine.prepare(query, { use: "watched", resolved: requests.map(pinned) }, signal);
    const tables = requests.map(
      ({ table: { connector, table } }) =>
        new MemoryTable({ name: `${connector}.${table.name}`, columns: table.columns }),
    );
    const mirror = new Mirror(tables, (await statement.bind([], signal)).watch(), pipeline);
    try {
      await mirror.#poll(signal, async (differences, changes) => {
        mirror.tables = differences.map(({ added }) => added);
        changes.commit();
      });
      return mirror;
    } catch (error) {
      mirror.release();
      throw error;
    }
  }

  get bytes(): number {
    return this.tables.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  readonly poll = (signal: AbortSignal): Promise<void> => {
    const polled = this.#poll(signal, (differences, changes) =>
      this.#pipeline.transact(async (txn) => {
        if (changes.added + changes.deleted > 0) await this.#pipeline.waitForCapacity();
        for (const [at, { added, deleted }] of differences.entries()) {
          applyChanges(txn, this.tables[at] as MemoryTable, negated(deleted.entries()).concat(added.entries()));
        }
        changes.commit();
      }),
    );
    this.#polling = polled.catch(() => {});
    return polled;
  };

  release(): void {
    void this.#polling.then(() => this.#watch.close());
  }

  async #poll(signal: AbortSignal, apply: (differences: Difference[], changes: Changes) => Promise<void>) {
    const changes = await withQueryTimeout(signal, (limited) => this.#watch.poll(limited));
    try {
      await apply(await this.#read(changes, signal), changes);
    } finally {
      await changes.close();
    }
  }

  async #read(changes: Changes, signal: AbortSignal): Promise<Difference[]> {
    let width = 0;
    const differences = this.tables.map(({ name, columns }) => {
      const [added, deleted] = [new MemoryTable({ name, columns }), new MemoryTable({ name, columns })];
      width += columns.length;
      return { added, deleted, offset: width - columns.length };
    });
    for await (const part of changes.parts(signal)) {
      for (const side of ["deleted", "added"] as const) {
        for (const json of part[side]) {
          const values = elementsOf(json);
          const { [side]: table, offset } = differences[Number(values[width])] as (typeof differences)[number];
          loadRows(table, [table.codec.columns.map((codec, at) => codec.fromWire(values[offset + at] ?? "null"))]);
        }
      }
      const growth = differences.reduce((sum, { added, deleted }) => sum + added.bytes - deleted.bytes, 0);
      if (growth > 0) this.#pipeline.checkMemory(growth);
    }
    return differences;
  }
}

function selectOf(own: ReplicaRequest, number: number, all: readonly ReplicaRequest[]): string {
  const names = sqlColumnNames(own.table.table.columns);
  const values = all.flatMap((each) =>
    each.table.table.columns.map(({ name }, at) =>
      each === own && own.columns.has(name) ? quoteName(names[at] ?? name) : "NULL",
    ),
  );
  return `SELECT ${values.join(", ")}, ${number} FROM ${own.table.sqlName}`;
}

/** Keeps the types that the query was bound to, whatever the source says of the table by now. */
function pinned({ table: { connector, table, sqlName } }: ReplicaRequest): ResolvedTable {
  const { schema, name, aliases = [], columns } = table;
  const written = nameParts(sqlName).map(({ text, quoted }) => (quoted ? `"${text}"` : text));
  return { written, connector, schema, name, aliases, sqlName, shownName: `${connector}.${name}`, columns };
}
