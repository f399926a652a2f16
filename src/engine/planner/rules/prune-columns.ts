import { type ColumnRef, columnsIn, type Expr } from "../../../plan/expr.js";
import type { Opaque } from "../../../plan/nodes.js";
import { expressionsOf, mapInputs, nodesOf, type Plan, type Query } from "../../../plan/plan.js";

/** Drops every column that makes no difference to the result, so that no source is asked for it. */
export function pruneColumns({ plan, outputs }: Query): Plan {
  const live = liveColumns(plan, outputs);
  const isLive = ({ as }: { as: ColumnRef }) => live.has(as.name);
  const done = new Map<Plan, Plan>();
  const visit = (before: Plan): Plan => {
    const after = done.get(before) ?? pruned(mapInputs(before, visit));
    done.set(before, after);
    return after;
  };
  const pruned = (node: Plan): Plan => {
    switch (node.kind) {
      case "scan":
        return { ...node, columns: node.columns.filter(isLive) };
      case "project":
        return node.columns.some(isLive) ? { ...node, columns: node.columns.filter(isLive) } : node.input;
      case "aggregate":
        return { ...node, aggregates: node.aggregates.filter(isLive) };
      case "union": {
        const kept = (_: Expr, at: number) => live.has(node.columns[at]?.name ?? "");
        const branches = node.branches.map((branch) => ({ ...branch, outputs: branch.outputs.filter(kept) }));
        return { ...node, branches, columns: node.columns.filter(kept) };
      }
      case "opaque": {
        const { within } = node as Opaque;
        return within ? ({ ...node, within: { ...within, plan: visit(within.plan) } } as Opaque) : node;
      }
      default:
        return node;
    }
  };
  return visit(plan);
}

function liveColumns(root: Plan, outputs: readonly Expr[]): ReadonlySet<string> {
  const live = new Set<string>();
  const use = (...exprs: readonly (Expr | undefined)[]) => {
    for (const column of exprs.flatMap((expr) => (expr ? columnsIn(expr) : []))) live.add(column.name);
  };
  const nodes = nodesOf(root);
  use(...outputs);
  // A correlation reads columns from beside it, not beneath it, so these come first.
  for (const node of nodes) if (node.kind === "opaque") use(...(node as Opaque).reads);
  for (const node of nodes) {
    if (node.kind === "project") {
      for (const { as, expr } of node.columns) if (live.has(as.name)) use(expr);
    } else if (node.kind === "aggregate") {
      use(...node.groups.map((group) => group.expr));
      if (node.groups.length === 0 && !node.aggregates.some(({ as }) => live.has(as.name))) use(node.aggregates[0]?.as);
      for (const { as, args, filter } of node.aggregates) if (live.has(as.name)) use(...args, filter);
    } else if (node.kind === "union") {
      for (const [at, { name }] of node.columns.entries()) {
        if (live.has(name)) use(...node.branches.map((branch) => branch.outputs[at]));
      }
    } else for (const expr of expressionsOf(node)) use(expr);
  }
  return live;
}
