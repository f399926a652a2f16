import type { Batch, Reader, Source, Table } from "../../connectors/contract.js";
import { type BoundQuery, slotName, standIn, Template, templateText } from "../../engine/binding/placeholders.js";
import type { FoundTable } from "../../engine/catalog/catalog.js";
import type { ActiveConnector } from "../../engine/connectors/active-connectors.js";
import { mapBatches, noTraffic } from "../../engine/connectors/traffic.js";
import { ChunkCursor } from "../../engine/execution/cursor.js";
import { QueryRunner } from "../../engine/execution/query-runner.js";
import { Run } from "../../engine/execution/run.js";
import { retryUntilFirst } from "../../engine/execution/run-error.js";
import { positionalNames } from "../../engine/execution/spool.js";
import { tableRows } from "../../engine/planner/cost/estimates.js";
import { useTables } from "../../engine/planner/leaves.js";
import { planRun } from "../../engine/planner/plan-run.js";
import type { RunPlan } from "../../engine/planner/steps.js";
import type { Cursor } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { isFloat } from "../../protocol/sql-types.js";
import { type Answer, answersOf } from "../baselines/small-result.js";
import type { PollEnvironment } from "../environment.js";
import { versionOf } from "../version.js";
import type { SharingEnvironment } from "./shared-reads.js";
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
  readonly #query: QueryRunner;
  readonly #environment: SharingEnvironment;
  readonly #bound: BoundQuery;
  readonly #table: Table;
  #checked = false;

  /** `member` is any member's, and `lifted` has those of its values that vary. */
  constructor(member: QueryRunner, lifted: readonly (Lifted | undefined)[], environment: SharingEnvironment) {
    const { bound, columns } = member;
    this.#query = member;
    this.#environment = environment;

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
      LATERAL (${query}\n) AS answer(${positionalNames(columns)})`);
    const number = { name: place, structure: { kind: "scalar", type: "INTEGER" } } as const;
    this.#bound = { ...bound, template, columns: [number, ...columns] };
  }

  get maxSeconds(): number {
    return this.#environment.maxPollSeconds;
  }

  version(signal: AbortSignal): Promise<string | undefined> {
    return versionOf(this.#query.bound, this.#environment, signal);
  }

  /** Each member's answer, or undefined where it is too large for the heap. */
  run(members: readonly Texts[], signal: AbortSignal): Promise<(Answer | undefined)[]> {
    return this.#environment.reads.during(this.#bound.tables, async () => {
      const values = valuesTable(this.#table, members);
      const bound = { ...this.#bound, tables: [...this.#bound.tables, values] };
      await this.#check(bound, signal);
      const cursor = this.#open(bound, values, members.length);
      return answersOf(cursor, members.length, this.#environment.resultBudget, signal).finally(() => cursor.close());
    });
  }

  /** DuckDB has to take the statement, and to give it the types that the query has alone. */
  async #check({ template, tables, columns }: BoundQuery, signal: AbortSignal): Promise<void> {
    if (this.#checked) return;
    const sql = template.fill(tables.map(standIn), this.#query.parameters);
    const shape = await this.#environment.binder.describe(sql, signal).catch(() => signal.throwIfAborted());
    this.#checked = columns.every(({ structure }, at) => structure.type === shape?.columns[at]?.structure.type);
    if (!this.#checked) throw new NotWorthwhile(Number.POSITIVE_INFINITY);
  }

  #open(bound: BoundQuery, values: FoundTable, members: number): Cursor {
    const usual = this.#environment;
    const parameters = this.#query.parameters;
    const start = async (signal: AbortSignal) => {
      const now = new Date();
      const used = await useTables(this.#bound.tables, true, usual.catalog, signal).catch((cause: unknown) => {
        throw new CommonFailure("a table cannot be used", { cause });
      });
      const tables = [...used, { found: values, active: values.describedBy, table: values.table }];
      const budget = new ReadBudget(members);
      const environment: PollEnvironment = {
        ...usual,
        keys: { maxKeys: usual.keys.maxKeys && Math.max(usual.keys.maxKeys, members), minTableRows: 0 },
        read: async (active, steps, reads, signal) =>
          budget.meter(active, await this.#environment.reads.open(active, steps, reads, signal)),
      };
      const plan = await planRun({ bound, tables, parameters, now }, environment, signal).catch(() => {
        signal.throwIfAborted();
        throw new NotWorthwhile(2 * members);
      });
      budget.check(plan);
      return new Run(plan, now, environment);
    };
    const runner = new QueryRunner(bound, parameters, bound.columns, start, usual);
    async function* rows(signal: AbortSignal) {
      yield* runner.rows(await start(signal), signal);
    }
    return new ChunkCursor((signal) => retryUntilFirst(() => rows(signal), signal));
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

/** About what a poll by itself costs, as rows that are read from a database and from a web service. */
const DATABASE_ROWS = 50_000;
const OTHER_ROWS = 1000;
const BYTES_A_ROW = 64;

/** One statement costs more than one for each member would, unless there are `least` of them. */
export class NotWorthwhile extends RpcError {
  readonly least: number;

  constructor(least: number) {
    // An error of this code passes through a run as it is.
    super(ErrorCode.cancelled, "these polls are cheaper apart");
    this.least = least;
  }
}

/**
 * Stops a statement for many members from reading more than they would cost apart. A source can apply `t > 5` for one
 * member, but has to send every row for members with different bounds.
 */
class ReadBudget {
  readonly #members: number;
  /** In members. */
  #spent = 0;

  constructor(members: number) {
    this.#members = members;
  }

  /** Throws if a database would have to send too much, by its statistics. */
  check({ steps }: RunPlan): void {
    for (const step of steps) {
      const narrowed = step.keys.length > 0 || (step.kind === "scan" && step.predicates.length > 0);
      if (narrowed || step.kind !== "scan" || !step.active.source.translate) continue;
      const least = Math.ceil(Math.max(...step.leaves.map(tableRows)) / DATABASE_ROWS);
      if (least > this.#members) throw new NotWorthwhile(least);
    }
  }

  /** `reader`, whose reads throw once they have given too much. */
  meter({ source }: ActiveConnector, reader: Reader): Reader {
    if (source.local) return reader;
    const rowsAMember = source.translate ? DATABASE_ROWS : OTHER_ROWS;
    // The rows for a required value would be read anyway.
    return mapBatches(reader, (batches, scan) =>
      Object.keys(scan?.inputs ?? {}).length > 0 ? batches : this.#count(batches, rowsAMember),
    );
  }

  async *#count(batches: AsyncIterable<Batch>, rowsAMember: number): AsyncGenerator<Batch> {
    for await (const batch of batches) {
      if (batch.kind === "bytes") this.#spent += batch.bytes.length / BYTES_A_ROW / rowsAMember;
      if (batch.kind === "columns") this.#spent += (batch.columns[0]?.length ?? 0) / rowsAMember;
      if (this.#spent > this.#members) throw new NotWorthwhile(4 * this.#members);
      yield batch;
    }
  }
}
