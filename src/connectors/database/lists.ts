import { conjunctsOf, type Expr } from "../../plan/expr.js";
import { uncast } from "./constants.js";
import type { DatabaseTable } from "./dialect.js";

/** A longer list of constants is written as one value, where the database takes that. */
export const MAX_LIST_LENGTH = 50;
const MIN_ROWS_PER_MEMBER = 40;

/**
 * Whether a condition is a long list that an index finds sooner than a scan would. A database misjudges that, as it
 * takes each member's page to be read from disk. `nameOf` gives the table's name for a column of the conditions.
 */
export function findsByIndex(
  table: DatabaseTable,
  conditions: readonly Expr[],
  nameOf: (id: string) => string | undefined = (name) => name,
): boolean {
  const most = (table.estimatedRows ?? 0) / MIN_ROWS_PER_MEMBER;
  return conditions.flatMap(conjunctsOf).some((condition) => {
    if (condition.kind !== "in" || condition.args.length <= MAX_LIST_LENGTH || condition.args.length > most)
      return false;
    const operand = uncast(condition.args[0]);
    return operand.kind === "column" && !!table.stored.get(nameOf(operand.name) ?? "")?.indexed;
  });
}
