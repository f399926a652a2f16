import type { Log } from "../../service/log.js";
import type { Settings } from "../config/settings.js";
import { httpEndpointOf } from "../endpoint.js";
import type { HttpListener } from "./http.js";
import type { Monitor } from "./monitor.js";

/**
 * A server's `http-port`, if it has one. Open it first and close it last, so that a long recovery or a slow shutdown is
 * not taken for a hang.
 */
export async function serveServerHttp(
  settings: Settings,
  log: Log,
  state: () => Monitor | "starting" | "stopping",
): Promise<HttpListener | undefined> {
  const endpoint = await httpEndpointOf(settings);
  if (!endpoint) return undefined;
  const { serveHttp } = await import("./http.js");
  const { readyGauge, registryOf, serverMetrics } = await import("./metrics.js");
  const notReady = () => {
    const now = state();
    return typeof now === "string" ? [now] : now.notReady();
  };
  const metrics = async () => {
    const now = state();
    return typeof now === "string"
      ? registryOf([readyGauge(false)])
      : registryOf(serverMetrics(await now.status()), now.polls.registry);
  };
  return serveHttp(endpoint, settings, { notReady, metrics }, log);
}
