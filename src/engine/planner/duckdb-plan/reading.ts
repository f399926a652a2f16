import type { ColumnRef, Expr } from "../../../plan/expr.js";
import type { Ids } from "../../../plan/ids.js";
import type { Aggregate, Query } from "../../../plan/plan.js";
import { isFloat, type SqlType } from "../../../protocol/sql-types.js";
import { readType } from "../../../sql/serialized-plan.js";
import { type Node, nodeAt, nodesAt } from "../../../sql/tree.js";
import type { UsedTable } from "../leaves.js";
import type { Opaque } from "../nodes.js";
import { expressionsUnder, readExpr } from "./expressions.js";

/** An operator as a plan, with its outputs in DuckDB's order. */
export interface Read extends Query {
  readonly outputs: readonly ColumnRef[];
}

/** What an operator can refer to outside itself. */
export interface Dependencies {
  /** Reads a CTE anew, under ids of its own. */
  readonly ctes: ReadonlyMap<unknown, () => Read>;
  /** The outer side of the nearest correlated subquery, with the values that the subquery takes from it. */
  readonly outer?: Query;
}

/** The state of reading one plan. */
export class Reading {
  readonly tables: readonly UsedTable[];
  readonly ids: Ids;
  readonly byOperator = new Map<unknown, readonly ColumnRef[]>();
  /** Why the plan, though a safe guide to what is needed from the tables, must not be run in place of the query. */
  unfaithful: string | undefined;
  readonly read: (node: Node | undefined, around: Dependencies) => Read;

  constructor(
    tables: readonly UsedTable[],
    ids: Ids,
    read: (reading: Reading, node: Node, around: Dependencies) => Read,
  ) {
    this.tables = tables;
    this.ids = ids;
    this.read = (node, around) => read(this, node ?? {}, around);
  }

  expr(node: Node, columns: readonly ColumnRef[]): Expr {
    return readExpr(node, { columns, byOperator: this.byOperator });
  }

  /** Every expression that the operator itself evaluates over its input. */
  expressions(node: Node, input: Read): Expr[] {
    return expressionsUnder({ ...node, children: [] }).map((each) => this.expr(each, input.outputs));
  }

  /** An operator that the planner sees nothing through. */
  opaque(name: string, inputs: readonly Query[], types: readonly SqlType[], within?: Query): Read {
    const columns = types.map((type, at) => this.ids.column(type, within?.outputs[at] ?? name));
    const reads = [...inputs, ...(within ? [within] : [])].flatMap((input) => input.outputs);
    const plans = inputs.map((input) => input.plan);
    const plan: Opaque = { kind: "opaque", name, inputs: plans, columns, keepsRows: false, reads, within };
    return { plan, outputs: columns };
  }

  /** An operator that keeps or drops its input's rows, and may add `columns` to them. */
  perPartition(
    name: string,
    node: Node,
    input: Read,
    columns: readonly ColumnRef[] = [],
    partitions: readonly ColumnRef[] = [],
  ): Read {
    const reads = this.expressions(node, input);
    const plan: Opaque = { kind: "opaque", name, inputs: [input.plan], columns, keepsRows: true, reads, partitions };
    return { plan, outputs: [...input.outputs, ...columns] };
  }
}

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
