import type { ColumnRef, Expr } from "../../../plan/expr.js";
import { compare, constant } from "../../../plan/expressions.js";
import type { Rule } from "../../../plan/nodes.js";
import { neverNull } from "../facts.js";

/** An EXISTS whose value is used, matched on one column with no NULLs in it, is `coalesce(x IN (...), false)`. */
export const existsAsIn: Rule = (plan) => {
  if (plan.kind !== "mark") return plan;
  const [condition, another] = plan.on;
  if (another || condition?.kind !== "compare" || condition.op !== "is not distinct from") return plan;
  if (!neverNull(plan.right, condition.args[1])) return plan;
  const found: ColumnRef = { ...plan.as, name: `${plan.as.name}_in` };
  const expr: Expr = { kind: "call", type: "BOOLEAN", name: "coalesce", args: [found, constant("BOOLEAN", "false")] };
  return {
    kind: "project",
    input: { ...plan, on: [compare("=", ...condition.args)], as: found },
    columns: [{ as: plan.as, expr }],
  };
};
