import { z } from "zod";
import type { ResultColumn } from "../../../engine/statement.js";
import { metricsOf, topologyOf } from "../../../live/insight.js";
import { readRows } from "../../../live/row-forms.js";
import { Uploads } from "../../../live/uploads.js";
import { withoutEmitClause } from "../../../live/views/views.js";
import type { Write } from "../../../live/writes.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { CHANGE_OPERATIONS } from "../../../protocol/live.js";
import { checkPeriods, parseSchedule, runSchedule } from "../../../triggers/schedule/schedule.js";
import { Semaphore } from "../../../util/semaphore.js";
import { errorForClient } from "../../log.js";
import type { Session } from "../../session.js";
import type { Call, Dialect, Link, Method } from "../dialect.js";
import * as p from "../params.js";
import { failureMembers, LiveQuery } from "./live-queries.js";
import { nativeSubscriber } from "./notifications.js";

const FORMS = { rows: p.anything, columns: p.anything, json: p.text.optional(), csv: p.text.optional() };
const INSERT = {
  table: p.text,
  ...FORMS,
  upload: z.int("must be a whole number").optional(),
  more: p.flag.default(false),
};
const duration = z.number("must be a number of seconds");
const COLUMNS = 'must be a list of {"name", "type", "nullable"?}';
const WATERMARK = 'must be {"column", "delay"?}, with the delay in seconds';
const SOURCE = {
  name: p.text,
  columns: z.array(
    z.object({ name: z.string(COLUMNS), type: z.string(COLUMNS), nullable: z.boolean(COLUMNS).optional() }, COLUMNS),
    COLUMNS,
  ),
  "primary-key": z.array(p.text, "must be a list of column names").optional(),
  watermark: z.object({ column: z.string(WATERMARK), delay: z.number(WATERMARK).optional() }, WATERMARK).optional(),
  retention: duration.optional(),
  "if-not-exists": p.flag.default(false),
};
const LIVE_QUERY = {
  ...p.QUERY,
  method: p.text,
  inputs: p.inputs.optional(),
  "report-initial": p.initialReport.default("none"),
  schedule: p.anything,
  ...p.PARAMETER_TYPES,
  ...p.DIALECT,
};

/** What the native dialect lends to these methods. */
export interface LiveSpelling {
  send: Dialect["send"];
  headingOf(columns: readonly ResultColumn[]): object;
}

/** The methods of sources, streams, sinks and live queries. */
export function liveMethods(session: Session, link: Link, spelling: LiveSpelling): Record<string, Method> {
  return { ...writeMethods(session), ...followMethods(session, link, spelling), ...lookMethods(session) };
}

function writeMethods(session: Session): Record<string, Method> {
  const { live } = session;
  const { writes, definitions } = live;
  const order = new Semaphore(1);
  const uploads = new Uploads(live.pipeline);
  session.atEnd(() => uploads.close());

  /** A connection's writes take effect in the order of its requests, and share their syncs. */
  const inOrder = <T>(call: Call, prepare: (signal: AbortSignal) => Write<T> | Promise<Write<T>>) =>
    session.run(call, async (signal) => {
      const { done } = await order.use(async () => ({ done: (await prepare(signal))() }), signal);
      return done;
    });
  /** The later requests wait until it is done. */
  const alone = <T>(call: Call, work: () => Promise<T>) => session.run(call, (signal) => order.use(work, signal));

  return {
    execute: p.method({ sql: p.text }, ({ sql }, call) =>
      inOrder(call, async (signal) =>
        (await import("../../../live/statements/execute.js")).executeStatement(sql, live, signal),
      ),
    ),
    "create-source": p.method(SOURCE, (params, call) =>
      alone(call, async () => {
        await definitions.createSource({ ...params, primaryKey: params["primary-key"] }, params["if-not-exists"]);
        return { type: "CREATE SOURCE", object: params.name };
      }),
    ),
    insert: p.method(INSERT, (params, call) =>
      inOrder(call, () => {
        const { table, upload, more } = params;
        const earlier = uploads.take(upload);
        if (Object.keys(FORMS).filter((form) => form in params).length !== 1 || (more && upload === undefined)) {
          const problem = 'insert takes one of "rows", "columns", "json" and "csv", and "more" only with "upload"';
          throw new RpcError(ErrorCode.invalidParams, problem);
        }
        const source = writes.source(table);
        if (earlier && earlier.source !== source)
          throw new RpcError(ErrorCode.invalidParams, "an upload goes to one source");
        const read = () => readRows(params, source.reader, (earlier?.rows.length ?? 0) + 1);
        if (!more) return () => writes.insert(source, () => earlier?.rows.concat(read()) ?? read());
        uploads.keep(upload as number, source, earlier, read());
        return async () => 0;
      }),
    ),
    "apply-changes": p.method({ changes: z.array(z.unknown(), "must be a list") }, ({ changes }, call) =>
      inOrder(call, (signal) => writes.prepare(changes.map(changeOf), signal)),
    ),
    "advance-watermark": p.method({ table: p.text, watermark: p.anything }, ({ table, watermark }, call) =>
      inOrder(call, () => async () => ({ watermark: await writes.advanceWatermark(writes.source(table), watermark) })),
    ),
    checkpoint: (_, call) => inOrder(call, () => async () => ({ id: await live.checkpoint() })),
    "start-pipeline": (_, call) => alone(call, () => live.start().then(() => live.status())),
    "shutdown-pipeline": (_, call) => alone(call, () => live.shutdown().then(() => live.status())),
    "cancel-query": p.method({ id: z.int("must be the id of a query") }, ({ id }) => live.running.cancel(id)),
  };
}

