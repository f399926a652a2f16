import type { Batch, Reader, Source, Table } from "../../connectors/contract.js";
import type { BoundQuery } from "../../engine/binding/bind-query.js";
import { slotName, standIn, Template } from "../../engine/binding/placeholders.js";
import type { FoundTable } from "../../engine/catalog/catalog.js";
import { noTraffic } from "../../engine/connectors/traffic.js";
import type { Environment } from "../../engine/environment.js";
import { Run } from "../../engine/execution/run.js";
import { Runnable } from "../../engine/execution/runnable.js";
import { logicalPlan } from "../../engine/planner/logical-plan.js";
import { planRun } from "../../engine/planner/plan-run.js";
import { useTables } from "../../engine/planner/used-tables.js";
import type { Cursor } from "../../engine/statement.js";
import { isFloat } from "../../protocol/sql-types.js";
import { versionOf } from "../version.js";
import { type Answer, answersOf } from "./answer.js";
import type { Storage } from "./bag.js";
import { type Question, templateText } from "./question.js";
import { NotWorthwhile, ReadBudget } from "./read-budget.js";
import type { SharedReads } from "./shared-reads.js";
import type { Lifted } from "./varying.js";

/** A failure that no value can have caused. */
export class CommonFailure extends Error {}

/** A member's values that vary. */
type Texts = readonly string[];

/**
 * A query for many values at once: `FROM the values, LATERAL (the query)`. DuckDB turns that into joins and groupings,
 * and the planner sends the values to the sources as it would the keys of any join.
 */
export class BatchStatement {
  readonly #question: Pick<Question, "bound" | "values" | "columns">;
  readonly #storage: Storage;
  readonly #reads: SharedReads;
  readonly #bound: BoundQuery;
  readonly #table: Table;
  #checked = false;

  /** `question` is any member's, and `lifted` has those of its values that vary. */
  constructor(question: Question, lifted: readonly (Lifted | undefined)[], storage: Storage, reads: SharedReads) {
    const { bound, values, columns } = question;
    this.#question = { bound, values, columns };
    this.#storage = storage;
    this.#reads = reads;

    // Names that no query can spell.
    const slot = slotName(bound.tables.length);
    const [alias, place] = [`values_${slot}`, `place_${slot}`];
    const varying = lifted.flatMap((each, at) => (each ? { ...each, name: `value_${at}_${slot}`, at } : []));
    const own = [{ name: place, type: "INTEGER" }, ...varying.map(({ name }) => ({ name, type: "VARCHAR" }))];
    this.#table = { name: "parameters", columns: own };
    const typed = varying.map(({ before, name, after }) => `${before}${name}${after} AS typed_${name}`);
    const query = templateText(bound, (at) => (lifted[at] ? `${alias}.typed_value_${at}_${slot}` : `$${at + 1}`));
    // A plain poll also takes -0.0 for 0.0.
    const outputs = columns.map(({ structure: { type } }, at) =>
      isFloat(type) ? `answer.c${at} + CAST(0 AS ${type})` : `answer.c${at}`,
    );
    const template = new Template(`SELECT ${alias}.${place}, ${outputs.join(", ")}
      FROM (SELECT ${place}, ${typed.join(", ")} FROM ${slot} AS texts) AS ${alias},
      LATERAL (${query}\n) AS answer(${columns.map((_, at) => `c${at}`).join(", ")})`);
    const number = { name: place, structure: { kind: "scalar", type: "INTEGER" } } as const;
    this.#bound = { ...bound, template, columns: [number, ...columns] };
  }

  get maxSeconds(): number {
    return this.#storage.environment.maxPollSeconds;
  }

  version(signal: AbortSignal): Promise<string | undefined> {
    return versionOf(this.#question.bound, this.#storage.environment, signal);
  }

  /** Each member's answer, or undefined where it is too large for the heap. */
  run(members: readonly Texts[], signal: AbortSignal): Promise<(Answer | undefined)[]> {
    return this.#reads.during(this.#bound.tables, async () => {
      const values = valuesTable(this.#table, members);
      const bound = { ...this.#bound, tables: [...this.#bound.tables, values] };
      await this.#check(bound, signal);
      const cursor = this.#open(bound, values, members.length);
      return answersOf(cursor, members.length, this.#storage.arriving, signal).finally(() => cursor.close());
    });
  }

  /** DuckDB has to take the statement, and to give it the types that the query has alone. */
  async #check({ template, tables, columns }: BoundQuery, signal: AbortSignal): Promise<void> {
    if (this.#checked) return;
    const sql = template.fill(tables.map(standIn), this.#question.values);
    const shape = await this.#storage.environment.binder.describe(sql, signal).catch(() => signal.throwIfAborted());
    this.#checked = columns.every(({ structure }, at) => structure.type === shape?.columns[at]?.structure.type);
    if (!this.#checked) throw new NotWorthwhile(Number.POSITIVE_INFINITY);
  }

  #open(bound: BoundQuery, values: FoundTable, members: number): Cursor {
    const { environment: usual } = this.#storage;
    const parameters = this.#question.values;
    const start = async (signal: AbortSignal) => {
      const now = new Date();
      const used = await useTables(this.#bound.tables, true, usual.catalog, signal).catch((cause: unknown) => {
        throw new CommonFailure("a table cannot be used", { cause });
      });
      const tables = [...used, { found: values, active: values.describedBy, table: values.table }];
      const budget = new ReadBudget(members);
      const environment: Environment = {
        ...usual,
        keys: { most: usual.keys.most && Math.max(usual.keys.most, members), leastTableRows: 0 },
        read: async (active, steps, reads, signal) =>
          budget.meter(active, await this.#reads.open(active, steps, reads, usual, signal)),
      };
      const plan = await planRun({ bound, tables, parameters, now }, environment, signal).catch(() => {
        signal.throwIfAborted();
        throw new NotWorthwhile(2 * members);
      });
      budget.check(plan);
      return new Run(plan, now, environment);
    };
    const plan = (signal: AbortSignal) => logicalPlan(bound, parameters, usual, signal);
    return new Runnable([], bound.columns, { bound, parameters }, start, usual, plan).open();
  }
}

/** The members' places and values, as the table of a connector that is in no catalog. */
function valuesTable(declared: Table, members: readonly Texts[]): FoundTable {
  const table = { ...declared, estimatedRows: members.length };
  const reader: Reader = {
    async *scan({ columns }): AsyncGenerator<Batch> {
      const places = columns.map(({ name }) => table.columns.findIndex((column) => column.name === name) - 1);
      const cells = (place: number) => members.map((texts, at) => texts[place] ?? String(at));
      yield { kind: "columns", columns: places.map(cells) };
    },
    async close() {},
  };
  const source: Source = {
    local: true,
    listTables: async () => [table],
    describe: async () => table,
    support: () => ({ level: "unsupported", reason: "they are in memory" }),
    read: async () => reader,
    async close() {},
  };
  const { name } = table;
  const failure = (error: unknown): never => {
    throw error;
  };
  const describedBy = { name, kind: name, source, traffic: noTraffic(), failure, redact: (text: string) => text };
  const columnNames = table.columns.map((column) => column.name);
  return { connector: name, table, describedBy, sqlName: name, shownName: name, columnNames };
}
