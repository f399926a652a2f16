import { type Expr, underlyingColumn } from "../../../plan/expr.js";
import { constant, equalSides, type Needed, readsAny, readsOnly, withColumnsOf } from "../../../plan/expressions.js";
import { components, idsOf, idsOfAll, select } from "../../../plan/nodes.js";
import {
  columnsOf,
  expressionsOf,
  inputsOf,
  mapInputs,
  nodesOf,
  type Plan,
  type PlanOf,
  type Query,
} from "../../../plan/plan.js";
import type { ActiveConnector } from "../../connectors/active-connectors.js";
import { estimate, isSampled } from "../estimates/cardinality.js";
import { leavesOf, type RemoteLeaf, remoteLeaf, soleSource } from "../leaves.js";
import type { KeySettings } from "../steps.js";

/** A grouping is worth a statement of its own if it has this many groups for each one that is asked for. */
const GROUPS_PER_KEY = 10;

/**
 * Gives a source the whole query if it can run it, and otherwise the largest parts that make its rows fewer.
 * `refused` is told why a source turned a part down.
 */
export function pushSubtrees(
  query: Query,
  keys: KeySettings,
  refused: (active: ActiveConnector, reason: string) => void,
): Plan {
  const repeated = repeatedGroupings(query.plan, keys.minTableRows);
  const remote = (plan: Plan, needed: Needed) => {
    if (repeated.has(plan)) return remoteLeaf(plan, idsOf(plan), refused);
    const splits = nodesOf(plan).some((node) => repeated.has(node) || wantsKeys(node, keys));
    return splits ? undefined : remoteLeaf(plan, needed, refused);
  };

  const visit = (plan: Plan, needed: Needed): Plan =>
    (effectOf(plan) === "shrinks" && remote(plan, needed)) || visitInputs(plan, needed);

  const visitInputs = (plan: Plan, needed: Needed): Plan => {
    const rest = plan.kind === "select" ? pushGroups(plan, needed, remote) : plan;
    const below = withColumnsOf(expressionsOf(rest), needed);
    return mapInputs(rest, (input) => visit(input, below));
  };

  const outputs = withColumnsOf(query.outputs);
  return remote(query.plan, outputs) ?? visitInputs(query.plan, outputs);
}

/**
 * Whether few rows are joined to a large grouping. A database would compute every group, where keys ask for those that
 * match.
 */
function wantsKeys(plan: Plan, { maxKeys, minTableRows }: KeySettings): boolean {
  if (plan.kind !== "join" || plan.type !== "left" || plan.right.kind !== "aggregate") return false;
  const { left, right, on } = plan;
  const groups = new Set(right.groups.map(({ as }) => as.name));
  const matchesGroups = on.flatMap(equalSides).some(({ one }) => groups.has(underlyingColumn(one)?.name ?? ""));
  if (!matchesGroups || !leavesOf(plan).every(isSampled) || estimate(right.input).rows < minTableRows) return false;
  return estimate(left).rows <= Math.min(maxKeys, estimate(right).rows / GROUPS_PER_KEY);
}

/** In a join over several sources, replaces the inputs that one source can join among themselves. */
function pushGroups(
  plan: PlanOf<"select">,
  needed: Needed,
  remote: (plan: Plan, needed: Needed) => RemoteLeaf | undefined,
): Plan {
  let { inputs, where } = plan;
  for (const active of new Set(plan.inputs.map(soleSource))) {
    const accepts = (part: Plan) => active?.source.translate?.({ plan: part, outputs: [constant("INTEGER", "1")] }).ok;
    const own = plan.inputs.filter((input) => soleSource(input) === active && accepts(input));
    if (!own[1] && (!own[0] || effectOf(own[0]) !== "shrinks")) continue;
    const ids = idsOfAll(own);
    const accepted = plan.where.filter((condition) => {
      const read = own.filter((input) => readsAny(condition, idsOf(input)));
      return read.length > 0 && readsOnly(condition, ids) && accepts(select(read, [condition]));
    });

    for (const group of components(own, keyJoins(own, accepted))) {
      const groupIds = idsOfAll(group);
      const inside = accepted.filter((condition) => readsOnly(condition, groupIds));
      const outside = where.filter((condition) => !inside.includes(condition));
      const part = select(group, inside);
      const leaf = effectOf(part) === "shrinks" && remote(part, withColumnsOf(outside, needed));
      if (leaf) [inputs, where] = [[leaf, ...inputs.filter((input) => !group.includes(input))], outside];
    }
  }
  return inputs === plan.inputs ? plan : { ...plan, inputs, where };
}

/** The equalities that are not expected to join many rows to many. */
function keyJoins(inputs: readonly Plan[], conditions: readonly Expr[]): Expr[] {
  const mayBeKey = (side: Expr) => {
    const input = inputs.find((each) => readsAny(side, idsOf(each)));
    if (input?.kind !== "scan" || !input.table.primaryKey?.length) return true;
    const column = input.columns.find(({ as }) => as.name === underlyingColumn(side)?.name);
    return !!column && input.table.primaryKey.includes(column.name);
  };
  return conditions.filter((each) => each.kind === "compare" && each.op === "=" && each.args.some(mayBeKey));
}

/** Whether running the plan in its source is expected to move fewer rows than scanning its tables does. */
function effectOf(plan: Plan): "shrinks" | "none" | "grows" {
  if (plan.kind === "aggregate" || plan.kind === "limit") return "shrinks";
  const below = inputsOf(plan).map(effectOf);
  if (below.includes("grows")) return "grows";
  if (plan.kind === "select" && plan.inputs.length > 1) {
    return components(plan.inputs, keyJoins(plan.inputs, plan.where)).length > 1 ? "grows" : "shrinks";
  }
  if (plan.kind === "join") return keyJoins(inputsOf(plan), plan.on).length > 0 ? "shrinks" : "grows";
  return below.includes("shrinks") ? "shrinks" : "none";
}

/** With fewer rows for each group, fetching the groups costs more than computing them again. */
const MIN_ROWS_PER_GROUP = 10;

/** The large groupings that a source would be sent as the same SQL more than once, as a CTE with two uses is. */
function repeatedGroupings(root: Plan, minRows: number): ReadonlySet<Plan> {
  const large = nodesOf(root).filter((node) => {
    if (node.kind !== "aggregate" || node.groups.length === 0 || !leavesOf(node).every(isSampled)) return false;
    return estimate(node.input).rows >= Math.max(minRows, estimate(node).rows * MIN_ROWS_PER_GROUP);
  });
  if (large.length < 2) return new Set();
  const asked = large.map((plan) => {
    const active = soleSource(plan);
    const translation = active?.source.translate?.({ plan, outputs: columnsOf(plan) });
    return translation?.ok && JSON.stringify([active?.name, translation.text]);
  });
  return new Set(large.filter((_, at) => asked[at] && asked.indexOf(asked[at]) !== asked.lastIndexOf(asked[at])));
}
