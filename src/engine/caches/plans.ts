import { BoundedCache } from "../../connectors/http/bounded-cache.js";
import { HEAP_SHARE } from "../../util/heap.js";
import type { BoundQuery } from "../binding/bind-query.js";
import type { Environment } from "../environment.js";
import { type PlanRequest, planRun } from "../planner/plan-run.js";
import type { RunPlan } from "../planner/steps.js";
import type { UsedTable } from "../planner/used-tables.js";
import { type Held, hold, sameTable } from "./same-table.js";

const CAPACITY_BYTES = (64 << 20) * HEAP_SHARE;
/** A plan also rests on statistics of the values, which change with no sign. */
const PLAN_LIFE_MS = 60_000;

/** Estimates of what a plan holds. */
const PLAN_BYTES = 16_384;
const CHARACTER_BYTES = 100;
const COLUMN_BYTES = 1500;

interface Entry {
  readonly plan: RunPlan;
  readonly tables: readonly UsedTable[];
  readonly madeAt: number;
}

/** The plans that were made lately, by their query and its parameters' values. */
export class Plans {
  readonly #known = new BoundedCache<Held<Entry>>(CAPACITY_BYTES);
  readonly #numbers = new WeakMap<BoundQuery, number>();
  #lastNumber = 0;

  /** A plan is used again only while its connectors and the descriptions of its tables are the same. */
  async plan(request: PlanRequest, environment: Environment, signal: AbortSignal): Promise<RunPlan> {
    const { bound, tables, parameters } = request;
    // The present is a constant in a plan.
    if (bound.readsClock) return planRun(request, environment, signal);
    if (!this.#numbers.has(bound)) this.#numbers.set(bound, ++this.#lastNumber);
    const key = JSON.stringify([this.#numbers.get(bound), parameters]);
    const known = this.#known.get(key)?.deref();
    if (known && performance.now() - known.madeAt < PLAN_LIFE_MS && sameTables(known.tables, tables)) return known.plan;

    const plan = await planRun(request, environment, signal);
    const columns = tables.reduce((sum, { table }) => sum + table.columns.length, 0);
    const size = PLAN_BYTES + CHARACTER_BYTES * (bound.template.length + key.length) + COLUMN_BYTES * columns;
    this.#known.set(key, hold({ plan, tables, madeAt: performance.now() }, [...tables, ...bound.tables]), size);
    return plan;
  }
}

export function sameTables(these: readonly UsedTable[], those: readonly UsedTable[]): boolean {
  return these.every(({ active, table }, slot) => {
    const other = those[slot];
    return other?.active === active && sameTable(table, other.table);
  });
}
