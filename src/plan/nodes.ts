import { memoize } from "../util/memoize.js";
import type { ColumnRef, Expr } from "./expr.js";
import { readsAny } from "./expressions.js";
import { columnsOf, type Plan, type PlanOf, type Query } from "./plan.js";

export type Opaque = PlanOf<"opaque"> &
  Readonly<{
    /** The expressions over other nodes' columns that the operator uses. */
    reads: readonly Expr[];
    /** Each of its rows is among this query's rows. */
    within?: Query | undefined;
    /** Its rows with some values in these columns depend only on the input's rows with the same. */
    partitions?: readonly ColumnRef[];
  }>;

/** A limit that also keeps the rows that tie with its last one. */
export type TiedLimit = PlanOf<"limit"> & Readonly<{ withTies?: boolean }>;

/** A rewrite of one node. It returns the same object when it does not apply. */
export type Rule = (plan: Plan) => Plan;

export const ONE_ROW: Plan = { kind: "select", inputs: [], where: [] };

/** The ids of the plan's columns. */
export const idsOf = memoize((plan: Plan): ReadonlySet<string> => new Set(columnsOf(plan).map(({ name }) => name)));

/** The product of `inputs` under `where`, with no node where none is needed. */
export function select(inputs: readonly Plan[], where: readonly Expr[]): Plan {
  const [only] = inputs;
  return only && inputs.length === 1 && where.length === 0 ? only : { kind: "select", inputs, where };
}

/** The inputs of a join, in the groups that `conditions` connect. */
export function components(inputs: readonly Plan[], conditions: readonly Expr[]): Plan[][] {
  let groups = inputs.map((input) => [input]);
  for (const condition of conditions) {
    const joined = groups.filter((group) => group.some((input) => readsAny(condition, idsOf(input))));
    if (joined.length > 1) groups = [joined.flat(), ...groups.filter((group) => !joined.includes(group))];
  }
  return groups;
}

export function idsOfAll(plans: readonly Plan[]): ReadonlySet<string> {
  return new Set(plans.flatMap((plan) => [...idsOf(plan)]));
}
