import { LRUCache } from "lru-cache";
import { Ids } from "../../plan/ids.js";
import { nodesOf, type Plan, type Query } from "../../plan/plan.js";
import { serializePlan } from "../../sql/serialized-plan.js";
import type { Node } from "../../sql/tree.js";
import { HEAP_SHARE } from "../../util/heap.js";
import { identityOf } from "../../util/memoize.js";
import { type BoundQuery, withPlaceholders } from "../binding/bound-query.js";
import { type CacheRef, hold, sameTable } from "../catalog/same-table.js";
import type { LogicalPlan, PlanTable } from "../statement.js";
import { UnreadablePlan } from "./duckdb-plan/expressions.js";
import { readPlan } from "./duckdb-plan/operators.js";
import { isTable, leavesOf, requiredColumns, type TableLeaf, type UsedTable, withStatistics } from "./leaves.js";
import { Printer, unprintable } from "./print.js";
import { pushSubtrees } from "./pushdown/push-subtrees.js";
import { shrinkReads } from "./pushdown/shrink-reads.js";
import { splitAverages } from "./pushdown/split-averages.js";
import { carryConstants } from "./rules/carry-constants.js";
import { groupCorrelations } from "./rules/group-correlation.js";
import { pruneColumns } from "./rules/prune-columns.js";
import { rewrite } from "./rules/rewrite.js";
import { scanFor } from "./scans.js";
import { schedule, UnsuppliedColumn } from "./schedule.js";
import { type KeySettings, leafRelation, type PlannerDeps, type RunPlan, type Step, slotRelation } from "./steps.js";

export interface PlanRequest {
  readonly bound: BoundQuery;
  /** One for each slot. */
  readonly tables: readonly UsedTable[];
  /** The SQL of each parameter's value. */
  readonly parameters: readonly string[];
  readonly now: Date;
}

/** Decides what to ask of each source. Throws `UnsuppliedColumn`. It reads no rows. */
export async function planRun(request: PlanRequest, deps: PlannerDeps, signal: AbortSignal): Promise<RunPlan> {
  const { bound, tables, parameters, now } = request;
  const ids = new Ids();
  const notes: string[] = [];
  /** The user's own text is run, with fetched rows in the place of its tables. */
  const asWritten = (steps: readonly Step[], local?: Plan): RunPlan => ({
    steps,
    local,
    ids,
    notes,
    finish: (relationOf) =>
      bound.template.fill(
        bound.tables.map((found, slot) => slotRelation(found, slot, steps, relationOf)),
        parameters,
      ),
  });
  if (tables.length === 0) return asWritten([]);

  const serialized = await serializePlan(deps.binder, withPlaceholders(bound, parameters), { signal, now });
  let read = readOrExplain(serialized, tables, ids);
  // Statistics choose among the ways to combine reads, and only the plan shows how many those are.
  if (typeof read !== "string" && leavesOf(read.plan).length > 1) {
    read = readOrExplain(serialized, await withStatistics(tables, signal), ids);
  }
  if (typeof read === "string") {
    notes.push(`the tables are read whole, since ${read}`);
    return asWritten(wholeTables(tables, ids, read));
  }

  if (bound.collated && tables.every((used) => requiredColumns(used).length === 0)) {
    notes.push("no condition goes to a source, since the query uses COLLATE");
    const plan = pruneColumns(read);
    return asWritten(unfiltered(leavesOf(plan).filter(isTable)), plan);
  }

  const plan = rewrite(carryConstants(rewrite(pruneColumns(read)), ids));
  const query = { plan, outputs: read.outputs };
  const notExecutable = read.notExecutable ?? (bound.collated ? "it uses COLLATE" : undefined);
  const pushed = pushDown(query, notExecutable, { ids, keys: deps.keys, notes });
  if (!pushed) return asWritten(schedule(plan, true, ids, deps.keys), plan);
  const steps = schedule(pushed, false, ids, deps.keys);
  const finish: RunPlan["finish"] = (relationOf) =>
    new Printer((leaf) => leafRelation(leaf, steps, relationOf), false).query({ ...query, plan: pushed });
  return { steps, local: pushed, outputs: query.outputs, ids, notes, finish };
}

/** The plan, or why there is none. */
export function readOrExplain(serialized: Node | undefined, tables: readonly UsedTable[], ids: Ids) {
  if (!serialized) return "the planner cannot see inside this query";
  try {
    return readPlan(serialized, tables, ids);
  } catch (error) {
    if (error instanceof UnreadablePlan) return `the planner cannot follow ${error.message}`;
    throw error;
  }
}

