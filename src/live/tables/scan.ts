import type { Batch, ScanRequest, Source, Support, Table } from "../../connectors/contract.js";
import type { PlanTable } from "../../engine/statement.js";
import type { Expr } from "../../plan/expr.js";
import { integerRange } from "../../protocol/sql-types.js";
import { LIVE } from "../names.js";
import { type Row, textLength } from "../values/index.js";
import type { Snapshot } from "./snapshot.js";
import type { MemoryTable } from "./table.js";

const BATCH_ROWS = 4096;
const BATCH_CHARACTERS = 1 << 20;
const VALUE_CHARACTERS = 8;

/** The constants that `predicate` compares the table's one-column primary key with, if that is all it does. */
function keysIn(table: Table, predicate: Expr): (string | null)[] | undefined {
  const isEquality = predicate.kind === "in" || (predicate.kind === "compare" && predicate.op === "=");
  const [column, ...others] = isEquality ? predicate.args : [];
  if (column?.kind !== "column" || table.primaryKey?.length !== 1 || table.primaryKey[0] !== column.name) return;
  // Only in these types does each value have one spelling.
  if (column.type !== "VARCHAR" && column.type !== "UUID" && !integerRange(column.type)) return undefined;
  const values = others.flatMap((other) =>
    other.kind === "constant" && other.type === column.type ? [other.value] : [],
  );
  return values.length === others.length ? values : undefined;
}

/** What `scanRows` does with a predicate. */
export function supportInMemory(table: Table, predicate: Expr): Support {
  return keysIn(table, predicate)
    ? { level: "inexact", reason: "the rows are looked up by their key, and checked again" }
    : { level: "unsupported", reason: "rows in memory are looked up by their primary key alone" };
}

/** The rows of a table at a snapshot, as a connector yields them. It may keep rows that the predicates would not. */
export async function* scanRows(table: MemoryTable, snapshot: Snapshot, request: ScanRequest): AsyncGenerator<Batch> {
  const failure = snapshot.failureOf(table);
  if (failure) throw failure;
  const positions = request.columns.map(({ name }) => table.columns.findIndex((column) => column.name === name));
  const [keys] = table.key.length === 1 ? request.predicates.map((each) => keysIn(request.table, each)) : [];
  const lookups = keys?.map((text) =>
    table.codec.columns.map((codec, at) => (text !== null && at === table.key[0] ? codec.fromText(text) : null)),
  );
  let rows: Row[] = [];
  let length = 0;
  for (const { row, weight } of snapshot.rows(table, lookups)) {
    for (let copy = 0; copy < weight; copy++) {
      length += textLength(row) + row.length * VALUE_CHARACTERS;
      if (rows.push(row) < BATCH_ROWS && length < BATCH_CHARACTERS) continue;
      yield table.codec.toBatch(rows, positions);
      [rows, length] = [[], 0];
    }
  }
  if (rows.length > 0) yield table.codec.toBatch(rows, positions);
}

/** A connector source over tables in memory. Each read sees the `snapshot()` of its start. */
export function memorySource(tableOf: (table: Table) => MemoryTable, snapshot: () => Snapshot): Source {
  return {
    local: true,
    listTables: async () => [],
    describe: async () => undefined,
    support: supportInMemory,
    async read() {
      let seen: Snapshot | undefined = snapshot();
      return {
        scan(request) {
          if (!seen) throw new Error("the read has ended");
          return scanRows(tableOf(request.table), seen, request);
        },
        // A snapshot keeps every later change alive.
        async close() {
          seen = undefined;
        },
      };
    },
    async close() {},
  };
}

/** Stands in for a connector's source, in a run that reads `table` as of `snapshot`. */
export function snapshotSource(table: MemoryTable, snapshot: Snapshot): Source {
  return memorySource(
    () => table,
    () => snapshot,
  );
}

/** How the catalog describes a source or a stream. */
export interface LiveTable extends Table {
  readonly memory: MemoryTable;
}

/** The rows of a source or a stream. */
export function memoryOf({ connector, table }: PlanTable): MemoryTable | undefined {
  return connector === LIVE ? (table as Partial<LiveTable>).memory : undefined;
}

/** The name of a table in listings and errors. */
export function nameOf(found: PlanTable): string {
  const { connector, table } = found;
  return (
    memoryOf(found)?.name ?? [connector, table.inDefaultSchema ? [] : (table.schema ?? []), table.name].flat().join(".")
  );
}
