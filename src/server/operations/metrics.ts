import { Counter, collectDefaultMetrics, Gauge, type Metric, Registry } from "prom-client";
import type { ConnectorStatus, ServerStatus, TriggerFigures } from "../../protocol/status.js";

/** The sources, and again the streams, that have series of their own. The totals cover the later ones too. */
const MAX_TABLES = 100;

// One for the process, however many servers it holds: prom-client's observers cannot be stopped again.
const processRegistry = new Registry();
collectDefaultMetrics({ register: processRegistry, eventLoopMonitoringPrecision: 100 });

/** One scrape: `metrics`, those of `others` and those of the process. */
export function registryOf(metrics: readonly Metric[], ...others: Registry[]): Registry {
  const registry = Registry.merge([...others, processRegistry]);
  for (const metric of metrics) registry.registerMetric(metric);
  return registry;
}

type Samples = number | readonly (readonly [labels: Readonly<Record<string, string>>, value: number])[];

/** Makes the metrics of one scrape, from figures that other parts of the server keep for `status`. */
const metricOf =
  (Type: typeof Counter | typeof Gauge, suffix: string) => (name: string, help: string, given: Samples) => {
    const samples = typeof given === "number" ? [[{}, given] as const] : given;
    const labelNames = Object.keys(samples[0]?.[0] ?? {});
    const metric = new Type({ name: `triggerware_${name}${suffix}`, help, labelNames, registers: [] });
    // With no label names, it would have a series of its own.
    if (samples.length === 0) metric.remove();
    for (const [labels, value] of samples) metric.inc(labels, value);
    return metric;
  };
const counter = metricOf(Counter, "_total");
const gauge = metricOf(Gauge, "");

export const readyGauge = (isReady: boolean) => gauge("ready", "Whether /readyz succeeds.", Number(isReady));

/** No label holds a query, a trigger's name, an address or an error's text. docs/reference/operations.md lists these. */
export function serverMetrics(status: ServerStatus): Metric[] {
  const { version, scheduler, notReady, connections, queries, triggers } = status;
  const byKind: Samples = Object.entries(queries).map(([kind, count]) => [{ kind }, count]);
  return [
    gauge("info", "Always 1.", [[{ version, scheduler: scheduler.name }, 1]]),
    readyGauge(notReady.length === 0),
    gauge("connections", "Connected clients.", connections),
    gauge("queries", "Queries that clients are running.", byKind),
    gauge("controller_registered_nodes", "Workers, or 1 for an embedded scheduler.", scheduler.nodes),
    gauge("controller_registered_slots", "Slots of all workers.", scheduler.slots),
    gauge("controller_free_slots", "Slots with no task.", scheduler.freeSlots),
    gauge("controller_waiting_polls", "Polls that are due and have no slot yet.", scheduler.waiting),
    counter("controller_lost_tasks", "Tasks that were lost with their worker, and ran again.", scheduler.lostTasks),
    gauge("store_up", "Whether the store answers.", Number(!notReady.includes("store"))),
    ...triggerMetrics(triggers),
    ...connectorMetrics(status),
    ...liveMetrics(status),
  ];
}

function triggerMetrics(figures: TriggerFigures): Metric[] {
  const { servers, triggers, kept, paused, failing, backlog, largestBacklog } = figures;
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
  const each = (key: "active" | "requests" | "rows" | "errors"): Samples =>
    connectors.map((it) => [{ connector: it.name, kind: it.kind }, Number(it[key])]);
  return [
    gauge("connector_active", "Whether a connector has been opened.", each("active")),
    counter("connector_requests", "Reads from a connector.", each("requests")),
    counter("connector_rows", "Rows from a connector.", each("rows")),
    counter("connector_errors", "Failures of a connector.", each("errors")),
  ];
}

function liveMetrics({ live, sinks, cache }: ServerStatus): Metric[] {
  const tables = [
    ...live.sources.slice(0, MAX_TABLES).map((table) => ({ ...table, kind: "source" })),
    ...live.streams.slice(0, MAX_TABLES).map((table) => ({ ...table, kind: "stream" })),
  ];
  const each = (key: "rows" | "ingested" | "emitted" | "dropped" | "memoryBytes" | "watermark"): Samples =>
    tables.flatMap(({ name: table, kind, ...figures }) => {
      const value = key === "watermark" ? Date.parse(figures[key] ?? "") / 1000 : figures[key];
      return value === undefined || Number.isNaN(value) ? [] : [[{ table, kind }, value] as const];
    });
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
    gauge("live_table_rows", "Rows of a source or a stream.", each("rows")),
    counter("live_table_ingested", "Changes that came in to it.", each("ingested")),
    counter("live_table_emitted", "Rows that it added or deleted.", each("emitted")),
    counter("live_table_dropped", "Rows that came too late for it.", each("dropped")),
    gauge("live_table_memory_bytes", "An estimate of its memory.", each("memoryBytes")),
    gauge("live_table_watermark_seconds", "Its watermark, in Unix time.", each("watermark")),
    gauge("sinks", "Sinks.", sinks.sinks),
    gauge("sinks_failing", "Sinks that cannot deliver.", sinks.failing),
    gauge("sink_backlog_deltas", "Deltas that wait in sinks.", sinks.backlog),
    gauge("cache_tables", "Database tables in memory.", cache.tables),
    gauge("cache_rows", "Their rows.", cache.rows),
    gauge("cache_memory_bytes", "An estimate of their memory.", cache.memoryBytes),
  ];
}

export interface WorkerFigures {
  readonly slots: number;
  readonly freeSlots: number;
  /** The polls that have ended, and those of them that failed. */
  readonly polls: number;
  readonly errors: number;
  /** `engine.connectors.status()`. */
  readonly traffic: readonly ConnectorStatus[];
}

/** The names differ from a server's, whose figures include its workers', so that a sum counts nothing twice. */
export function workerMetrics(isReady: boolean, figures: WorkerFigures | undefined): Metric[] {
  const ready = gauge("worker_ready", "Whether /readyz succeeds.", Number(isReady));
  if (!figures) return [ready];
  const total = (key: "requests" | "rows" | "errors") => figures.traffic.reduce((sum, it) => sum + it[key], 0);
  return [
    ready,
    gauge("worker_slots", "This worker's slots.", figures.slots),
    gauge("worker_free_slots", "Those with no task.", figures.freeSlots),
    counter("worker_polls", "Polls that ended here.", figures.polls),
    counter("worker_poll_errors", "Those that failed.", figures.errors),
    counter("worker_connector_requests", "Reads from its connectors.", total("requests")),
    counter("worker_connector_rows", "Rows from its connectors.", total("rows")),
    counter("worker_connector_errors", "Failures of its connectors.", total("errors")),
  ];
}
