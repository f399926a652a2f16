import { type ColumnRef, type Expr, underlyingColumn } from "../../../plan/expr.js";
import {
  compare,
  constant,
  equalSides,
  isNull,
  type Needed,
  readsAny,
  readsOnly,
  withColumnsOf,
} from "../../../plan/expressions.js";
import type { Plan } from "../../../plan/plan.js";
import { NotIncremental } from "../dataflow.js";
import { isKeyType, predicate } from "../expressions/evaluator.js";
import { Join, type JoinShape, JoinSide, type PairTest, SemiJoin } from "../operators/join.js";
import { Shared } from "../operators/operator.js";
import { type Flow, filtered, flowOf, keyed, narrowed, type Show } from "./flow.js";

export interface Equality {
  readonly left: Expr;
  readonly right: Expr;
  readonly nullSafe: boolean;
}

/** The condition as a key of a join of the two, if it can be one. */
export function equalityOf(condition: Expr, left: Flow, right: Flow): Equality | undefined {
  const [leftIds, rightIds] = [new Set(left.layout), new Set(right.layout)];
  const found = equalSides(condition).find(
    ({ one, other }) =>
      one.type === other.type && isKeyType(one.type) && readsOnly(one, leftIds) && readsOnly(other, rightIds),
  );
  return found && { left: found.one, right: found.other, nullSafe: found.nullSafe };
}

/** Each side with only the columns that it has to keep, and what else a pair has to pass. */
function sidesOf(left: Flow, right: Flow, on: readonly Expr[], needed: Needed) {
  const equalities = on.flatMap((condition) => equalityOf(condition, left, right) ?? []);
  const others = on.filter((condition) => !equalityOf(condition, left, right));
  const sideOf = (input: Flow, which: "left" | "right") => {
    const exprs = equalities.map((equality) => equality[which]);
    const { flow, positions: key } = keyed(input, withColumnsOf(others, needed), exprs);
    const strict = key.filter((_, at) => !equalities[at]?.nullSafe);
    return { layout: flow.layout, side: new JoinSide(flow.operator, key, strict) };
  };
  const [first, second] = [sideOf(left, "left"), sideOf(right, "right")];
  const passes = predicate(others, [...first.layout, ...second.layout]);
  const test: PairTest | undefined = others.length > 0 ? (a, b) => passes(a.concat(b)) : undefined;
  const remark = equalities.length > 0 ? "" : " (no equality: each change meets every row of the other side)";
  return { first, second, test, remark };
}

const showOn = (on: readonly Expr[], show: Show) => (on.length > 0 ? ` on ${on.map(show).join(" AND ")}` : "");

export function joined(
  type: JoinShape["type"],
  left: Flow,
  right: Flow,
  on: readonly Expr[],
  needed: Needed,
  show: Show,
): Flow {
  const { first, second, test, remark } = sidesOf(left, right, on, needed);
  const kept = (layout: readonly string[]) => layout.flatMap((id, at) => (needed.has(id) ? [at] : []));
  const shape = { type, test, fromLeft: kept(first.layout), fromRight: kept(second.layout) };
  const layout = [...first.layout, ...second.layout].filter((id) => needed.has(id));
  const step = `${type === "inner" ? "" : `${type} `}join${showOn(on, show)}${remark}`;
  return flowOf(new Join(first.side, second.side, shape), layout, step, left, right);
}

/** With a column for `type`, it keeps every left row and says there whether it has a match. */
export function semiJoined(
  type: "semi" | "anti" | ColumnRef,
  left: Flow,
  right: Flow,
  on: readonly Expr[],
  needed: Needed,
  show: Show,
): Flow {
  const { first, second, test } = sidesOf(left, right, on, new Set(left.layout.filter((id) => needed.has(id))));
  const [name, layout] =
    typeof type === "string" ? [type, first.layout] : ["mark" as const, [...first.layout, type.name]];
  return flowOf(
    new SemiJoin(first.side, second.side, name, test),
    layout,
    `${name} join${showOn(on, show)}`,
    left,
    right,
  );
}

/**
 * `x IN (SELECT y ...)` is TRUE if some y matches. Otherwise it is NULL if some y is NULL, or if x is and there is any
 * y. Each of the three is an EXISTS that can be looked up by key.
 */
export function marked(as: ColumnRef, left: Flow, right: Flow, on: readonly Expr[], needed: Needed, show: Show): Flow {
  const correlations = on.filter((condition) => equalSides(condition)[0]?.nullSafe);
  const [test, another] = on.filter((condition) => !correlations.includes(condition));
  if (!test) return semiJoined(as, left, right, on, needed, show);
  const rightIds = new Set(right.layout);
  const isPlain = test.kind === "compare" && !test.op.includes("distinct");
  if (another || !isPlain || readsAny(test.args[0], rightIds) || !readsOnly(test.args[1], rightIds)) {
    throw new NotIncremental("a subquery's value depends on a condition that is not a comparison of its two sides");
  }

  const [x, y] = test.args;
  const [yes, no] = [constant("BOOLEAN", "true"), constant("BOOLEAN", "false")];
  const mark = (suffix: string): ColumnRef => ({ ...as, name: `${as.name} ${suffix}` });
  const [matches, meetsNull, isNullAmongAny] = [mark("matches"), mark("meets null"), mark("is null")];
  const shared = { ...right, operator: new Shared(right.operator, 3) };
  const kept = withColumnsOf([...on, matches, meetsNull], needed);
  const first = semiJoined(matches, left, shared, on, kept, show);
  const second = semiJoined(meetsNull, first, filtered(shared, [isNull(y)], show), correlations, kept, show);
  const third = semiJoined(isNullAmongAny, second, shared, [...correlations, compare("=", isNull(x), yes)], kept, show);
  const unknown = constant("BOOLEAN", null);
  const expr: Expr = {
    kind: "case",
    type: "BOOLEAN",
    args: [matches, yes, meetsNull, unknown, isNullAmongAny, unknown, no],
  };
  return { ...narrowed(third, needed, [{ as, expr }]), steps: first.steps };
}

/** A partial join: some of the inputs, joined. */
interface Part {
  readonly flow: Flow;
  /** Sets of column ids that each identify a row. They guide the order and never change a result. */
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
  const popConditions = (...flows: readonly Flow[]) => {
    const ids = new Set(flows.flatMap((flow) => flow.layout));
    const ready = pending.filter((condition) => readsOnly(condition, ids));
    pending = pending.filter((condition) => !ready.includes(condition));
    return ready;
  };
  let parts = inputs.map(
    ({ plan, flow }): Part => ({ flow: filtered(flow, popConditions(flow), show), keys: keysOf(plan) }),
  );
  while (parts.length > 1) {
    const pairs = parts.flatMap((left, at) => parts.slice(at + 1).map((right) => pairOf(left, right, pending)));
    const { left, right, keys } = pairs.reduce((best, pair) => (pair.score > best.score ? pair : best));
    const on = popConditions(left.flow, right.flow);
    const flow = joined("inner", left.flow, right.flow, on, withColumnsOf(pending, needed), show);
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
  const score = equalities.length > 0 ? (findsOne(left) || findsOne(right) ? 3 : 2) : Math.min(linking.length, 1);
  return { left, right, keys, score };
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
