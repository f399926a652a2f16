import type { ColumnRef, Expr } from "../../plan/expr.js";
import { columnsOf, nodesOf, type Plan, type PlanOf, type Query } from "../../plan/plan.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import type { UsedTable } from "./used-tables.js";

/** One use of a table. Rules keep it as the same object, so it can be looked up by identity. */
export type TableLeaf = PlanOf<"scan"> & Readonly<{ slot: number; used: UsedTable }>;

/** A part of the plan that one source runs. Its columns are named by the ids of the query's outputs. */
export type RemoteLeaf = PlanOf<"scan"> & Readonly<{ active: ActiveConnector; query: Query }>;

/** Every scan in the planner is one of these. */
export type Leaf = TableLeaf | RemoteLeaf;

export type Opaque = PlanOf<"opaque"> &
  Readonly<{
    /** All that it uses of other nodes' columns. */
    reads: readonly Expr[];
    /** Each of its rows is among this query's rows. */
    within?: Query | undefined;
    /** Its rows with some values in these columns depend only on the input's rows with the same. */
    partitions?: readonly ColumnRef[];
  }>;

/** A limit that also keeps the rows that tie with its last one. */
export type TiedLimit = PlanOf<"limit"> & Readonly<{ withTies?: boolean }>;

/** A rewrite of one node. It returns the same object when it does not apply. */
export type Rule = (plan: Plan) => Plan;

export const ONE_ROW: Plan = { kind: "select", inputs: [], where: [] };

export function leavesOf(plan: Plan): Leaf[] {
  return nodesOf(plan).filter((node) => node.kind === "scan") as Leaf[];
}

export function isTable(leaf: Leaf): leaf is TableLeaf {
  return "used" in leaf;
}

const idSets = new WeakMap<Plan, ReadonlySet<string>>();

/** The ids of the plan's columns. */
export function idsOf(plan: Plan): ReadonlySet<string> {
  const ids = idSets.get(plan) ?? new Set(columnsOf(plan).map((column) => column.name));
  idSets.set(plan, ids);
  return ids;
}

/** The product of `inputs` under `where`, with no node where none is needed. */
export function select(inputs: readonly Plan[], where: readonly Expr[]): Plan {
  const [only] = inputs;
  return only && inputs.length === 1 && where.length === 0 ? only : { kind: "select", inputs, where };
}
