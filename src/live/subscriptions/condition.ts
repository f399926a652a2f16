import type { BoundCondition } from "../../engine/binding/past-tables.js";
import type { ResultColumn } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { QueryText } from "../../protocol/types.js";
import type { StreamDependencies } from "../objects/stream.js";
import type { Replicas } from "../replicas/replica.js";
import { nameOf } from "../tables/scan.js";
import type { MemoryTable } from "../tables/table.js";
import type { Strategy } from "../views/views.js";
import type { MatchListener } from "./transition.js";

export interface Dependencies extends Pick<StreamDependencies, "engine" | "pipeline" | "views"> {
  readonly replicas: Replicas;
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
  if (pasts.length > 0) return watchTwoStates(condition, strategy, listener, deps, signal);

  const view = await deps.views.create(strategy, {}, signal);
  view.label = "a subscription";
  await view.start(signal);
  await view.listen({ onStart() {}, ...listener }).catch((error: unknown) => {
    view.close();
    throw error;
  });
  return view;
}

async function watchTwoStates(
  { bound, isPast }: BoundCondition,
  strategy: Strategy,
  listener: MatchListener,
  { replicas, pipeline }: Dependencies,
  signal: AbortSignal,
): Promise<Condition> {
  const { Transition } = await import("./transition.js");
  const { plan } = strategy;
  const { tables, release } = await replicas.acquire(strategy, signal);
  let transition: InstanceType<typeof Transition> | undefined;
  const close = () => {
    transition?.close();
    release();
  };
  try {
    const slots = plan.tables.map(({ table }, at) => ({ table: tables[at] as MemoryTable, past: isPast(table) }));
    transition = new Transition(bound, plan, slots, pipeline, listener);
    await pipeline.transact((txn) => transition?.start(txn));
    return { incremental: transition.incremental, inputs: transition.inputs, close };
  } catch (error) {
    close();
    throw error;
  }
}
