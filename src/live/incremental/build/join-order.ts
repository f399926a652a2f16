import { readsAny, readsOnly } from "../../../engine/planner/expressions.js";
import { type Expr, underlyingColumn } from "../../../plan/expr.js";
import type { Plan } from "../../../plan/plan.js";
import { type Flow, filtered, type Needed, reading, type Show } from "./flow.js";
import { equalityOf, joined } from "./joins.js";

/** Some inputs, joined. */
interface Part {
  readonly flow: Flow;
  /** Sets of column ids that each identify a row. They guide the order and never change an answer. */
  readonly keys: readonly (readonly string[])[];
}

/**
 * The inner join of the inputs, as joins of two. Each keeps both its sides, so the order decides the memory and the
 * work of a change: first come joins that find at most one row, then other equalities, and a product last.
 */
export function joinedAll(
  inputs: readonly Readonly<{ plan: Plan; flow: Flow }>[],
  where: readonly Expr[],
  needed: Needed,
  show: Show,
): Flow {
  let pending = where;
  const take = (...flows: readonly Flow[]) => {
    const ids = new Set(flows.flatMap((flow) => flow.layout));
    const ready = pending.filter((condition) => readsOnly(condition, ids));
    pending = pending.filter((condition) => !ready.includes(condition));
    return ready;
  };
  let parts = inputs.map(({ plan, flow }): Part => ({ flow: filtered(flow, take(flow), show), keys: keysOf(plan) }));
  while (parts.length > 1) {
    const pairs = parts.flatMap((left, at) => parts.slice(at + 1).map((right) => pairOf(left, right, pending)));
    const { left, right, keys } = pairs.reduce((best, pair) => (pair.merit > best.merit ? pair : best));
    const on = take(left.flow, right.flow);
    const flow = joined("inner", left.flow, right.flow, on, reading(pending, needed), show);
    parts = [{ flow, keys }, ...parts.filter((part) => part !== left && part !== right)];
  }
  return filtered((parts[0] as Part).flow, pending, show);
}

function pairOf(left: Part, right: Part, conditions: readonly Expr[]) {
  const [leftIds, rightIds] = [new Set(left.flow.layout), new Set(right.flow.layout)];
  const both = new Set([...leftIds, ...rightIds]);
  const linking = conditions.filter(
    (each) => readsOnly(each, both) && readsAny(each, leftIds) && readsAny(each, rightIds),
  );
  const equalities = linking.flatMap((condition) => equalityOf(condition, left.flow, right.flow) ?? []);
  const equated = new Set(
    equalities.flatMap((each) => [each.left, each.right]).map((expr) => underlyingColumn(expr)?.name),
  );
  const findsOne = ({ keys }: Part) => keys.some((key) => key.every((id) => equated.has(id)));
  const keys = [...(findsOne(right) ? left.keys : []), ...(findsOne(left) ? right.keys : [])];
  const merit = equalities.length > 0 ? (findsOne(left) || findsOne(right) ? 3 : 2) : Math.min(linking.length, 1);
  return { left, right, keys, merit };
}

function keysOf(plan: Plan): (readonly string[])[] {
  switch (plan.kind) {
    case "scan": {
      const ids = plan.table.primaryKey?.map((name) => plan.columns.find((column) => column.name === name)?.as.name);
      return ids?.length && ids.every((id) => id !== undefined) ? [ids] : [];
    }
    case "aggregate":
      return [plan.groups.map((group) => group.as.name)];
    case "project":
    case "sort":
    case "limit":
      return keysOf(plan.input);
    case "select":
      return plan.inputs.length === 1 ? plan.inputs.flatMap(keysOf) : [];
    case "join":
      return plan.type === "semi" || plan.type === "anti" ? keysOf(plan.left) : [];
    case "mark":
      return keysOf(plan.left);
    default:
      return [];
  }
}
