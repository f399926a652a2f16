import type { Rule } from "../../../plan/nodes.js";
import { exactlyOneRow } from "../facts.js";

/** DuckDB counts a scalar subquery's rows, to fail on a second. One that always has one row needs no count. */
export const unwrapScalarSubquery: Rule = (plan) => {
  if (plan.kind !== "project" || plan.input.kind !== "aggregate") return plan;
  const { groups, aggregates, input } = plan.input;
  const [first, count] = aggregates;
  const [column, another] = plan.columns;
  const value = first?.name === "first" && !first.filter ? first.args[0] : undefined;
  if (!value || groups.length > 0 || aggregates.length !== 2 || count?.name !== "count_star" || count.filter)
    return plan;
  if (!column || another || column.expr.kind !== "case" || !exactlyOneRow(input)) return plan;

  const [, tooMany, otherwise] = column.expr.args;
  const checksCount =
    tooMany?.kind === "opaque" &&
    tooMany.args.some((arg) => arg.kind === "constant" && arg.value?.startsWith("More than one row"));
  return checksCount && otherwise === first?.as
    ? { kind: "project", input, columns: [{ as: column.as, expr: value }] }
    : plan;
};
