// How the rows that steps fetch, in columns `c0`, `c1`, ..., are put in the place of a plan's leaves or a text's tables.
import { quoteName } from "../../duckdb/quote.js";
import type { FoundTable } from "../catalog/catalog.js";
import { isTable, type Leaf } from "./nodes.js";
import type { Step } from "./steps.js";

export function stepOf(leaf: Leaf, steps: readonly Step[]): Step {
  const step = steps.find((each) => each.leaves.includes(leaf));
  if (!step) throw new Error(`no step reads ${leaf.table.name}`);
  return step;
}

/** Where the step's rows have the leaf's column with this id. */
export function positionOf(step: Step, leaf: Leaf, id: string): number {
  const at = leaf.columns.findIndex(({ as }) => as.name === id);
  return step.kind === "query" ? at : step.columns.findIndex(({ name }) => name === leaf.columns[at]?.name);
}

/** A SELECT of the leaf's columns under their ids. */
export function leafRelation(leaf: Leaf, steps: readonly Step[], relationOf: (step: Step) => string): string {
  const step = stepOf(leaf, steps);
  const columns = leaf.columns.map(({ as }) => `c${positionOf(step, leaf, as.name)} AS ${quoteName(as.name)}`);
  return `SELECT ${columns.join(", ") || "1"} FROM (${relationOf(step)})`;
}

/** A subquery with all the table's columns. Those that the query makes no use of are NULL. */
export function slotRelation(
  { table, columnNames }: FoundTable,
  slot: number,
  steps: readonly Step[],
  relationOf: (step: Step) => string,
): string {
  const step = steps.findLast((each) => each.leaves.some((leaf) => isTable(leaf) && leaf.slot === slot));
  const columns = table.columns.map(({ name, type }, at) => {
    const position = step?.kind === "scan" ? step.columns.findIndex((column) => column.name === name) : -1;
    return `${position < 0 ? `CAST(NULL AS ${type})` : `fetched.c${position}`} AS ${quoteName(columnNames[at] ?? name)}`;
  });
  return `(SELECT ${columns.join(", ")} ${step ? `FROM (${relationOf(step)}) AS fetched` : "WHERE false"})`;
}
