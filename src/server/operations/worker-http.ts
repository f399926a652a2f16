import type { ConnectorStatus } from "../../protocol/status.js";
import type { Settings } from "../config/settings.js";
import { httpEndpointOf } from "../endpoint.js";
import type { Log } from "../log.js";
import type { HttpListener } from "./http.js";
import { counter, gauge, type Metric } from "./metric.js";

export interface WorkerFigures {
  readonly slots: number;
  readonly freeSlots: number;
  /** The polls that have ended, and those of them that failed. */
  readonly polls: number;
  readonly errors: number;
  /** `engine.connectors.status()`. */
  readonly traffic: readonly ConnectorStatus[];
}

export interface WorkerHttpOptions {
  readonly settings: Settings;
  readonly log: Log;
  /** Undefined until the worker has started. */
  worker(): WorkerFigures | undefined;
  /** One word for each thing that keeps it from taking tasks. */
  problems(): readonly string[];
}

/** A worker's `http-port`, if it has one. A worker has no token or certificate, so its metrics name nothing. */
export async function serveWorkerHttp(options: WorkerHttpOptions): Promise<HttpListener | undefined> {
  const { settings, log, worker, problems } = options;
  const { host, httpHost, httpPort } = settings;
  const endpoint = await httpEndpointOf({ host, httpHost, httpPort });
  if (!endpoint) return undefined;
  const { serveHttp } = await import("./http.js");
  const metrics = () => workerMetrics(problems().length === 0, worker());
  return serveHttp({ ...endpoint, warning: undefined }, {}, { notReady: problems, metrics }, log);
}

/** Their names are not a server's, whose figures include its workers', so that a sum counts nothing twice. */
function workerMetrics(isReady: boolean, figures: WorkerFigures | undefined): Metric[] {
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
