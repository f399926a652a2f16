import { columnsIn, type Expr } from "../../../plan/expr.js";
import { columnsOf, type Plan } from "../../../plan/plan.js";
import type { ActiveConnector } from "../../connectors/active-connectors.js";
import { constant } from "../expressions.js";
import { isTable, keepsType, leavesOf, type RemoteLeaf, requiredColumns } from "../leaves.js";

/** The ids of the columns that something above a plan reads. */
export type Needed = ReadonlySet<string>;

export function withColumnsOf(exprs: readonly Expr[], ids: Needed = new Set()): Needed {
  return new Set([...ids, ...exprs.flatMap(columnsIn).map((column) => column.name)]);
}

/** The one source that has all the plan's tables as the query was bound to them, if it runs queries. */
export function soleSource(plan: Plan): ActiveConnector | undefined {
  const sources = leavesOf(plan).map((leaf) =>
    isTable(leaf) &&
    leaf.used.active.source.translate &&
    requiredColumns(leaf.used).length === 0 &&
    leaf.columns.every(({ name }) => keepsType(leaf.used, name))
      ? leaf.used.active
      : undefined,
  );
  return sources.every((active) => active === sources[0]) ? sources[0] : undefined;
}

/** The plan as a leaf that its source runs, if it does. `refused` is told why it does not. */
export function remoteLeaf(
  plan: Plan,
  needed: Needed,
  refused?: (active: ActiveConnector, reason: string) => void,
): RemoteLeaf | undefined {
  const active = soleSource(plan);
  const columns = columnsOf(plan).filter((column) => needed.has(column.name));
  const query = { plan, outputs: columns.length > 0 ? columns : [constant("INTEGER", "1")] };
  const translation = active?.source.translate?.(query);
  if (!active || !translation) return undefined;
  if (!translation.ok) return void refused?.(active, translation.reason);
  const table = { name: active.name, columns: [] };
  return { kind: "scan", table, columns: columns.map((as) => ({ as, name: as.name })), active, query };
}
