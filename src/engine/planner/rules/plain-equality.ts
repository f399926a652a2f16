import type { Expr } from "../../../plan/expr.js";
import { compare } from "../../../plan/expressions.js";
import type { Rule } from "../../../plan/nodes.js";
import { inputsOf } from "../../../plan/plan.js";
import { neverNull } from "../facts.js";

/**
 * DuckDB joins a subquery back with IS NOT DISTINCT FROM, which a database cannot hash or look up in an index. Where
 * one side is never NULL, `=` passes the same rows.
 */
export const plainEquality: Rule = (plan) => {
  if (plan.kind !== "join" && plan.kind !== "select") return plan;
  const before = plan.kind === "join" ? plan.on : plan.where;
  const after = before.map((condition): Expr => {
    if (condition.kind !== "compare" || condition.op !== "is not distinct from") return condition;
    const isNonNull = (side: Expr) =>
      side.kind === "constant"
        ? side.value !== null
        : (plan.kind === "join" ? inputsOf(plan) : [plan]).some((input) => neverNull(input, side));
    return condition.args.some(isNonNull) ? compare("=", ...condition.args) : condition;
  });
  if (after.every((condition, at) => condition === before[at])) return plan;
  return plan.kind === "join" ? { ...plan, on: after } : { ...plan, where: after };
};
