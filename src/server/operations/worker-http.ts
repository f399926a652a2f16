import type { Log } from "../../service/log.js";
import type { Settings } from "../config/settings.js";
import { httpEndpointOf } from "../endpoint.js";
import type { HttpListener } from "./http.js";
import type { WorkerFigures } from "./metrics.js";

export interface WorkerHttpOptions {
  readonly settings: Settings;
  readonly log: Log;
  /** Undefined until the worker has started. */
  worker(): WorkerFigures | undefined;
  /** One word for each reason that the worker cannot take tasks. */
  problems(): readonly string[];
}

/** A worker's `http-port`, if it has one. A worker has no token or certificate, so its metrics name nothing. */
export async function serveWorkerHttp(options: WorkerHttpOptions): Promise<HttpListener | undefined> {
  const { settings, log, worker, problems } = options;
  const { host, httpHost, httpPort } = settings;
  const endpoint = await httpEndpointOf({ host, httpHost, httpPort });
  if (!endpoint) return undefined;
  const { serveHttp } = await import("./http.js");
  const { registryOf, workerMetrics } = await import("./metrics.js");
  const metrics = () => registryOf(workerMetrics(problems().length === 0, worker()));
  return serveHttp({ ...endpoint, warning: undefined }, {}, { notReady: problems, metrics }, log);
}
