import type { Expr } from "../../plan/expr.js";
import type { Plan } from "../../plan/plan.js";
import { readsAny } from "./expressions.js";
import { idsOf } from "./nodes.js";

/** The inputs of a join, in the groups that `conditions` connect. */
export function components(inputs: readonly Plan[], conditions: readonly Expr[]): Plan[][] {
  let groups = inputs.map((input) => [input]);
  for (const condition of conditions) {
    const joined = groups.filter((group) => group.some((input) => readsAny(condition, idsOf(input))));
    if (joined.length > 1) groups = [joined.flat(), ...groups.filter((group) => !joined.includes(group))];
  }
  return groups;
}

export function idsOfAll(plans: readonly Plan[]): ReadonlySet<string> {
  return new Set(plans.flatMap((plan) => [...idsOf(plan)]));
}
