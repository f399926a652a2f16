import type { Batch, Reader, Source, Table } from "../../connectors/contract.js";
import { type BoundQuery, placeholder, slotName, Template, templateText } from "../../engine/binding/bound-query.js";
import type { FoundTable } from "../../engine/catalog/catalog.js";
import type { ActiveConnector } from "../../engine/connectors/active-connectors.js";
import { mapBatches, noTraffic } from "../../engine/connectors/traffic.js";
import { retryingCursor } from "../../engine/execution/cursor.js";
import { QueryRunner } from "../../engine/execution/query-runner.js";
import { Run } from "../../engine/execution/run.js";
import { positionalNames } from "../../engine/execution/stage.js";
import { tableRows } from "../../engine/planner/estimates/cardinality.js";
import { useTables } from "../../engine/planner/leaves.js";
import { planRun } from "../../engine/planner/plan-run.js";
import type { RunPlan } from "../../engine/planner/steps.js";
import type { Cursor } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { isFloat } from "../../protocol/sql-types.js";
import { readResults, type SmallResult } from "../baselines/small-result.js";
import type { PollDeps } from "../deps.js";
import { versionOf } from "../version.js";
import type { SharingDeps } from "./shared-reads.js";
import type { CastLiteral } from "./varying.js";

/** A failure of the whole batch, which no member's values can have caused. */
export class BatchFailure extends Error {}

/** A member's values that vary. */
type Texts = readonly string[];

/**
 * A query for many values at once: `FROM the values, LATERAL (the query)`. DuckDB turns that into joins and groupings,
 * and the planner sends the values to the sources as it would the keys of any join.
 */
export class BatchStatement {
  readonly #query: QueryRunner;
  readonly #deps: SharingDeps;
  readonly #bound: BoundQuery;
  readonly #table: Table;
  #checked = false;

  /** `member` is any member's query, and `literals` has those of its values that vary. */
  constructor(member: QueryRunner, literals: readonly (CastLiteral | undefined)[], deps: SharingDeps) {
    const { bound, columns } = member;
    this.#query = member;
    this.#deps = deps;

    // Names that no query can spell.
    const slot = slotName(bound.tables.length);
    const [alias, place] = [`values_${slot}`, `place_${slot}`];
    const varying = literals.flatMap((each, at) => (each ? { ...each, name: `value_${at}_${slot}`, at } : []));
    const own = [{ name: place, type: "INTEGER" }, ...varying.map(({ name }) => ({ name, type: "VARCHAR" }))];
    this.#table = { name: "parameters", columns: own };
    const typed = varying.map(({ before, name, after }) => `${before}${name}${after} AS typed_${name}`);
    const query = templateText(bound, (at) => (literals[at] ? `${alias}.typed_value_${at}_${slot}` : `$${at + 1}`));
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
    return this.#deps.maxPollSeconds;
  }

  version(signal: AbortSignal): Promise<string | undefined> {
    return versionOf(this.#query.bound, this.#deps, signal);
  }

  /** Each member's result, or undefined where it is too large for the heap. */
  run(members: readonly Texts[], signal: AbortSignal): Promise<(SmallResult | undefined)[]> {
    return this.#deps.reads.during(this.#bound.tables, async () => {
      const values = valuesTable(this.#table, members);
      const bound = { ...this.#bound, tables: [...this.#bound.tables, values] };
      await this.#check(bound, signal);
      const cursor = this.#open(bound, values, members.length);
      return readResults(cursor, members.length, this.#deps.resultBudget, signal).finally(() => cursor.close());
    });
  }

  /** DuckDB has to take the statement, and to give it the types that the query has alone. */
  async #check({ template, tables, columns }: BoundQuery, signal: AbortSignal): Promise<void> {
    if (this.#checked) return;
    const sql = template.fill(tables.map(placeholder), this.#query.parameters);
    const shape = await this.#deps.binder.describe(sql, signal).catch(() => signal.throwIfAborted());
    this.#checked = columns.every(({ structure }, at) => structure.type === shape?.columns[at]?.structure.type);
    if (!this.#checked) throw new BatchTooSmall(Number.POSITIVE_INFINITY);
  }

  #open(bound: BoundQuery, values: FoundTable, members: number): Cursor {
    const base = this.#deps;
    const parameters = this.#query.parameters;
    const start = async (signal: AbortSignal) => {
      const now = new Date();
      const used = await useTables(this.#bound.tables, true, base.catalog, signal).catch((cause: unknown) => {
        throw new BatchFailure("a table cannot be used", { cause });
      });
      const tables = [...used, { found: values, active: values.describedBy, table: values.table }];
      const budget = new ReadBudget(members);
      const deps: PollDeps = {
        ...base,
        keys: { maxKeys: base.keys.maxKeys && Math.max(base.keys.maxKeys, members), minTableRows: 0 },
        read: async (active, steps, reads, signal) =>
          budget.meter(active, await this.#deps.reads.open(active, steps, reads, signal)),
      };
      const plan = await planRun({ bound, tables, parameters, now }, deps, signal).catch(() => {
        signal.throwIfAborted();
        throw new BatchTooSmall(2 * members);
      });
      budget.check(plan);
      return new Run(plan, now, deps);
    };
    const runner = new QueryRunner(bound, parameters, bound.columns, start, base);
    return retryingCursor(async function* (signal) {
      yield* runner.rows(await start(signal), signal);
    });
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
const BYTES_PER_ROW = 64;

/** One statement costs more than one for each member would, unless there are `minMembers` of them. */
export class BatchTooSmall extends RpcError {
  readonly minMembers: number;

  constructor(minMembers: number) {
    // An error of this code passes through a run as it is.
    super(ErrorCode.cancelled, "these polls are cheaper apart");
    this.minMembers = minMembers;
  }
}

/**
 * Stops a statement for many members from reading more than they would cost apart. A source can apply `t > 5` for one
 * member, but has to send every row for members with different bounds.
 */
class ReadBudget {
  readonly #members: number;
  /** The rows read so far, in units of what one member's own poll would cost. */
  #spent = 0;

  constructor(members: number) {
    this.#members = members;
  }

  /** Throws if a database would have to send too much, by its statistics. */
  check({ steps }: RunPlan): void {
    for (const step of steps) {
      const narrowed = step.keys.length > 0 || (step.kind === "scan" && step.predicates.length > 0);
      if (narrowed || step.kind !== "scan" || !step.active.source.translate) continue;
      const minMembers = Math.ceil(Math.max(...step.leaves.map(tableRows)) / DATABASE_ROWS);
      if (minMembers > this.#members) throw new BatchTooSmall(minMembers);
    }
  }

  /** `reader`, whose reads throw once they have given too much. */
  meter({ source }: ActiveConnector, reader: Reader): Reader {
    if (source.local) return reader;
    const rowsPerMember = source.translate ? DATABASE_ROWS : OTHER_ROWS;
    // The rows for a required value would be read anyway.
    return mapBatches(reader, (batches, scan) =>
      Object.keys(scan?.inputs ?? {}).length > 0 ? batches : this.#count(batches, rowsPerMember),
    );
  }

  async *#count(batches: AsyncIterable<Batch>, rowsPerMember: number): AsyncGenerator<Batch> {
    for await (const batch of batches) {
      if (batch.kind === "bytes") this.#spent += batch.bytes.length / BYTES_PER_ROW / rowsPerMember;
      if (batch.kind === "columns") this.#spent += (batch.columns[0]?.length ?? 0) / rowsPerMember;
      if (this.#spent > this.#members) throw new BatchTooSmall(4 * this.#members);
      yield batch;
    }
  }
}
