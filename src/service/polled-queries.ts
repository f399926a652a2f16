import type { ResultColumn } from "../engine/statement.js";
import type { Subscriber } from "../feed/delta.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { TriggerListing } from "../protocol/triggers.js";
import {
  type Binding,
  type Definition,
  keyPositions,
  type PollSettings,
  triggerError,
} from "../triggers/definition.js";
import { Attachment, type TriggerSubscriber } from "../triggers/durable/attachment.js";
import type { Trigger } from "../triggers/durable/trigger.js";
import type { Triggers } from "../triggers/durable/triggers.js";
import { PolledQuery } from "../triggers/polled-query.js";
import { checkPeriods, parseSchedule, type Schedule } from "../triggers/schedule/schedule.js";
import { NEVER, untilAborted } from "../util/abort.js";
import type { Context } from "./context.js";
import type { Handles } from "./handles.js";
import { errorForClient } from "./log.js";
import { authorize } from "./rights.js";
import { type QueryRequest, type Session, weightOf } from "./session.js";

export interface PollRequest extends QueryRequest, PollSettings {
  readonly schedule: Schedule;
  /** Nothing runs until the first `pollNow`. */
  readonly delay: boolean;
  subscriber(handle: number, columns: readonly ResultColumn[]): Subscriber;
}

/** A trigger to make or update, or else one to find. With `id`, no other trigger of that name will do. */
export type TriggerRequest = Definition | Readonly<{ name: string; id: string | undefined }>;

export interface Registration {
  readonly trigger: Pick<Trigger, "id" | "query">;
  readonly binding: Binding;
  /** The names of its key columns. */
  readonly key: readonly (string | undefined)[];
  readonly acknowledged: number;
  /** The trigger ends with the server. */
  readonly temporary: boolean;
  /** Null if the client did not attach. */
  readonly handle: number | null;
}

/** Polled queries, unnamed and durable. Both kinds share one table of handles. */
export class PolledQueries {
  readonly handles: Handles<PolledQuery | Attachment>;
  readonly #session: Session;
  readonly #listings = new Map<object, { remove(): void }>();

  constructor(session: Session) {
    this.#session = session;
    this.handles = session.handles("polled query", (polled) => {
      this.#listings.get(polled)?.remove();
      this.#listings.delete(polled);
      return polled.close();
    });
  }

  /** An unnamed polled query, which ends with the session. Nothing is polled before the reply has been sent. */
  async create(request: PollRequest, context: Context): Promise<{ handle: number; columns: readonly ResultColumn[] }> {
    const { clock, log, executor, durable, running, limits } = this.#session.deps;
    const { schedule, reportInitial, reportUnchanged, timelimit, inputs = [], parameterTypes } = request;
    checkPeriods(schedule, limits.minPeriodSeconds);
    const { binding, bound, stored } = await this.#session.run(context, async (signal) => {
      const statement = await this.#session.prepare(request, "watched", signal);
      const bound = await statement.bind(inputs, signal);
      const binding = { columns: bound.columns, tables: statement.resolved };
      const stored = executor.isRemote(binding) ? await durable.transientBaseline(reportInitial) : undefined;
      return { binding, bound, stored };
    });
    const { columns } = binding;
    const handle = this.handles.add((handle) => {
      const subscriber = request.subscriber(handle, columns);
      const polled = new PolledQuery({
        binding,
        schedule,
        reportInitial,
        reportUnchanged,
        timelimit,
        subscriber,
        executor,
        clock,
        query: { ...request.query, inputs, parameterTypes },
        baseline: stored ? { stored } : { watch: bound.watch() },
        warn: (message, fields) => log.warn({ handle, ...fields }, message),
        forClient: (error) => errorForClient(error, log),
      });
      const cancel = (reason: RpcError) => {
        this.handles.close(handle);
        void subscriber.failed(new Date(clock.now()), reason, NEVER);
      };
      this.#listings.set(polled, running.add({ kind: "polled", query: request.query, columns, cancel }));
      return polled;
    }, weightOf(context));
    if (!request.delay) this.pollNow(handle, undefined, context);
    return { handle, columns };
  }

  /** A durable trigger. With `subscriber`, the client also attaches to it, and gets its deltas after the reply. */
  register(
    request: TriggerRequest,
    subscriber: ((handle: number) => TriggerSubscriber) | undefined,
    context: Context,
  ): Promise<Registration> {
    const { durable, limits } = this.#session.deps;
    const { name } = request;
    authorize(context, "register-trigger", "create a durable trigger or attach to one");
    if ("query" in request) checkPeriods(parseSchedule(request.settings.schedule), limits.minPeriodSeconds);
    return this.#withTriggers(context, async (triggers, signal) => {
      const trigger = await ("query" in request ? triggers.register(request, signal) : triggers.find(name, signal));
      if ("id" in request && request.id !== undefined && request.id !== trigger.id) {
        throw triggerError(name, "it has been replaced, or dropped and made anew");
      }
      const binding = await trigger.resolve(signal);
      await trigger.whenLive(signal);
      const key = keyPositions(name, trigger.state.settings.key, binding).map((at) => binding.columns[at]?.name);
      signal.throwIfAborted();
      const handle = subscriber ? await this.#attach(trigger, subscriber, context) : null;
      return { trigger, binding, key, handle, acknowledged: trigger.log.acknowledged, temporary: durable.temporary };
    });
  }

  pollNow(handle: number, timelimit: number | undefined, context: Context): void {
    const polled = this.handles.get(handle);
    if (polled instanceof Attachment) polled.refuseIfPaused();
    context.afterReply(() => polled.pollNow(timelimit));
  }

  acknowledge(handle: number, seq: number, context: Context): Promise<void> {
    authorize(context, "acknowledge");
    const polled = this.handles.get(handle);
    if (polled instanceof Attachment) return untilAborted(polled.acknowledge(seq), context.signal);
    throw new RpcError(ErrorCode.trigger, "only the deltas of a polled query with a name are acknowledged");
  }

  async list(context: Context): Promise<TriggerListing[]> {
    authorize(context, "list-triggers");
    const triggers = this.#session.deps.durable.opened;
    return triggers?.list(await triggers.reports()) ?? [];
  }

  setPaused(name: string, paused: boolean, context: Context): Promise<void> {
    authorize(context, paused ? "pause-trigger" : "resume-trigger");
    return this.#withTriggers(context, (triggers, signal) => triggers.setPaused(name, paused, signal));
  }

  drop(name: string, context: Context): Promise<void> {
    authorize(context, "drop-trigger");
    return this.#withTriggers(context, (triggers, signal) => triggers.drop(name, signal));
  }

  #withTriggers<T>(context: Context, work: (triggers: Triggers, signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#session.run(context, async (signal) => work(await this.#session.deps.durable.triggers(), signal));
  }

  async #attach(trigger: Trigger, subscriberFor: (handle: number) => TriggerSubscriber, context: Context) {
    const handle = this.handles.add((handle) => {
      const subscriber = subscriberFor(handle);
      const attachment = trigger.attach({
        ...subscriber,
        detached: (time, error, why) => {
          this.handles.close(handle);
          subscriber.detached(time, error, why);
        },
      });
      context.afterReply(() => attachment.start());
      return attachment;
    });
    try {
      await trigger.takeOver();
      return handle;
    } catch (error) {
      this.handles.close(handle);
      throw error;
    }
  }
}
