import { conjunctsOf, type Expr } from "../../../plan/expr.js";
import type { Plan } from "../../../plan/plan.js";
import { type Node, nodeAt, nodesAt } from "../../../sql/tree.js";
import { uniqueOn } from "../facts.js";
import type { Opaque } from "../nodes.js";
import { readComparison, UnreadablePlan } from "./expressions.js";
import type { Dependencies, Read, Reading } from "./reading.js";

export function readJoin(reading: Reading, node: Node, around: Dependencies): Read {
  const [left, right] = readSides(reading, node, around);
  const both = [...left.outputs, ...right.outputs];
  const on: Expr[] = nodesAt(node, "conditions").map((condition) =>
    readComparison(
      String(condition.comparison),
      reading.expr(nodeAt(condition, "left"), left.outputs),
      reading.expr(nodeAt(condition, "right"), right.outputs),
    ),
  );
  for (const extra of [nodeAt(node, "condition"), nodeAt(node, "predicate")]) {
    if (extra.expression_class) on.push(...conjunctsOf(reading.expr(extra, both)));
  }
  const join = (type: "left" | "full" | "semi" | "anti", first: Read, second: Read): Plan => ({
    kind: "join",
    type,
    left: first.plan,
    right: second.plan,
    on,
  });

  switch (node.join_type ?? "INNER") {
    case "INNER":
      return { plan: { kind: "select", inputs: [left.plan, right.plan], where: on }, outputs: both };
    case "LEFT":
      return { plan: join("left", left, right), outputs: both };
    case "RIGHT":
      return { plan: join("left", right, left), outputs: both };
    case "FULL":
    case "OUTER":
      return { plan: join("full", left, right), outputs: both };
    case "SEMI":
    case "ANTI":
      return { plan: join(node.join_type === "SEMI" ? "semi" : "anti", left, right), outputs: left.outputs };
    case "RIGHT_SEMI":
    case "RIGHT_ANTI":
      return { plan: join(node.join_type === "RIGHT_SEMI" ? "semi" : "anti", right, left), outputs: right.outputs };
    case "SINGLE":
      if (!uniqueOn(right.plan, on)) reading.unfaithful ??= "a subquery has to be checked for giving several rows";
      return { plan: join("left", left, right), outputs: both };
    case "MARK": {
      const as = reading.ids.column("BOOLEAN", "matches");
      // With NULLs in several columns, DuckDB's answer is not that of three-valued logic.
      if (on.filter((each) => each.kind !== "compare" || each.op !== "is not distinct from").length > 1) {
        const plan: Opaque = {
          kind: "opaque",
          name: "IN over several columns",
          inputs: [left.plan, right.plan],
          columns: [as],
          keepsRows: true,
          reads: on,
        };
        return { plan, outputs: [...left.outputs, as] };
      }
      return { plan: { kind: "mark", left: left.plan, right: right.plan, on, as }, outputs: [...left.outputs, as] };
    }
    default:
      throw new UnreadablePlan(`a ${node.join_type} join`);
  }
}

/** One side of a DELIM_JOIN is computed from the distinct values of the other. */
function readSides(reading: Reading, node: Node, around: Dependencies): [Read, Read] {
  const [first, second] = nodesAt(node, "children");
  if (node.type !== "LOGICAL_DELIM_JOIN") return [reading.read(first, around), reading.read(second, around)];
  const outer = reading.read(node.delim_flipped ? second : first, around);
  const outputs = nodesAt(node, "duplicate_eliminated_columns").map((each) => reading.expr(each, outer.outputs));
  const inner = reading.read(node.delim_flipped ? first : second, { ...around, outer: { plan: outer.plan, outputs } });
  return node.delim_flipped ? [inner, outer] : [outer, inner];
}
