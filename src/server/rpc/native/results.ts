import { rowsJson } from "../../../engine/rows.js";
import type { ResultColumn, RowBatch } from "../../../engine/statement.js";
import { RawJson } from "../../../protocol/messages.js";
import type { Rows } from "../../../service/queries.js";

export function headingOf(columns: readonly ResultColumn[]) {
  return {
    signature: columns.map(({ name, type }) => ({ attribute: name.toUpperCase(), type })),
    columns: columns.map(({ name }) => name),
  };
}

export function batchOf({ rows, exhausted }: RowBatch) {
  return { count: rows.length, exhausted, tuples: rowsJson(rows) };
}

/** A prepared query has the same columns run after run. */
const headings = new WeakMap<
  readonly ResultColumn[],
  Readonly<Record<"signature" | "columns" | "sqlTypes", RawJson>>
>();

export function firstBatch(rows: Rows) {
  let heading = headings.get(rows.columns);
  if (!heading) {
    const raw = (value: unknown) => new RawJson(JSON.stringify(value));
    const { signature, columns } = headingOf(rows.columns);
    const sqlTypes = rows.columns.map(({ sqlType }) => sqlType);
    heading = { signature: raw(signature), columns: raw(columns), sqlTypes: raw(sqlTypes) };
    headings.set(rows.columns, heading);
  }
  const { signature, columns, sqlTypes } = heading;
  return { signature, columns, sqlTypes, handle: rows.handle, batch: batchOf(rows) };
}
