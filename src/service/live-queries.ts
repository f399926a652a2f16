import type { ResultColumn } from "../engine/statement.js";
import type { Delta, Subscriber } from "../feed/delta.js";
import { CachedResult } from "../live/replicas/cache/cached-result.js";
import { SubscriberBuffer } from "../live/subscriptions/subscriber-buffer.js";
import { partsOf } from "../live/tables/delta-parts.js";
import type { Change } from "../live/values/index.js";
import type { View } from "../live/views/view.js";
import { withoutEmitClause } from "../live/views/views.js";
import { ErrorCode, type RpcError } from "../protocol/errors.js";
import type { InitialReport } from "../protocol/types.js";
import { checkPeriods, runSchedule, type Schedule } from "../triggers/schedule/schedule.js";
import type { Context } from "./context.js";
import type { Handles } from "./handles.js";
import { errorForClient } from "./log.js";
import type { Queries, Rows } from "./queries.js";
import type { BatchRequest } from "./result-set.js";
import type { QueryRequest, Session } from "./session.js";

export interface LiveSubscriber extends Subscriber {
  /** The server has closed the query. This is the last call, and it does not wait for the client to read. */
  ended(time: Date, error: RpcError): void;
}

export interface LiveQueryRequest extends QueryRequest {
  readonly reportInitial: InitialReport;
  /** Refreshes the tables that do not report their changes. */
  readonly schedule: Schedule;
  subscriber(handle: number): LiveSubscriber;
}

interface Opened {
  readonly handle: number;
  readonly columns: readonly ResultColumn[];
  /** It is maintained from each change, and not run again. */
  readonly incremental: boolean;
}

type Message = Delta | Readonly<{ time: Date; error: RpcError }>;

/** Queries whose results the live engine maintains: live ones, which send their deltas, and cached ones, which are read. */
export class LiveQueries {
  /** The release of each live query. */
  readonly handles: Handles<() => void>;
  readonly cached: Handles<CachedResult>;
  readonly #session: Session;
  readonly #queries: Queries;

  constructor(session: Session, queries: Queries) {
    this.#session = session;
    this.#queries = queries;
    this.handles = session.handles("live query", (release) => void release());
    this.cached = session.handles("cached query", (result) => result.close());
  }

  /** Nothing is sent before the reply. `id` is the query's in the list of running ones. */
  create(request: LiveQueryRequest, context: Context): Promise<Opened & { id: number; windowed: boolean }> {
    const { live, limits } = this.#session.deps;
    const { schedule } = request;
    return this.#session.run(context, async (signal) => {
      checkPeriods(schedule, limits.minPeriodSeconds);
      const polled = schedule.periodsMs.length + schedule.calendars.length > 0;
      const { query, ...windows } = withoutEmitClause(request.query);
      const bound = await this.#session.bind({ ...request, query }, "watched", signal);
      const view = await live.views.open({ bound, polled, ...windows, trailing: true }, signal);
      const releases = [() => view.close()];
      const release = () => {
        for (const each of releases.splice(0).reverse()) each();
      };
      let handle: number | undefined;
      try {
        handle = this.handles.add(() => release);
        const id = await this.#subscribe(handle, view, bound.columns, request, releases, context);
        signal.throwIfAborted();
        return { handle, id, columns: bound.columns, incremental: view.incremental, windowed: view.windowed };
      } catch (error) {
        this.handles.close(handle);
        release();
        throw error;
      }
    });
  }

  createCached(request: QueryRequest, context: Context): Promise<Opened> {
    return this.#session.run(context, async (signal) => {
      const bound = await this.#session.bind(request, "watched", signal);
      const result = await CachedResult.create(request.query, bound, this.#session.deps.live, signal);
      return { handle: this.cached.add(() => result), columns: bound.columns, incremental: result.incremental };
    });
  }

  readCached(handle: number, batch: BatchRequest, context: Context): Promise<Rows> {
    const result = this.cached.get(handle);
    return this.#queries.read(result.query, (signal) => result.read(signal), batch, context);
  }

  /** Buffers every change of the view from now on. What has to be freed is added to `releases`, which a close empties. */
  async #subscribe(
    handle: number,
    view: View,
    columns: readonly ResultColumn[],
    { query, reportInitial, schedule, ...request }: LiveQueryRequest,
    releases: (() => void)[],
    context: Context,
  ): Promise<number> {
    const { live, running, clock, log } = this.#session.deps;
    const { incremental, inputs } = view;
    const subscriber = request.subscriber(handle);
    // Even the last notification comes after the reply.
    let afterReply = context.afterReply;
    const end = (reason: unknown) => {
      const error = errorForClient(reason, log);
      if (error.code === ErrorCode.limit) log.warn({ handle }, `a live query was cut off: ${error.message}`);
      this.handles.close(handle);
      afterReply(() => subscriber.ended(new Date(), error));
    };
    const buffer = new SubscriberBuffer<Message>(live.pipeline, inputs, {
      send: (message, signal) =>
        "error" in message
          ? subscriber.failed(message.time, message.error, signal)
          : subscriber.deliver(message, signal),
      onDisconnect: end,
    });
    const { id, remove } = running.add({ kind: "live", query, columns, incremental, inputs, cancel: end });
    view.label = `the live query ${id}`;
    releases.push(remove, () => buffer.close());

    let seq = 0;
    const append = (changes: readonly Change[], time: Date, initial: boolean) =>
      buffer.push({ seq: ++seq, time, initial, parts: () => partsOf(changes, view.output.codec) }, changes);
    await view.listen({
      onStart(rows, { time }) {
        if (reportInitial !== "none") append(reportInitial === "with delta" ? rows : [], time, true);
      },
      onChange: (changes, { time }) => append(changes, time, false),
      onError: (error, { time }) => buffer.push({ time, error }, []),
    });
    context.afterReply(() => {
      afterReply = (action) => action();
      if (releases.length === 0) return;
      buffer.start();
      releases.push(runSchedule(schedule, clock, () => void view.poll()));
    });
    return id;
  }
}