function changeOf(given: unknown, at: number) {
  const { table, op: written, row, old } = (given ?? {}) as Record<string, unknown>;
  const op = CHANGE_OPERATIONS.find((known) => known === written);
  if (typeof table === "string" && op && row != null) return { table, op, row, old };
  const problem = `change ${at + 1} needs a "table", a "row", and as its "op" one of ${CHANGE_OPERATIONS.join(", ")}`;
  throw new RpcError(ErrorCode.invalidParams, problem, { row: at + 1 });
}

function followMethods(
  session: Session,
  { outbox, log }: Link,
  { send, headingOf }: LiveSpelling,
): Record<string, Method> {
  const { live, liveQueries, clock } = session;
  return {
    "create-live-query": p.method(LIVE_QUERY, (params, call) =>
      session.run(call, async (signal) => {
        const schedule = parseSchedule(params.schedule);
        checkPeriods(schedule, session.limits.shortestPeriodSeconds);
        const polled = schedule.periodsMs.length + schedule.calendars.length > 0;
        const written = session.queryOf(params);
        const { query, ...windows } = withoutEmitClause(written);
        const statement = await live.engine.prepare(
          query,
          { use: "watched", parameterTypes: params["parameter-types"] },
          signal,
        );
        const bound = await statement.bind(params.inputs ?? [], signal);
        const { columns } = bound;
        const view = await live.views.open({ bound, polled, ...windows, trailing: true }, signal);

        let handle: number | undefined;
        // Even the last notification comes after the reply.
        let afterReply = call.afterReply;
        try {
          handle = liveQueries.add((handle) => {
            const notify = (members: object) => send({ method: params.method, params: { handle, ...members } });
            const ended = (reason: unknown) => {
              const error = errorForClient(reason, log);
              if (error.code === ErrorCode.limit) log.warn({ handle }, `a live query was cut off: ${error.message}`);
              liveQueries.close(handle);
              afterReply(() => notify({ ...failureMembers(error, new Date()), closed: true }));
            };
            const reportInitial = params["report-initial"];
            const subscriber = nativeSubscriber(outbox, notify, "live");
            return new LiveQuery(view, live, { query: written, columns, reportInitial, subscriber, ended });
          });
          const liveQuery = liveQueries.get(handle);
          await liveQuery.listen();
          signal.throwIfAborted();
          call.afterReply(() => {
            afterReply = (action) => action();
            liveQuery.start((poll) => runSchedule(schedule, clock, poll));
          });
          return { handle, id: liveQuery.id, ...headingOf(columns), incremental: view.incremental };
        } catch (error) {
          liveQueries.close(handle);
          view.close();
          throw error;
        }
      }),
    ),
    "close-live-query": p.method({ handle: p.anything }, ({ handle }) => liveQueries.close(handle)),
  };
}

function lookMethods({ live }: Session): Record<string, Method> {
  const listings = (kind: "source" | "stream" | "sink") => live.objects.ofKind(kind).map((object) => object.listing());
  return {
    "list-sources": () => ({ sources: listings("source") }),
    "list-streams": () => ({ streams: listings("stream") }),
    "list-sinks": () => ({ sinks: listings("sink") }),
    "list-queries": () => ({ queries: live.running.list() }),
    "describe-source": p.method({ name: p.text }, ({ name }) => live.writes.source(name).listing()),
    "pipeline-status": () => live.status(),
    "pipeline-metrics": () => metricsOf(live),
    "pipeline-topology": () => topologyOf(live),
  };
}
