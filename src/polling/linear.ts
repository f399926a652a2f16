// Where each row of a result comes from one row of a table, whatever its other rows are, the result changes by
//   Q(added) - Q(removed).
// For a join of A and B, with K for the rows that were kept:
//   Q(A added, B new) - Q(A removed, B old) + Q(A kept, B added) - Q(A kept, B removed).
// Every pair of rows in that has been in the tables together, so no expression can fail on a pair that never was.

import type { Leaf } from "../engine/planner/nodes.js";
import type { RunPlan, Step } from "../engine/planner/steps.js";
import { inputsOf, nodesOf, type Plan } from "../plan/plan.js";
import type { Term } from "./baseline.js";
import type { Shift } from "./table-copy.js";

/** Whether the result is a sum over the step's rows, while the other steps' stay the same. */
export function isLinearIn({ local }: RunPlan, step: Step): boolean {
  // Which of two equal values names a group, or which tie passes a limit, may differ from when a row was added.
  if (!local || nodesOf(local).some(({ kind }) => ["aggregate", "limit", "opaque"].includes(kind))) return false;
  const uses = (node: Plan, linear: boolean): boolean[] =>
    step.leaves.includes(node as Leaf)
      ? [linear]
      : inputsOf(node).flatMap((input, at) => uses(input, linear && passesRows(node, at)));
  const [only, ...others] = uses(local, true);
  return only === true && others.length === 0;
}

function passesRows(node: Plan, input: number): boolean {
  if (node.kind === "join") return node.type !== "full" && input === 0;
  if (node.kind === "mark") return input === 0;
  return ["select", "project", "sort", "unnest"].includes(node.kind);
}

/** `sql` is the query over the copies, and `shifts` has those that changed, by their names. */
export function termsOf(sql: string, shifts: ReadonlyMap<string, Shift>): Term[] {
  const over = (...subqueries: (readonly [name: string, rows: string])[]) =>
    subqueries.reduce((text, [name, rows]) => text.replaceAll(name, rows), sql);
  const all = [...shifts];
  return all.flatMap(([name, { added, removed }], at): Term[] => {
    const earlier = all.slice(0, at).map(([each, { kept }]) => [each, kept] as const);
    const old = all.slice(at + 1).map(([each, shift]) => [each, `(${shift.kept} UNION ALL ${shift.removed})`] as const);
    return [
      { sql: over(...earlier, [name, added]), sign: 1 },
      { sql: over(...earlier, [name, removed], ...old), sign: -1 },
    ];
  });
}
