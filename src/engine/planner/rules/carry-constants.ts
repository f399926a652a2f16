import { type Expr, replaceColumns, underlyingColumn } from "../../../plan/expr.js";
import { cannotFail, distinctExprs, exprKey } from "../../../plan/expressions.js";
import type { Ids } from "../../../plan/ids.js";
import { select } from "../../../plan/nodes.js";
import { mapInputs, type Plan } from "../../../plan/plan.js";
import { wireTypeOf } from "../../../protocol/sql-types.js";
import { isKeyType, knownAbout } from "../facts.js";
import { type Flow, keyFlows } from "../keys/flows.js";
import type { Leaf } from "../leaves.js";

/** What a filter says of one side of an equi-join, it says of the other: outer joins and subqueries included. */
export function carryConstants(root: Plan, ids: Ids): Plan {
  const flows = keyFlows(root, ids);
  const visit = (plan: Plan, above: readonly Expr[]): Plan => {
    if (plan.kind !== "scan") return mapInputs(plan, (input) => visit(input, plan.kind === "select" ? plan.where : []));
    const present = new Set(above.map(exprKey));
    const carried = distinctExprs((flows.get(plan as Leaf) ?? []).flatMap(carriedBy));
    return select(
      [plan],
      carried.filter((predicate) => cannotFail(predicate) && !present.has(exprKey(predicate))),
    );
  };
  return visit(root, []);
}

function carriedBy({ operand, supplier, key, nulls }: Flow): Expr[] {
  const column = underlyingColumn(key);
  if (!column || nulls === "mark" || !isKeyType(key.type)) return [];
  const known = knownAbout(supplier, column);
  if (column === key) return known.map((predicate) => replaceColumns(predicate, () => operand));

  // The key was widened. A number is spelled the same in the wider type.
  if (!["INTEGER", "BIGINT", "ANYINT"].includes(wireTypeOf(key.type))) return [];
  return known.flatMap((predicate) => {
    if (predicate.kind !== "compare" && predicate.kind !== "in") return [];
    if (!predicate.args.every((arg) => arg.kind === "column" || arg.kind === "constant")) return [];
    const args = predicate.args.map((arg) => (arg.kind === "constant" ? { ...arg, type: key.type } : operand));
    return [{ ...predicate, args } as unknown as Expr];
  });
}
