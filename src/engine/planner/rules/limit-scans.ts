import { inputsOf, type Plan } from "../../../plan/plan.js";
import type { Leaf } from "../nodes.js";
import { opaquePart } from "../print.js";

/** For each leaf under a LIMIT, how many of its rows are enough, counting those that pass the filter just above it. */
export function limitScans(root: Plan): Map<Leaf, number> {
  const limits = new Map<Leaf, number>();
  const visit = (plan: Plan, rows: number | undefined): void => {
    if (plan.kind === "scan" && rows !== undefined) limits.set(plan as Leaf, rows);
    for (const [at, input] of inputsOf(plan).entries()) visit(input, neededFrom(plan, at, rows));
  };
  visit(root, undefined);
  return limits;
}

function neededFrom(plan: Plan, input: number, rows: number | undefined): number | undefined {
  switch (plan.kind) {
    case "limit": {
      const wanted = plan.limit ?? rows;
      return wanted === undefined ? undefined : wanted + plan.offset;
    }
    case "project":
    case "union":
      return rows;
    case "select": {
      const filtersScan = plan.inputs.length === 1 && plan.inputs[0]?.kind === "scan";
      return filtersScan && !plan.where.some(opaquePart) ? rows : undefined;
    }
    case "join":
      return plan.type === "left" && input === 0 ? rows : undefined;
    case "mark":
      return input === 0 ? rows : undefined;
    default:
      return undefined;
  }
}
