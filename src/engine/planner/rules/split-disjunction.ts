import { conjunctsOf } from "../../../plan/expr.js";
import { cannotFail, exprKey, readsAny, readsOnly, weaken } from "../../../plan/expressions.js";
import { idsOf, type Rule } from "../../../plan/nodes.js";

/** `(a.x = 1 AND b.y = 2) OR (a.x = 3 AND b.y = 4)` also filters each table alone: `a.x IN (1, 3)`, `b.y IN (2, 4)`. */
export const splitDisjunction: Rule = (plan) => {
  if (plan.kind !== "select" || plan.inputs.length < 2) return plan;
  const disjunctions = plan.where.filter((condition) => condition.kind === "or");
  if (disjunctions.length === 0) return plan;
  const present = new Set(plan.where.map(exprKey));
  const implied = plan.inputs.flatMap((input) => {
    const ids = idsOf(input);
    return disjunctions
      .filter((condition) => readsAny(condition, ids) && !readsOnly(condition, ids))
      .flatMap((condition) => weaken(condition, (part) => readsOnly(part, ids) && cannotFail(part)) ?? [])
      .flatMap(conjunctsOf)
      .filter((condition) => !present.has(exprKey(condition)));
  });
  return implied.length > 0 ? { ...plan, where: [...plan.where, ...implied] } : plan;
};
