import type { ColumnRef, Expr } from "../../../plan/expr.js";
import type { Query } from "../../../plan/plan.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import type { Node } from "../../../sql/tree.js";
import type { Ids } from "../ids.js";
import type { Opaque } from "../nodes.js";
import type { UsedTable } from "../used-tables.js";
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
