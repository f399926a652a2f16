import { randomUUID } from "node:crypto";
import type { Constant } from "../plan/expr.js";
import type { SqlType } from "../protocol/sql-types.js";

/**
 * A query that its source runs in one round trip, given a value for each parameter, spelled as a `Constant`. It gives
 * the rows, or why the query has to be run as any other. That run also reports whatever is wrong.
 */
export type Lookup = (values: readonly string[], signal: AbortSignal) => Promise<LookupRows | LookupRefusal>;

/** The values of each column, as a `Batch` has them. */
export type LookupRows = readonly (readonly (string | null)[])[];

/** `changed`: it failed, or a table is not as it was described. `large`: too many rows. `unfit`: it cannot send a value. */
export type LookupRefusal = "changed" | "large" | "unfit";

/** Starts a placeholder. Random, so that no query can contain it; led by a date, so that it passes for any type. */
export const PARAMETER_MARK = `0000-00-00 ${randomUUID()} `;

/** A placeholder for a parameter in a query to prepare. It is only ever compared with a column of the same type. */
export function parameterConstant(index: number, type: SqlType): Constant {
  return { kind: "constant", type, value: `${PARAMETER_MARK}${index}` };
}
