import type { Rule } from "../../../plan/nodes.js";
import { mapInputs, type Plan } from "../../../plan/plan.js";
import { existsAsIn } from "./exists-as-in.js";
import { inlineCorrelation } from "./inline-correlation.js";
import { liftProjection } from "./lift-projection.js";
import { mergeSelects } from "./merge-selects.js";
import { plainEquality } from "./plain-equality.js";
import { splitDisjunction } from "./split-disjunction.js";
import { unwrapScalarSubquery } from "./unwrap-scalar-subquery.js";

const RULES: readonly Rule[] = [
  mergeSelects,
  inlineCorrelation,
  plainEquality,
  existsAsIn,
  unwrapScalarSubquery,
  liftProjection,
  splitDisjunction,
];

/** Applies the rules, inputs first, until none applies anywhere. */
export function rewrite(root: Plan): Plan {
  const settled = new WeakSet<Plan>();
  const visit = (plan: Plan): Plan => {
    if (settled.has(plan)) return plan;
    const current = mapInputs(plan, visit);
    for (const rule of RULES) {
      const next = rule(current);
      if (next !== current) return visit(next);
    }
    settled.add(current);
    return current;
  };
  return visit(root);
}
