import type { Engine } from "../../engine/engine.js";
import type { BoundCondition } from "../../engine/past-tables.js";
import type { LogicalPlan, ResultColumn } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { QueryText } from "../../protocol/types.js";
import { memoryOf, type Objects } from "../objects.js";
import type { Lease, TableCache } from "../replicas/table-cache.js";
import type { MemoryTable } from "../tables/table.js";
import type { Pipeline } from "../transactions/pipeline.js";
import { nameOf, type Views } from "../views/views.js";
import type { Input, MatchListener } from "./transition.js";

export interface Dependencies {
  readonly engine: Engine;
  readonly pipeline: Pipeline;
  readonly objects: Objects;
  readonly views: Views;
  readonly cache: TableCache;
}

/** A condition that is being watched. It is the caller's to close. */
export interface Condition {
  readonly incremental: boolean;
  readonly inputs: readonly MemoryTable[];
  close(): void;
}

/**
 * Watches a subscription's condition from now on. Its matches are the added rows among the changes that the listener
 * gets. Throws `invalidQuery` if it cannot be watched.
 */
export async function watchCondition(
  query: QueryText,
  listen: (columns: readonly ResultColumn[]) => MatchListener,
  deps: Dependencies,
  signal: AbortSignal,
): Promise<Condition> {
  const condition = await deps.engine.prepareCondition(query, signal);
  const { bound, isPast } = condition;
  const strategy = await deps.views.strategy({ bound }, signal);
  const { plan, polled } = strategy;
  const refuse = (why: string) => new RpcError(ErrorCode.invalidQuery, `this condition cannot be watched: ${why}`);
  if (polled[0]) throw refuse(`${nameOf(polled[0])} does not report its changes; cache it, or use a polled query`);
  if (plan.tables.length === 0) throw refuse("it reads no table");
  const pasts = plan.tables.filter(({ table }) => isPast(table));
  if (pasts.length === plan.tables.length) throw refuse("it says nothing of the state after a change; use START");
  const listener = listen(bound.columns);
  if (pasts.length > 0) return watchTwoStates(condition, plan, listener, deps, signal);

  const view = await deps.views.create({ bound }, strategy, undefined, signal);
  view.label = "a subscription";
  await view.start(signal);
  await view.listen({ started() {}, ...listener }).catch((error: unknown) => {
    view.close();
    throw error;
  });
  return view;
}

async function watchTwoStates(
  { bound, isPast }: BoundCondition,
  plan: LogicalPlan,
  listener: MatchListener,
  { cache, objects, pipeline }: Dependencies,
  signal: AbortSignal,
): Promise<Condition> {
  const { Transition } = await import("./transition.js");
  const leases: Lease[] = [];
  const release = () => {
    for (const lease of leases.splice(0)) lease.release();
  };
  try {
    const slots: Input[] = [];
    for (const found of plan.tables) {
      const own = memoryOf(found);
      if (!own) leases.push(await cache.acquire(found, signal));
      slots.push({ table: own ?? (leases.at(-1) as Lease).table, past: isPast(found.table) });
    }
    const transition = new Transition(bound, plan, slots, pipeline, listener);
    const close = () => {
      transition.close();
      release();
    };
    await pipeline
      .transact((txn) => {
        for (const table of plan.tables.flatMap((found) => memoryOf(found) ?? [])) objects.checkPresent(table);
        transition.start(txn);
      })
      .catch((error: unknown) => {
        transition.close();
        throw error;
      });
    return { incremental: transition.incremental, inputs: transition.inputs, close };
  } catch (error) {
    release();
    throw error;
  }
}
