import { type RowChange, RowReader } from "../../ingest/row-reader.js";
import type { MemoryTable } from "../../tables/table.js";
import type { Transaction } from "../../transactions/transaction.js";
import { type Row, sameValue, type Value } from "../../values/index.js";

/** A write that an application has made to a table with a primary key. The keys are rows for `table.find`. */
export interface Report {
  readonly change: RowChange;
  readonly key: Row;
  /** Differs from `key` in an update that changes the key. */
  readonly formerKey: Row;
  /** Undefined for each column that was left out. */
  readonly values: readonly (Value | undefined)[];
}

/** Throws `ingestion` unless the changes fit the table. A table with no primary key gives no reports. */
export function readReports(table: MemoryTable, changes: readonly RowChange[]): Report[] {
  const reader = new RowReader(table);
  return changes.flatMap((change) => {
    const { op, row, old, number } = change;
    const values = reader.partial(op === "delete" ? keyObject(table, row) : row, number);
    const former = op === "update" && old != null ? reader.partial(keyObject(table, old), number) : values;
    if (table.key.length === 0) return [];
    const keyOf = (first: typeof values, second: typeof values) => {
      const key = table.columns.map((_, at) => first[at] ?? second[at] ?? null);
      const missing = table.key.find((at) => key[at] === null);
      if (missing === undefined) return key;
      throw reader.error(number, table.columns[missing]?.name, "it is needed, since a row is found by its primary key");
    };
    return { change, key: keyOf(values, former), formerKey: keyOf(former, values), values };
  });
}

/** A key may be given bare: its one value, or a list of its values. */
function keyObject({ key, columns }: MemoryTable, given: unknown): unknown {
  const values = typeof given === "object" ? given : [given];
  if (!Array.isArray(values) || values.length !== key.length || values.length === columns.length) return values;
  return Object.fromEntries(key.map((at, part) => [columns[at]?.name, values[part]]));
}

/**
 * Leaves the row as the report says it is, whatever was there, so a write that the table has seen already counts once.
 * Returns false if the columns that it leaves out have to be read from the database: their row is not there, or they come from
 * another key, whose row may be a later one. With `fill`, an insert makes them NULL meanwhile.
 */
export function applyReport(txn: Transaction, table: MemoryTable, report: Report, fill = false): boolean {
  const { change, key, formerKey, values } = report;
  if (change.op === "delete") {
    txn.remove(table, key);
    return true;
  }
  const [present, former] = [table.find(key), table.find(formerKey)];
  if (former && former !== present) txn.remove(table, former);
  const base = present ?? former;
  const isWhole = key.every((_, at) => values[at] !== undefined || table.key.includes(at));
  if (!base && !isWhole && !(fill && change.op !== "update")) return false;
  txn.put(
    table,
    key.map((value, at) => {
      if (values[at] !== undefined) return values[at];
      return table.key.includes(at) ? value : (base?.[at] ?? null);
    }),
  );
  return isWhole || table.key.every((at) => sameValue(key[at], formerKey[at]));
}
