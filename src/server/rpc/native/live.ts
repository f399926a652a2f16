import { z } from "zod";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { CHANGE_OPERATIONS } from "../../../protocol/live.js";
import { parseSchedule } from "../../../triggers/schedule/schedule.js";
import type { Link, Method, QueryDefaults } from "../dialect.js";
import * as p from "../params.js";
import { nativeSubscriber } from "./notifications.js";
import { firstBatch, headingOf } from "./results.js";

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
const CACHED_QUERY = { ...p.QUERY, ...p.INPUTS, ...p.DIALECT };

/** The methods of sources, streams, sinks, live queries and cached tables. */
export function liveMethods({ service, outbox }: Link, defaults: QueryDefaults): Record<string, Method> {
  const { writes, live, admin } = service;
  return {
    execute: p.method({ sql: p.text }, ({ sql }, context) => writes.execute(sql, context)),
    "create-source": p.method(SOURCE, async (params, context) => {
      await writes.createSource({ ...params, primaryKey: params["primary-key"] }, params["if-not-exists"], context);
      return { type: "CREATE SOURCE", object: params.name };
    }),
    insert: p.method(INSERT, (params, context) => writes.insert(params, context)),
    "apply-changes": p.method({ changes: z.array(z.unknown(), "must be a list") }, ({ changes }, context) =>
      writes.applyChanges(changes.map(changeOf), context),
    ),
    "advance-watermark": p.method({ table: p.text, watermark: p.anything }, async ({ table, watermark }, context) => ({
      watermark: await writes.advanceWatermark(table, watermark, context),
    })),
    checkpoint: async (_, context) => ({ id: await writes.checkpoint(context) }),
    "start-pipeline": (_, context) => writes.startPipeline(context),
    "shutdown-pipeline": (_, context) => writes.shutDownPipeline(context),

    "create-live-query": p.method(LIVE_QUERY, async (params, context) => {
      const { handle, id, columns, incremental, windowed } = await live.create(
        {
          ...defaults.requestOf(params),
          schedule: parseSchedule(params.schedule),
          reportInitial: params["report-initial"],
          subscriber: (handle) => nativeSubscriber(outbox, { kind: "live", method: params.method, handle }),
        },
        context,
      );
      return { handle, id, ...headingOf(columns), incremental, windowed };
    }),
    "close-live-query": p.method({ handle: p.anything }, ({ handle }) => live.handles.close(handle)),
    "create-cached-query": p.method(CACHED_QUERY, async (params, context) => {
      const { handle, columns, incremental } = await live.createCached(defaults.requestOf(params), context);
      return { handle, ...headingOf(columns), incremental };
    }),
    "read-cached-query": p.method({ handle: p.handle, ...p.BATCH }, async (params, context) =>
      firstBatch(await live.readCached(params.handle, params, context)),
    ),
    "close-cached-query": p.method({ handle: p.anything }, ({ handle }) => live.cached.close(handle)),

    "list-sources": (_, context) => ({ sources: admin.listObjects("source", context) }),
    "list-streams": (_, context) => ({ streams: admin.listObjects("stream", context) }),
    "list-sinks": (_, context) => ({ sinks: admin.listObjects("sink", context) }),
    "list-queries": (_, context) => ({ queries: admin.listQueries(context) }),
    "cancel-query": p.method({ id: z.int("must be the id of a query") }, ({ id }, context) =>
      admin.cancelQuery(id, context),
    ),
    "describe-source": p.method({ name: p.text }, ({ name }, context) => admin.describeSource(name, context)),
    "pipeline-status": (_, context) => admin.pipelineStatus(context),
    "pipeline-metrics": (_, context) => admin.pipelineMetrics(context),
    "pipeline-topology": (_, context) => admin.pipelineTopology(context),
    "list-cached-tables": (_, context) => admin.listCachedTables(context),
    "refresh-cache": p.method({ name: p.text.optional() }, ({ name }, context) => admin.refreshCache(name, context)),
  };
}

function changeOf(given: unknown, at: number) {
  const { table, op: written, row, old } = (given ?? {}) as Record<string, unknown>;
  const op = CHANGE_OPERATIONS.find((known) => known === written);
  if (typeof table === "string" && op && row != null) return { table, op, row, old };
  const problem = `change ${at + 1} needs a "table", a "row", and as its "op" one of ${CHANGE_OPERATIONS.join(", ")}`;
  throw new RpcError(ErrorCode.invalidParams, problem, { row: at + 1 });
}
