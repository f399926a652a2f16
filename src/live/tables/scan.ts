import type { Batch, ScanRequest, Source, Support, Table } from "../../connectors/contract.js";
import type { Expr } from "../../plan/expr.js";
import { integerRange } from "../../protocol/sql-types.js";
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

/** The rows of a table at a moment, as a connector yields them. It may keep rows that the predicates would not. */
export async function* scanRows(table: MemoryTable, moment: Snapshot, request: ScanRequest): AsyncGenerator<Batch> {
  const failure = moment.failureOf(table);
  if (failure) throw failure;
  const positions = request.columns.map(({ name }) => table.columns.findIndex((column) => column.name === name));
  const [keys] = table.key.length === 1 ? request.predicates.map((each) => keysIn(request.table, each)) : [];
  const lookups = keys?.map((text) =>
    table.codec.columns.map((codec, at) => (text !== null && at === table.key[0] ? codec.fromText(text) : null)),
  );
  let rows: Row[] = [];
  let length = 0;
  for (const { row, weight } of moment.rows(table, lookups)) {
    for (let copy = 0; copy < weight; copy++) {
      length += textLength(row) + row.length * VALUE_CHARACTERS;
      if (rows.push(row) < BATCH_ROWS && length < BATCH_CHARACTERS) continue;
      yield table.codec.toBatch(rows, positions);
      [rows, length] = [[], 0];
    }
  }
  if (rows.length > 0) yield table.codec.toBatch(rows, positions);
}

/** The members of a source whose reads each see the `moment()` of their start. */
export function memorySource(tableOf: (table: Table) => MemoryTable, moment: () => Snapshot): Source {
  return {
    local: true,
    listTables: async () => [],
    describe: async () => undefined,
    support: supportInMemory,
    async read() {
      let seen: Snapshot | undefined = moment();
      return {
        scan(request) {
          if (!seen) throw new Error("the read has ended");
          return scanRows(tableOf(request.table), seen, request);
        },
        // A moment keeps every later change alive.
        async close() {
          seen = undefined;
        },
      };
    },
    async close() {},
  };
}
