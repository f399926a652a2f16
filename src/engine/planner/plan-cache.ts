import { LRUCache } from "lru-cache";
import { identityOf } from "../../plan/memoize.js";
import { HEAP_SHARE } from "../../util/heap.js";
import { type Held, hold, sameTable } from "../catalog/same-table.js";
import type { UsedTable } from "./leaves.js";
import { type PlanRequest, planRun } from "./plan-run.js";
import type { PlannerEnvironment, RunPlan } from "./steps.js";

const CAPACITY_BYTES = Math.ceil((64 << 20) * HEAP_SHARE);
/** A plan also rests on statistics of the values, which change with no sign. */
const PLAN_LIFE_MS = 60_000;

/** Estimates of what a plan holds. */
const PLAN_BYTES = 16_384;
const CHARACTER_BYTES = 100;
const COLUMN_BYTES = 1500;

type Entry = Held<Readonly<{ plan: RunPlan; tables: readonly UsedTable[] }>>;

/** The plans that were made lately, by their query and its parameters' values. */
export class Plans {
  readonly #known = new LRUCache<string, Entry>({ maxSize: CAPACITY_BYTES, ttl: PLAN_LIFE_MS, ttlResolution: 0 });

  /** A plan is used again only while its connectors and the descriptions of its tables are the same. */
  async plan(request: PlanRequest, environment: PlannerEnvironment, signal: AbortSignal): Promise<RunPlan> {
    const { bound, tables, parameters } = request;
    // The present is a constant in a plan.
    if (bound.readsClock) return planRun(request, environment, signal);
    const key = JSON.stringify([identityOf(bound), parameters]);
    const known = this.#known.get(key)?.deref();
    if (known && sameTables(known.tables, tables)) return known.plan;

    const plan = await planRun(request, environment, signal);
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
