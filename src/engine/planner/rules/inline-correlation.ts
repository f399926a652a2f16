import { equalSides, exprKey, inline, readsAny, readsOnly } from "../../../plan/expressions.js";
import { idsOf, type Opaque, type Rule, select } from "../../../plan/nodes.js";
import { nodesOf, type Plan } from "../../../plan/plan.js";

/**
 * DuckDB runs a correlated EXISTS over the distinct outer values and joins the result back. Where the subquery only
 * filters by those values, its conditions become those of a plain semi- or anti-join.
 */
export const inlineCorrelation: Rule = (plan) => {
  if (plan.kind !== "join" || (plan.type !== "semi" && plan.type !== "anti") || plan.right.kind !== "select")
    return plan;
  const { left, right } = plan;
  const fromLeft = (node: Plan): node is Opaque =>
    node.kind === "opaque" &&
    node.name === "correlation" &&
    !!(node as Opaque).within?.outputs.every((output) => readsOnly(output, idsOf(left)));
  const [correlation, another] = nodesOf(right).filter(fromLeft);
  if (!correlation || another || !right.inputs.includes(correlation)) return plan;

  const columns = correlation.columns.map((as, at) => ({ as, expr: correlation.within?.outputs[at] ?? as }));
  const joinsBack = columns.map(({ as, expr }) =>
    plan.on.find((condition) =>
      equalSides(condition).some(
        ({ one, other, nullSafe }) => nullSafe && exprKey(one) === exprKey(as) && exprKey(other) === exprKey(expr),
      ),
    ),
  );
  if (joinsBack.includes(undefined)) return plan;

  const correlated = right.where.filter((condition) => readsAny(condition, idsOf(correlation)));
  return {
    ...plan,
    right: select(
      right.inputs.filter((input) => input !== correlation),
      right.where.filter((condition) => !correlated.includes(condition)),
    ),
    on: [...plan.on.filter((condition) => !joinsBack.includes(condition)), ...correlated].map((condition) =>
      inline(condition, columns),
    ),
  };
};
