import { columnsIn } from "../../../plan/expr.js";
import { inline } from "../../../plan/expressions.js";
import type { Rule } from "../../../plan/nodes.js";
import { opaquePart } from "../print.js";

/** Computes columns after a sort or a limit, so that these can go to a source that cannot compute them. */
export const liftProjection: Rule = (plan) => {
  if ((plan.kind !== "sort" && plan.kind !== "limit") || plan.input.kind !== "project") return plan;
  const project = plan.input;
  if (plan.kind === "limit") return { ...project, input: { ...plan, input: project.input } };
  const keys = plan.keys.map((key) => ({ ...key, expr: inline(key.expr, project.columns) }));
  // An opaque key may be volatile, and sorting by a constant is an error in some sources.
  if (keys.some(({ expr }) => opaquePart(expr) || columnsIn(expr).length === 0)) return plan;
  return { ...project, input: { ...plan, input: project.input, keys } };
};
