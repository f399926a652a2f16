import { type Rule, select } from "../../../plan/nodes.js";

/** Nested filters and inner joins become one node, in which the written order of the joins no longer shows. */
export const mergeSelects: Rule = (plan) => {
  if (plan.kind !== "select" || !plan.inputs.some((input) => input.kind === "select")) return plan;
  return select(
    plan.inputs.flatMap((input) => (input.kind === "select" ? input.inputs : [input])),
    [...plan.inputs.flatMap((input) => (input.kind === "select" ? input.where : [])), ...plan.where],
  );
};
