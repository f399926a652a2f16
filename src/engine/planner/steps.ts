import type { Column } from "../../connectors/contract.js";
import type { Expr } from "../../plan/expr.js";
import type { Plan, Query } from "../../plan/plan.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import type { Ids } from "./ids.js";
import type { Nulls } from "./key-flows.js";
import type { Leaf, RemoteLeaf } from "./nodes.js";
import type { UsedTable } from "./used-tables.js";

/** The values that a read waits for: the rows of a query over leaves that earlier steps fetch. */
export interface Supply {
  readonly query: Query;
  /** How many rows are expected. */
  readonly estimate: number;
}

/** The most values that a read has to be sent. Each is remembered until the query ends. */
export const MAX_INPUTS = 1_000_000;

/** Keys that would shrink a read: only its rows whose `operand` is among them matter. */
export interface KeySupply extends Supply {
  readonly operand: Expr;
  readonly nulls: Nulls;
  /** With more keys than this, reading everything is cheaper. */
  readonly most: number;
  /** Its keys that match only if they are sent. With any, the supply has to be sent, and with none it is passed over. */
  readonly aliases?: Supply | undefined;
}

interface StepBase {
  readonly active: ActiveConnector;
  /** The leaves of the plan that read what this step fetches. */
  readonly leaves: readonly Leaf[];
  /** Tried in order, until one has few enough keys. */
  readonly keys: readonly KeySupply[];
}

/** A source runs a part of the query. */
export interface QueryStep extends StepBase {
  readonly kind: "query";
  readonly leaf: RemoteLeaf;
}

/** A table is scanned. Its expressions name columns as the source does. */
export interface ScanStep extends StepBase {
  readonly kind: "scan";
  readonly used: UsedTable;
  readonly columns: readonly Column[];
  readonly predicates: readonly Expr[];
  /** The predicates that the source does not apply exactly. */
  readonly local: readonly Readonly<{ predicate: Expr; reason: string }>[];
  /** Any `rows` rows that pass `where` are enough. */
  readonly limit?: Readonly<{ rows: number; where: readonly Expr[] }> | undefined;
  /** A value for each required column, in the table's order. */
  readonly inputs?: Supply | undefined;
  /** The step before this one for the same table. What that one asked for is not asked again. */
  readonly earlier?: ScanStep | undefined;
}

export type Step = QueryStep | ScanStep;

/** What one run of a query fetches, and how the fetched rows become its result. */
export interface RunPlan {
  /** Each waits only for steps before it. */
  readonly steps: readonly Step[];
  /** The query over the steps' rows, given a SELECT of each with the columns `c0`, `c1`, ... */
  finish(relationOf: (step: Step) => string): string;
  /** What runs in the engine, where the planner could read the query. */
  readonly local: Plan | undefined;
  /** The result's columns over `local`, where that is what runs. */
  readonly outputs?: readonly Expr[];
  readonly ids: Ids;
  /** Why more did not go to the sources. */
  readonly remarks: readonly string[];
}
