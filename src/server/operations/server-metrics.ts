import type { TableMetrics } from "../../protocol/live.js";
import type { ConnectorStatus, PollFigures, ServerStatus, TriggerFigures } from "../../protocol/status.js";
import { counter, gauge, histogram, type Labelled, type Metric } from "./metric.js";

/** The sources, and again the streams, that have series of their own. The totals cover the later ones too. */
const MAX_TABLES = 100;

/** No label holds a query, a trigger's name, an address or an error's text. docs/operations.md lists these. */
export function serverMetrics(status: ServerStatus): Metric[] {
  const { version, scheduler, notReady, connections, queries, triggers } = status;
  return [
    gauge("info", "Always 1.", [[{ version, scheduler: scheduler.name }, 1]]),
    gauge("ready", "Whether /readyz succeeds.", Number(notReady.length === 0)),
    gauge("connections", "Connected clients.", connections),
    gauge(
      "queries",
      "Queries that clients are running.",
      Object.entries(queries).map(([kind, count]) => [{ kind }, count]),
    ),
    gauge("controller_registered_nodes", "Workers, or 1 for an embedded scheduler.", scheduler.nodes),
    gauge("controller_registered_slots", "Slots of all workers.", scheduler.slots),
    gauge("controller_free_slots", "Slots with no task.", scheduler.freeSlots),
    gauge("controller_waiting_polls", "Polls that are due and have no slot yet.", scheduler.waiting),
    counter("controller_lost_tasks", "Tasks that were lost with their worker, and ran again.", scheduler.lostTasks),
    ...pollMetrics(status),
    gauge("store_up", "Whether the store answers.", Number(!notReady.includes("store"))),
    ...triggerMetrics(triggers),
    ...connectorMetrics(status),
    ...liveMetrics(status),
  ];
}

function pollMetrics({ polls }: ServerStatus): Metric[] {
  const kinds = ["named", "unnamed"] as const;
  const each = <T>(read: (figures: PollFigures) => T): Labelled<T> =>
    kinds.map((kind) => [{ kind }, read(polls[kind])]);
  const errors = kinds.flatMap((kind) =>
    Object.entries(polls[kind].errors).map(([code, count]) => [{ kind, code }, count] as const),
  );
  return [
    histogram(
      "poll_duration_seconds",
      "How long polls ran.",
      each((it) => it.seconds),
    ),
    histogram(
      "poll_lateness_seconds",
      "From when a poll was due until it had a slot.",
      each((it) => it.lateSeconds),
    ),
    counter("poll_skips", "Polls that came due while the one before was running or being sent.", polls.skipped),
    counter("poll_errors", "Failed polls.", errors),
    histogram(
      "delta_rows",
      "Rows in each delta that had any.",
      each((it) => it.deltaRows),
    ),
    counter(
      "delta_added_rows",
      "Rows that polls found added.",
      each((it) => it.added),
    ),
    counter(
      "delta_deleted_rows",
      "Rows that polls found deleted.",
      each((it) => it.deleted),
    ),
  ];
}

function triggerMetrics({
  servers,
  triggers,
  kept,
  paused,
  failing,
  backlog,
  largestBacklog,
}: TriggerFigures): Metric[] {
  return [
    gauge("store_servers", "Servers that share the store.", servers),
    gauge("store_triggers", "Durable triggers in the store.", triggers),
    gauge("triggers", "Durable triggers that this server keeps.", kept),
    gauge("triggers_paused", "Durable triggers that are paused.", paused),
    gauge("triggers_failing", "Durable triggers whose last poll failed, or whose delivery is failing.", failing),
    gauge("backlog_deltas", "Deltas that are not acknowledged.", backlog),
    gauge("backlog_largest_deltas", "The most deltas that one trigger has waiting.", largestBacklog),
  ];
}

function connectorMetrics({ connectors }: ServerStatus): Metric[] {
  const each = (read: (connector: ConnectorStatus) => number): Labelled<number> =>
    connectors.map((it) => [{ connector: it.name, kind: it.kind }, read(it)]);
  return [
    gauge(
      "connector_active",
      "Whether a connector has been opened.",
      each((it) => Number(it.active)),
    ),
    counter(
      "connector_requests",
      "Reads from a connector.",
      each((it) => it.requests),
    ),
    counter(
      "connector_rows",
      "Rows from a connector.",
      each((it) => it.rows),
    ),
    counter(
      "connector_errors",
      "Failures of a connector.",
      each((it) => it.errors),
    ),
  ];
}

function liveMetrics({ live, sinks, cache }: ServerStatus): Metric[] {
  const tables = [
    ...live.sources.slice(0, MAX_TABLES).map((table) => ({ ...table, kind: "source" })),
    ...live.streams.slice(0, MAX_TABLES).map((table) => ({ ...table, kind: "stream" })),
  ];
  const each = (read: (table: TableMetrics) => number | undefined): Labelled<number> =>
    tables.flatMap((table) => {
      const value = read(table);
      return value === undefined ? [] : [[{ table: table.name, kind: table.kind }, value] as const];
    });
  const watermark = ({ watermark }: TableMetrics) => {
    const seconds = Date.parse(watermark ?? "") / 1000;
    return Number.isNaN(seconds) ? undefined : seconds;
  };
  const states = ["running", "stopped", "failed"].map((state) => [{ state }, Number(state === live.state)] as const);
  return [
    gauge("live_state", "1 for the state that the live engine is in.", states),
    gauge("live_tables", "Sources and streams.", [
      [{ kind: "source" }, live.sources.length],
      [{ kind: "stream" }, live.streams.length],
    ]),
    counter("live_ingested", "Changes that clients wrote to sources.", live.ingested),
    counter("live_emitted", "Rows that streams and live queries added or deleted.", live.emitted),
    counter("live_dropped", "Rows that came after their window had closed.", live.dropped),
    counter("live_transactions", "Transactions.", live.cycles),
    gauge("live_buffered_rows", "Rows in the fullest buffer.", live.buffered),
    gauge("live_buffer_limit_rows", "Rows that a buffer holds.", live.bufferSize),
    gauge("live_backpressure", "Whether a buffer is full, so that writes wait.", Number(live.backpressure)),
    gauge("live_memory_bytes", "An estimate of the live engine's memory.", live.memoryBytes),
    gauge("live_memory_limit_bytes", "Its limit.", live.memoryLimitBytes),
    gauge(
      "live_table_rows",
      "Rows of a source or a stream.",
      each((it) => it.rows),
    ),
    counter(
      "live_table_ingested",
      "Changes that came in to it.",
      each((it) => it.ingested),
    ),
    counter(
      "live_table_emitted",
      "Rows that it added or deleted.",
      each((it) => it.emitted),
    ),
    counter(
      "live_table_dropped",
      "Rows that came too late for it.",
      each((it) => it.dropped),
    ),
    gauge(
      "live_table_memory_bytes",
      "An estimate of its memory.",
      each((it) => it.memoryBytes),
    ),
    gauge("live_table_watermark_seconds", "Its watermark, in Unix time.", each(watermark)),
    gauge("sinks", "Sinks.", sinks.sinks),
    gauge("sinks_failing", "Sinks that cannot deliver.", sinks.failing),
    gauge("sink_backlog_deltas", "Deltas that wait in sinks.", sinks.backlog),
    gauge("cache_tables", "Database tables in memory.", cache.tables),
    gauge("cache_rows", "Their rows.", cache.rows),
    gauge("cache_memory_bytes", "An estimate of their memory.", cache.memoryBytes),
  ];
}
