// The keys of a join that have to be sent for its answer to be right. See `Source.keyAliases`.
import { type Expr, underlyingColumn } from "../../plan/expr.js";
import { constant, exprKey } from "./expressions.js";
import type { Flow } from "./key-flows.js";
import { isTable, type Leaf, select } from "./nodes.js";
import { byName } from "./scans.js";
import { type KeySupply, MAX_INPUTS, type Step } from "./steps.js";
import { type Fetched, holderOf, keysOf } from "./supplies.js";

function aliasPattern(leaf: Leaf | undefined, expr: Expr): string | undefined {
  if (!leaf || !isTable(leaf)) return undefined;
  const column = underlyingColumn(byName(leaf, expr));
  return column && leaf.used.active.source.keyAliases?.(leaf.used.table, column.name);
}

/** The supplies that may hold aliases for the leaf's columns, given the leaves that are fetched before it. */
export function aliasSupplies(step: Step, leaf: Leaf, flows: readonly Flow[], fetched: Fetched): KeySupply[] {
  if (!isTable(leaf) || step.leaves.length > 1) return [];
  const supplies = flows.flatMap((flow): KeySupply[] => {
    const pattern = aliasPattern(leaf, flow.operand);
    // Keys that come from such a column are spelled as the source spells them.
    const keys = pattern && !aliasPattern(holderOf(flow), flow.key) && keysOf(flow, fetched);
    if (!keys) return [];
    const { query, estimate } = keys;
    const args = [...query.outputs, constant("VARCHAR", pattern)];
    const plan = select([query.plan], [{ kind: "call", type: "BOOLEAN", name: "regexp_full_match", args }]);
    const aliases = { query: { ...query, plan }, estimate };
    return [{ query, estimate, operand: byName(leaf, keys.operand), nulls: flow.nulls, most: MAX_INPUTS, aliases }];
  });
  // Any one supply has every key of its column that matters.
  const fewestLast = supplies.toSorted((one, other) => other.estimate - one.estimate);
  return [...new Map(fewestLast.map((supply) => [exprKey(supply.operand), supply])).values()];
}