/** The plan with parts of it run by their sources, if any are. The engine then runs the rest from the plan. */
function pushDown(
  query: Query,
  notExecutable: string | undefined,
  { ids, keys, notes }: Readonly<{ ids: Ids; keys: KeySettings; notes: string[] }>,
): Plan | undefined {
  if (!leavesOf(query.plan).some((leaf) => isTable(leaf) && leaf.used.active.source.translate)) return undefined;
  const uncorrelated = groupCorrelations(query.plan);
  const [part] = nodesOf(uncorrelated).flatMap((node) => unprintable(node) ?? []);
  const obstacle = notExecutable ?? (part && `it uses ${part}`);
  if (obstacle) {
    notes.push(`the query's joins, grouping and order stay local, since ${obstacle}`);
    return undefined;
  }
  const pushed = pushSubtrees({ ...query, plan: splitAverages(uncorrelated, ids) }, keys, (active, reason) => {
    const note = `${active.name} does not run more of the query: ${active.redact(reason)}`;
    if (!notes.includes(note)) notes.push(note);
  });
  const plan = shrinkReads({ ...query, plan: pushed }, keys.minTableRows, ids);
  return leavesOf(plan).every(isTable) ? undefined : plan;
}

function wholeTables(tables: readonly UsedTable[], ids: Ids, reason: string): Step[] {
  const leaves = tables.map((used, slot): TableLeaf => {
    const [required] = requiredColumns(used);
    if (required) throw new UnsuppliedColumn(used, required, `, and ${reason}`);
    const columns = used.found.table.columns.map(({ name, type }) => ({ as: ids.column(type, name), name }));
    return { kind: "scan", table: used.table, columns, slot, used };
  });
  return unfiltered(leaves);
}

/** One scan of each table, for all its rows. */
function unfiltered(leaves: readonly TableLeaf[]): Step[] {
  return [...new Set(leaves.map((leaf) => leaf.used))].map((used) => {
    const uses = leaves.filter((leaf) => leaf.used === used);
    return scanFor(used, uses, () => []);
  });
}

/** The query over its tables as they were bound. It asks nothing of a source. */
export async function logicalPlan(
  bound: BoundQuery,
  parameters: readonly string[],
  { binder, catalog }: PlannerDeps,
  signal: AbortSignal,
): Promise<LogicalPlan> {
  const names = [...new Set(bound.tables.map((found) => found.sqlName))];
  const byName = new Map(bound.tables.map((found) => [found.sqlName, found]));
  const tables = [...byName.values()].map(
    ({ connector, table, sqlName }): PlanTable => ({ connector, table, sqlName }),
  );
  const refuse = (reason: string): LogicalPlan => ({ ok: false, tables, reason });

  if (bound.collated) return refuse("it uses COLLATE");
  if (bound.readsClock) return refuse("it reads the clock");
  const used = bound.tables.map((found) => ({ found, active: catalog.connector(found.connector), table: found.table }));
  const ids = new Ids();
  const read = readOrExplain(await serializePlan(binder, withPlaceholders(bound, parameters), { signal }), used, ids);
  if (typeof read === "string") return refuse(read);
  if (read.notExecutable) return refuse(read.notExecutable);
  return {
    ok: true,
    tables,
    query: { plan: rewrite(pruneColumns(read)), outputs: read.outputs },
    tableOf: (scan) => names.indexOf((scan as TableLeaf).used.found.sqlName),
    show: (expr) => ids.show(expr),
  };
}

const CAPACITY_BYTES = Math.ceil((64 << 20) * HEAP_SHARE);
/** A plan also depends on column statistics, which change without notice. */
const PLAN_TTL_MS = 60_000;

/** Estimates of what a plan holds. */
const PLAN_BYTES = 16_384;
const CHARACTER_BYTES = 100;
const COLUMN_BYTES = 1500;

type Entry = CacheRef<Readonly<{ plan: RunPlan; tables: readonly UsedTable[] }>>;

/** An LRU cache of plans, by query and parameter values. */
export class PlanCache {
  readonly #known = new LRUCache<string, Entry>({ maxSize: CAPACITY_BYTES, ttl: PLAN_TTL_MS, ttlResolution: 0 });

  /** A plan is used again only while its connectors and the descriptions of its tables are the same. */
  async plan(request: PlanRequest, deps: PlannerDeps, signal: AbortSignal): Promise<RunPlan> {
    const { bound, tables, parameters } = request;
    // A plan holds the current time as a constant.
    if (bound.readsClock) return planRun(request, deps, signal);
    const key = JSON.stringify([identityOf(bound), parameters]);
    const known = this.#known.get(key)?.deref();
    if (known && sameTables(known.tables, tables)) return known.plan;

    const plan = await planRun(request, deps, signal);
    const columns = tables.reduce((sum, { table }) => sum + table.columns.length, 0);
    const size = PLAN_BYTES + CHARACTER_BYTES * (bound.template.length + key.length) + COLUMN_BYTES * columns;
    this.#known.set(key, hold({ plan, tables }, [...tables, ...bound.tables]), { size });
    return plan;
  }
}

export function sameTables(these: readonly UsedTable[], those: readonly UsedTable[]): boolean {
  return these.every(({ active, table }, slot) => {
    const other = those[slot];
    return other?.active === active && sameTable(table, other.table);
  });
}
