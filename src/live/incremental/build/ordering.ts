import type { ColumnRef, Expr } from "../../../plan/expr.js";
import { constant, definitionOf } from "../../../plan/expressions.js";
import { mapInputs, type Plan, type SortKey } from "../../../plan/plan.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import { compareValues, type Row, type Value } from "../../values/index.js";
import { unpackInterval } from "../../values/intervals.js";
import { orderFor } from "../expressions/evaluator.js";

interface Key extends SortKey {
  /** Intervals go by their months, then their days, and not by their length. */
  readonly byFields?: boolean;
}

/** What the plan's rows are ordered by. */
export function sortKeysOf(plan: Plan): readonly Key[] {
  switch (plan.kind) {
    case "sort":
      return plan.keys.map((key) => withoutList(key, plan.input));
    case "project":
    case "limit":
      return sortKeysOf(plan.input);
    case "select": {
      const [only, other] = plan.inputs;
      return only && !other ? sortKeysOf(only) : [];
    }
    case "mark":
      return sortKeysOf(plan.left);
    case "join":
      return plan.type === "semi" || plan.type === "anti" ? sortKeysOf(plan.left) : [];
    default:
      return [];
  }
}

/** The plan with a sort for the order in which a UNION ALL has its branches, or a VALUES its rows. */
export function withStatedOrder(root: Plan): Plan {
  let names = 0;
  const column = (type: SqlType): ColumnRef => ({ kind: "column", type, name: `order key ${++names}` });
  const number = (value: number): Expr => constant("INTEGER", String(value));
  const ascending = (expr: Expr): Key => ({ expr, descending: false, nullsFirst: false });
  const visit = (plan: Plan): Plan => {
    if (plan.kind === "values" && plan.rows.length > 1) {
      const place = column("INTEGER");
      const input = {
        ...plan,
        rows: plan.rows.map((row, at) => [...row, number(at)]),
        columns: [...plan.columns, place],
      };
      return { kind: "sort", input, keys: [ascending(place)] };
    }
    if (plan.kind === "union") {
      const plans = plan.branches.map((branch) => visit(branch.plan));
      const place = column("INTEGER");
      const keys = plans.flatMap((each, branch) =>
        sortKeysOf(each).map((key) => ({ key, branch, as: column(key.expr.type) })),
      );
      const branches = plan.branches.map(({ outputs }, at) => {
        const values = keys.map(({ key: { expr }, branch }) => (branch === at ? expr : constant(expr.type, null)));
        return { plan: plans[at] as Plan, outputs: [...outputs, number(at), ...values] };
      });
      const input = { ...plan, branches, columns: [...plan.columns, place, ...keys.map(({ as }) => as)] };
      return { kind: "sort", input, keys: [ascending(place), ...keys.map(({ key, as }) => ({ ...key, expr: as }))] };
    }
    const keepsOrder = plan.kind === "project" || (plan.kind === "select" && plan.inputs.length === 1);
    return keepsOrder ? mapInputs(plan, visit) : plan;
  };
  return visit(root);
}

/** A watched query tells equal intervals apart by `ORDER BY [span]`, and a dataflow cannot compare lists. */
function withoutList(key: SortKey, input: Plan): Key {
  const expr =
    (input.kind === "project" && key.expr.kind === "column" && definitionOf(key.expr, input.columns)) || key.expr;
  const [only, other] = expr.kind === "call" && expr.name === "list_value" ? expr.args : [];
  return only?.type === "INTERVAL" && !other ? { ...key, expr: only, nullsFirst: key.descending, byFields: true } : key;
}

function compareFields(a: Value, b: Value): number {
  const [first, second] = [unpackInterval(a as string), unpackInterval(b as string)];
  return first.months - second.months || first.days - second.days || compareValues(first.micros, second.micros);
}

/** Orders rows that have each key's value at its place in `positions`. Ties go by the rows' values. */
export function rowOrder(keys: readonly Key[], positions: readonly number[]): (a: Row, b: Row) => number {
  const steps = keys.map(({ expr, descending, nullsFirst, byFields }, at) => ({
    at: positions[at] as number,
    order: byFields ? compareFields : orderFor(expr.type),
    direction: descending ? -1 : 1,
    nullSide: nullsFirst ? -1 : 1,
  }));
  return (first, second) => {
    for (const { at, order, direction, nullSide } of steps) {
      const a = first[at] as Value;
      const b = second[at] as Value;
      if (a === b) continue;
      const sign = a === null ? nullSide : b === null ? -nullSide : direction * order(a, b);
      if (sign !== 0) return sign;
    }
    for (let at = 0; at < first.length; at++) {
      const sign = compareValues(first[at] as Value, second[at] as Value);
      if (sign !== 0) return sign;
    }
    return 0;
  };
}
