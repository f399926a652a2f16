import type { Column } from "../../connectors/contract.js";
import type { Database } from "../../duckdb/database.js";
import { quoteName } from "../../duckdb/quote.js";
import type { Expr } from "../../plan/expr.js";
import type { Ids } from "../../plan/ids.js";
import type { Plan, Query } from "../../plan/plan.js";
import type { Catalog, FoundTable } from "../catalog/catalog.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import { isTable, type Leaf, type RemoteLeaf, type UsedTable } from "./leaves.js";

export interface KeySettings {
  /** The most keys of a join that are sent to shrink one read. */
  readonly maxKeys: number;
  /** A read expected to give fewer rows does not wait for keys. */
  readonly minTableRows: number;
}

export interface PlannerDeps {
  /** Binds and plans queries. It holds no data, and can read no file. */
  readonly binder: Database;
  readonly catalog: Catalog;
  readonly keys: KeySettings;
}

/** The values that a read waits for: the rows of a query over leaves that earlier steps fetch. */
export interface ValueSource {
  readonly query: Query;
  /** How many rows are expected. */
  readonly estimate: number;
}

/** The most values that a read has to be sent. Each is remembered until the query ends. */
export const MAX_INPUTS = 1_000_000;

/**
 * When the rows whose operand is NULL matter. `drop`: never. `keep`: if a key is NULL. `mark`: always, and if a key
 * is NULL then every row does, as for `NOT IN`.
 */
export type Nulls = "drop" | "keep" | "mark";

/** Keys that would shrink a read: only its rows whose `operand` is among them matter. */
export interface KeySource extends ValueSource {
  readonly operand: Expr;
  readonly nulls: Nulls;
  /** With more keys than this, reading everything is cheaper. */
  readonly maxKeys: number;
  /** The keys that match only if they are sent. If there is one, all keys have to be sent; if none, they are skipped. */
  readonly aliases?: ValueSource | undefined;
}

interface StepBase {
  readonly active: ActiveConnector;
  /** The leaves of the plan that read what this step fetches. */
  readonly leaves: readonly Leaf[];
  /** Tried in order, until one has few enough keys. */
  readonly keys: readonly KeySource[];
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
  readonly inputs?: ValueSource | undefined;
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
  readonly notes: readonly string[];
}

// How the rows that steps fetch, in columns `c0`, `c1`, ..., are put in the place of a plan's leaves or a text's tables.

export function stepOf(leaf: Leaf, steps: readonly Step[]): Step {
  const step = steps.find((each) => each.leaves.includes(leaf));
  if (!step) throw new Error(`no step reads ${leaf.table.name}`);
  return step;
}

/** Where the step's rows have the leaf's column with this id. */
export function positionOf(step: Step, leaf: Leaf, id: string): number {
  const at = leaf.columns.findIndex(({ as }) => as.name === id);
  return step.kind === "query" ? at : step.columns.findIndex(({ name }) => name === leaf.columns[at]?.name);
}

/** A SELECT of the leaf's columns under their ids. */
export function leafRelation(leaf: Leaf, steps: readonly Step[], relationOf: (step: Step) => string): string {
  const step = stepOf(leaf, steps);
  const columns = leaf.columns.map(({ as }) => `c${positionOf(step, leaf, as.name)} AS ${quoteName(as.name)}`);
  return `SELECT ${columns.join(", ") || "1"} FROM (${relationOf(step)})`;
}

/** A subquery with all the table's columns. Those that the query makes no use of are NULL. */
export function slotRelation(
  { table, columnNames }: FoundTable,
  slot: number,
  steps: readonly Step[],
  relationOf: (step: Step) => string,
): string {
  const step = steps.findLast((each) => each.leaves.some((leaf) => isTable(leaf) && leaf.slot === slot));
  const columns = table.columns.map(({ name, type }, at) => {
    const position = step?.kind === "scan" ? step.columns.findIndex((column) => column.name === name) : -1;
    return `${position < 0 ? `CAST(NULL AS ${type})` : `fetched.c${position}`} AS ${quoteName(columnNames[at] ?? name)}`;
  });
  return `(SELECT ${columns.join(", ")} ${step ? `FROM (${relationOf(step)}) AS fetched` : "WHERE false"})`;
}
