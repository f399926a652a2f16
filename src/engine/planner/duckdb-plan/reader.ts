import type { ColumnRef, Expr } from "../../../plan/expr.js";
import type { Ids } from "../../../plan/ids.js";
import type { Opaque } from "../../../plan/nodes.js";
import type { Aggregate, Query } from "../../../plan/plan.js";
import { isFloat, type SqlType } from "../../../protocol/sql-types.js";
import { readType } from "../../../sql/serialized-plan.js";
import { type Node, nodeAt, nodesAt } from "../../../sql/tree.js";
import type { UsedTable } from "../leaves.js";
import { expressionsUnder, readExpr } from "./expressions.js";

/** An operator as a plan, with its outputs in DuckDB's order. */
export interface Subplan extends Query {
  readonly outputs: readonly ColumnRef[];
}

/** What an operator can refer to outside itself. */
export interface OuterScope {
  /** Reads a CTE anew, under ids of its own. */
  readonly ctes: ReadonlyMap<unknown, () => Subplan>;
  /** The outer side of the nearest correlated subquery, with the values that the subquery takes from it. */
  readonly outer?: Query;
}

/** The state of reading one plan. */
export class PlanReader {
  readonly tables: readonly UsedTable[];
  readonly ids: Ids;
  readonly byOperator = new Map<unknown, readonly ColumnRef[]>();
  /** Why the plan, though a safe guide to what is needed from the tables, must not be run in place of the query. */
  notExecutable: string | undefined;
  readonly read: (node: Node | undefined, scope: OuterScope) => Subplan;

  constructor(
    tables: readonly UsedTable[],
    ids: Ids,
    read: (reader: PlanReader, node: Node, scope: OuterScope) => Subplan,
  ) {
    this.tables = tables;
    this.ids = ids;
    this.read = (node, scope) => read(this, node ?? {}, scope);
  }

  expr(node: Node, columns: readonly ColumnRef[]): Expr {
    return readExpr(node, { columns, byOperator: this.byOperator });
  }

  /** Every expression that the operator itself evaluates over its input. */
  expressions(node: Node, input: Subplan): Expr[] {
    return expressionsUnder({ ...node, children: [] }).map((each) => this.expr(each, input.outputs));
  }

  /** An operator that the planner sees nothing through. */
  opaque(name: string, inputs: readonly Query[], types: readonly SqlType[], within?: Query): Subplan {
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
    input: Subplan,
    columns: readonly ColumnRef[] = [],
    partitions: readonly ColumnRef[] = [],
  ): Subplan {
    const reads = this.expressions(node, input);
    const plan: Opaque = { kind: "opaque", name, inputs: [input.plan], columns, keepsRows: true, reads, partitions };
    return { plan, outputs: [...input.outputs, ...columns] };
  }
}

export function readAggregate(reader: PlanReader, node: Node, input: Subplan): Subplan {
  const expr = (each: Node) => reader.expr(each, input.outputs);
  const groups = nodesAt(node, "groups").map((each) => reader.ids.computed(expr(each)));
  const aggregates = nodesAt(node, "expressions").map((each): Aggregate => {
    const args = nodesAt(each, "children").map(expr);
    const filter = nodeAt(each, "filter");
    const type = readType(nodeAt(each, "return_type"));
    const own = String(each.name).replace("sum_no_overflow", "sum");
    const exact = ["sum", "avg"].includes(own) && !args.some((arg) => isFloat(arg.type));
    const orders = exact ? [] : nodesAt(nodeAt(each, "order_bys"), "orders");
    const name = `${orders.length > 0 ? "ordered " : ""}${own}`;
    const as = reader.ids.column(type, { kind: "call", type, name, args });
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
    return reader.opaque(
      "grouping sets",
      [{ plan: input.plan, outputs: reader.expressions(node, input) }],
      [...outputs.map(({ type }) => type), ...groupingCalls.map(() => "BIGINT")],
    );
  }
  return { plan: { kind: "aggregate", input: input.plan, groups, aggregates }, outputs };
}

export function readDistinct(reader: PlanReader, node: Node, input: Subplan): Subplan {
  const targets = nodesAt(node, "distinct_targets").map((each) => reader.expr(each, input.outputs));
  const columns = targets.filter((target) => target.kind === "column");
  const plain = columns.length === targets.length && input.outputs.every((output) => targets.includes(output));
  if (!plain) return reader.perPartition("DISTINCT ON", node, input, [], columns);
  const groups = input.outputs.map((output) => reader.ids.computed(output));
  return {
    plan: { kind: "aggregate", input: input.plan, groups, aggregates: [] },
    outputs: groups.map((group) => group.as),
  };
}

export function readWindow(reader: PlanReader, node: Node, input: Subplan): Subplan {
  const windows = nodesAt(node, "expressions");
  const columns = windows.map((each) => reader.ids.column(readType(nodeAt(each, "return_type")), "window"));
  const partitions = windows.map((each) => nodesAt(each, "partitions").map((key) => reader.expr(key, input.outputs)));
  const shared = input.outputs.filter((output) => partitions.every((keys) => keys.includes(output)));
  return reader.perPartition("window", node, input, columns, shared);
}
