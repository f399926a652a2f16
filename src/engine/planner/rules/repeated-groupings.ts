import { columnsOf, nodesOf, type Plan } from "../../../plan/plan.js";
import { estimate, isSampled } from "../estimates.js";
import { leavesOf } from "../nodes.js";
import { soleSource } from "../remote.js";

/** With fewer rows for each group, fetching the groups costs more than computing them again. */
const MIN_ROWS_PER_GROUP = 10;

/** The large groupings that a source would be asked for in the same words more than once, as a CTE with two uses is. */
export function repeatedGroupings(root: Plan, leastRows: number): ReadonlySet<Plan> {
  const large = nodesOf(root).filter((node) => {
    if (node.kind !== "aggregate" || node.groups.length === 0 || !leavesOf(node).every(isSampled)) return false;
    return estimate(node.input).rows >= Math.max(leastRows, estimate(node).rows * MIN_ROWS_PER_GROUP);
  });
  if (large.length < 2) return new Set();
  const asked = large.map((plan) => {
    const active = soleSource(plan);
    const translation = active?.source.translate?.({ plan, outputs: columnsOf(plan) });
    return translation?.ok && JSON.stringify([active?.name, translation.text]);
  });
  return new Set(large.filter((_, at) => asked[at] && asked.indexOf(asked[at]) !== asked.lastIndexOf(asked[at])));
}
