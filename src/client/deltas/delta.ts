import { stringifyJson } from "../../protocol/json.js";
import { type RowChange, Updates } from "../../protocol/updates.js";
import { ErrorCode, PolledQueryException } from "../errors.js";

/** Case is ignored, unless that makes a name ambiguous. */
export function keyPositions(key: readonly string[], columns: readonly string[]): number[] {
  return key.map((name) => {
    const matching = (test: (column: string) => boolean) => columns.flatMap((column, at) => (test(column) ? at : []));
    const exact = matching((column) => column === name);
    const [position, other] = exact.length ? exact : matching((column) => column.toLowerCase() === name.toLowerCase());
    if (position !== undefined && other === undefined) return position;
    const problem = position === undefined ? "is not a column" : "names more than one column";
    const message = `the key "${name}" ${problem} of the query, which has ${columns.join(", ")}`;
    throw new PolledQueryException(message, { code: ErrorCode.trigger });
  });
}

export function changesOf<R extends readonly unknown[]>(
  delta: Readonly<{ added: readonly R[]; deleted: readonly R[] }>,
  positions: readonly number[],
): RowChange<R>[] {
  // JSON would spell NaN and the infinities as null.
  const textOf = (value: unknown) => (typeof value === "number" ? String(value) : stringifyJson(value));
  const rows = (["deleted", "added"] as const).flatMap((side) =>
    delta[side].map((row) => [side, positions.map((position) => textOf(row[position])).join(), row] as const),
  );
  const updates = new Updates<R>();
  if (positions.length > 0) for (const row of rows) updates.note(...row);
  return rows.flatMap((row) => updates.change(...row) ?? []);
}
