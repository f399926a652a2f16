import type { Aggregate } from "../../../plan/plan.js";
import { isFloat } from "../../../protocol/sql-types.js";
import { type Node, nodeAt, nodesAt } from "../../../sql/tree.js";
import type { Read, Reading } from "./reading.js";
import { readType } from "./values.js";

export function readAggregate(reading: Reading, node: Node, input: Read): Read {
  const expr = (each: Node) => reading.expr(each, input.outputs);
  const groups = nodesAt(node, "groups").map((each) => reading.ids.computed(expr(each)));
  const aggregates = nodesAt(node, "expressions").map((each): Aggregate => {
    const args = nodesAt(each, "children").map(expr);
    const filter = nodeAt(each, "filter");
    const type = readType(nodeAt(each, "return_type"));
    const own = String(each.name).replace("sum_no_overflow", "sum");
    const exact = ["sum", "avg"].includes(own) && !args.some((arg) => isFloat(arg.type));
    const orders = exact ? [] : nodesAt(nodeAt(each, "order_bys"), "orders");
    const name = `${orders.length > 0 ? "ordered " : ""}${own}`;
    const as = reading.ids.column(type, { kind: "call", type, name, args });
    return {
      as,
      name,
      args: [...args, ...orders.map((order) => expr(nodeAt(order, "expression")))],
      distinct: each.aggregate_type === "DISTINCT",
      filter: filter.type ? expr(filter) : undefined,
    };
  });
  const outputs = [...groups, ...aggregates].map((column) => column.as);

  const sets = (node.grouping_sets ?? []) as readonly (readonly number[])[];
  const groupingCalls = (node.grouping_functions ?? []) as readonly unknown[];
  if (sets.length > 1 || sets.some((set) => set.length !== groups.length) || groupingCalls.length > 0) {
    return reading.opaque(
      "grouping sets",
      [{ plan: input.plan, outputs: reading.expressions(node, input) }],
      [...outputs.map(({ type }) => type), ...groupingCalls.map(() => "BIGINT")],
    );
  }
  return { plan: { kind: "aggregate", input: input.plan, groups, aggregates }, outputs };
}

export function readDistinct(reading: Reading, node: Node, input: Read): Read {
  const targets = nodesAt(node, "distinct_targets").map((each) => reading.expr(each, input.outputs));
  const plain =
    targets.every((target) => target.kind === "column") && input.outputs.every((output) => targets.includes(output));
  if (!plain)
    return reading.perPartition(
      "DISTINCT ON",
      node,
      input,
      [],
      targets.filter((target) => target.kind === "column"),
    );
  const groups = input.outputs.map((output) => reading.ids.computed(output));
  return {
    plan: { kind: "aggregate", input: input.plan, groups, aggregates: [] },
    outputs: groups.map((group) => group.as),
  };
}

export function readWindow(reading: Reading, node: Node, input: Read): Read {
  const windows = nodesAt(node, "expressions");
  const columns = windows.map((each) => reading.ids.column(readType(nodeAt(each, "return_type")), "window"));
  const partitions = windows.map((each) => nodesAt(each, "partitions").map((key) => reading.expr(key, input.outputs)));
  const shared = input.outputs.filter((output) => partitions.every((keys) => keys.includes(output)));
  return reading.perPartition("window", node, input, columns, shared);
}
