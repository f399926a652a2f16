import { type Expr, underlyingColumn } from "../../../plan/expr.js";
import { distinctExprs, equalSides, exprKey, inline, isOver, readsAny, readsOnly } from "../../../plan/expressions.js";
import type { Ids } from "../../../plan/ids.js";
import { idsOf, type Opaque, select } from "../../../plan/nodes.js";
import { inputsOf, type Plan, type PlanOf } from "../../../plan/plan.js";
import { assertNever } from "../../../protocol/errors.js";
import { memoize } from "../../../util/memoize.js";
import type { Leaf } from "../leaves.js";
import { opaquePart } from "../print.js";
import type { Nulls } from "../steps.js";

/** A row whose `operand` is not among the values of `key` in `supplier` makes no difference to the query's result. */
export interface Flow {
  readonly operand: Expr;
  readonly supplier: Plan;
  readonly key: Expr;
  readonly nulls: Nulls;
}

/** Every flow that reaches each leaf, whatever order the joins are written in. */
export function keyFlows(root: Plan, ids: Ids): Map<Leaf, readonly Flow[]> {
  const found = new Map<Leaf, readonly Flow[]>();
  const visit = (plan: Plan, arriving: readonly Flow[]): void => {
    const flows = arriving.filter(({ operand }) => isOver(operand, idsOf(plan)) && !opaquePart(operand));
    if (plan.kind === "scan") found.set(plan as Leaf, flows);
    for (const [at, input] of inputsOf(plan).entries()) visit(input, flowsInto(plan, input, at, flows, ids));
  };
  visit(root, []);
  return found;
}

/** The flows that pass from a node into one input. Some may not concern `input`. */
function flowsInto(plan: Plan, input: Plan, at: number, flows: readonly Flow[], ids: Ids): readonly Flow[] {
  const rewritten = (columns: Parameters<typeof inline>[1]) =>
    flows.map((flow) => ({ ...flow, operand: inline(flow.operand, columns) }));
  switch (plan.kind) {
    case "select":
      return intoSelect(plan, input, flows, ids);
    case "project":
      return rewritten(plan.columns);
    case "aggregate":
      return rewritten(plan.groups);
    case "union":
      return rewritten(plan.columns.map((as, column) => ({ as, expr: plan.branches[at]?.outputs[column] ?? as })));
    case "sort":
    case "unnest":
      return flows;
    case "join": {
      if (plan.type === "full") return [];
      if (at === 0) return [...flows, ...(plan.type === "semi" ? across(input, [plan.right], plan.on, ids) : [])];
      // Without its match a left row gets NULLs, which is harmless only where NULLs are dropped.
      const strict = flows.filter(({ operand, nulls }) => nulls === "drop" && underlyingColumn(operand));
      return [...strict, ...across(input, [plan.left], plan.on, ids)];
    }
    case "mark":
      if (at === 0) return flows;
      return plan.on
        .flatMap(equalSides)
        .filter(({ other }) => !readsAny(other, idsOf(input)))
        .map(({ one, other, nullSafe }) => ({
          operand: one,
          supplier: plan.left,
          key: other,
          nulls: nullSafe ? "keep" : "mark",
        }));
    case "opaque": {
      const partitions = new Set((plan as Opaque).partitions?.map((column) => column.name));
      return flows.filter(({ operand }) => readsOnly(operand, partitions));
    }
    case "limit":
    case "scan":
    case "values":
      return [];
    default:
      return assertNever(plan);
  }
}

function intoSelect(plan: PlanOf<"select">, input: Plan, flows: readonly Flow[], ids: Ids): Flow[] {
  const classes = equalClasses(plan.where);
  const inherited = flows.flatMap((flow) =>
    (classes.get(exprKey(flow.operand))?.members ?? [flow.operand]).map((operand) => ({ ...flow, operand })),
  );
  const others = plan.inputs.filter((other) => other !== input);
  return [...inherited, ...across(input, others, plan.where, ids)];
}

/** The flows into `target` from the inputs that it is joined to by `conditions`. */
function across(target: Plan, others: readonly Plan[], conditions: readonly Expr[], ids: Ids): Flow[] {
  const own = idsOf(target);
  const outside = (expr: Expr) => !readsAny(expr, own);
  const supplier = select(others, conditions.filter(outside));
  const equal = [...new Set(equalClasses(conditions).values())].flatMap(({ members, nullSafe }) =>
    members
      .filter((member) => isOver(member, own))
      .flatMap((operand) =>
        members
          .filter((key) => outside(key) && key.kind !== "constant")
          .map((key): Flow => ({ operand, supplier, key, nulls: nullSafe ? "keep" : "drop" })),
      ),
  );
  const listed = conditions.flatMap((condition): Flow[] => {
    const found = membership(condition, own);
    if (!found || !outside(found.list)) return [];
    const key = ids.column(found.operand.type, found.list);
    const elements: Plan = { kind: "unnest", input: supplier, list: found.list, as: key };
    return [{ operand: found.operand, supplier: elements, key, nulls: "drop" }];
  });
  return [...equal, ...listed];
}

/** A condition that puts a value of the target in a computed list: `x IN (a, b)`, `x = a OR x = b`, `x IN list`. */
function membership(condition: Expr, own: ReadonlySet<string>): { operand: Expr; list: Expr } | undefined {
  if (condition.kind === "call" && ["contains", "list_contains"].includes(condition.name)) {
    const [list, operand] = condition.args;
    return list && operand && list.type === `${operand.type}[]` ? { operand, list } : undefined;
  }
  const branches = (condition.kind === "or" ? condition.args : [condition]).map((branch) => {
    if (branch.kind === "in") return branch.args;
    const side = equalSides(branch).find(({ one, nullSafe }) => !nullSafe && isOver(one, own));
    return side && condition.kind === "or" ? [side.one, side.other] : [];
  });
  const [operand, another] = distinctExprs(branches.flatMap((branch) => branch.slice(0, 1)));
  const args = branches.flatMap((branch) => branch.slice(1));
  const whole = branches.every((branch) => branch.length > 0);
  if (!operand || another || !whole || args.every((arg) => arg.kind === "constant")) return undefined;
  return { operand, list: { kind: "call", type: `${operand.type}[]`, name: "list_value", args } };
}

type EqualClass = Readonly<{ members: readonly Expr[]; nullSafe: boolean }>;

/** For each side of an equality, all that it equals in a row that passes `conditions`. */
const equalClasses = memoize((conditions: readonly Expr[]): ReadonlyMap<string, EqualClass> => {
  const classes = new Map<string, EqualClass>();
  for (const { one, other, nullSafe } of conditions.flatMap((condition) => equalSides(condition).slice(0, 1))) {
    if (opaquePart(one) || opaquePart(other)) continue;
    const sides = [one, other].map((side) => classes.get(exprKey(side)) ?? { members: [side], nullSafe: true });
    const merged = {
      members: distinctExprs(sides.flatMap((side) => side.members)),
      nullSafe: nullSafe && sides.every((side) => side.nullSafe),
    };
    for (const member of merged.members) classes.set(exprKey(member), merged);
  }
  return classes;
});
