import { parseJson, stringifyJson } from "../../protocol/json.js";
import { type RowChange, Updates } from "../../protocol/updates.js";
import { ErrorCode, PolledQueryException } from "../errors.js";
import type { Row } from "../results/rows.js";

/** One whole change to a query's result. Until it reaches the application, its rows are in the wire's encoding. */
export interface Delta {
  readonly added: Row[];
  readonly deleted: Row[];
  readonly timestamp: string;
  /** Its sequence number, if it is from a durable trigger. */
  readonly seq?: number | undefined;
  /** It has the first rows of a live query. */
  readonly initial?: boolean | undefined;
  /** It is the net effect of several deltas. */
  readonly merged?: boolean | undefined;
}

/** The sum of deltas, as a signed count for each row. In the wire's encoding, JSON tells any two rows apart. */
export class RowBag {
  readonly #counts = new Map<string, number>();

  /** With the sign -1, it subtracts the delta. */
  apply({ added, deleted }: Delta, sign: 1 | -1 = 1): this {
    for (const row of deleted) this.#count(row, -sign);
    for (const row of added) this.#count(row, sign);
    return this;
  }

  /** The sum as one delta, or with the sign -1 its inverse. Undefined if everything has cancelled out. */
  toDelta(timestamp: string, sign: 1 | -1 = 1): Delta | undefined {
    if (this.#counts.size === 0) return undefined;
    const delta: Delta = { added: [], deleted: [], timestamp, merged: true };
    for (const [text, count] of this.#counts) {
      const rows = count * sign > 0 ? delta.added : delta.deleted;
      for (let left = Math.abs(count); left > 0; left--) rows.push(parseJson(text) as Row);
    }
    return delta;
  }

  #count(row: Row, weight: number): void {
    const text = stringifyJson(row);
    const count = (this.#counts.get(text) ?? 0) + weight;
    if (count === 0) this.#counts.delete(text);
    else this.#counts.set(text, count);
  }
}

/** The positions of the key's columns. Case is ignored, unless that makes a name ambiguous. */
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
