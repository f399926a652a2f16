import { metricsOf, topologyOf } from "../live/metrics.js";
import { nameParts } from "../live/names.js";
import type { ServerStatus } from "../protocol/status.js";
import type { Context } from "./context.js";
import { authorize } from "./rights.js";
import type { Session } from "./session.js";

/** Connectors, and the state of the server. */
export class Admin {
  readonly #session: Session;

  constructor(session: Session) {
    this.#session = session;
  }

  activateConnector(name: string, settings: unknown, context: Context): Promise<void> {
    authorize(context, "activate-connector");
    return this.#session.run(context, (signal) => this.#deps.durable.connectors.activate(name, settings, signal));
  }

  deactivateConnector(name: string, context: Context): Promise<void> {
    authorize(context, "deactivate-connector");
    return this.#deps.durable.connectors.deactivate(name);
  }

  /** The names of the active connectors, once those that are opening have had their try. */
  async listConnectors(context: Context): Promise<string[]> {
    const { connectors } = this.#deps.engine;
    await connectors.settled(context.signal);
    return connectors.list().map(({ name }) => name);
  }

  status(context: Context): Promise<ServerStatus> {
    return this.#session.run(context, () => this.#deps.monitor.status());
  }

  listQueries() {
    return this.#deps.running.list();
  }

  cancelQuery(id: number, context: Context): void {
    authorize(context, "cancel-query");
    this.#deps.running.cancel(id);
  }

  listObjects(kind: "source" | "stream" | "sink") {
    return this.#deps.live.objects.ofKind(kind).map((object) => object.listing());
  }

  describeSource(name: string) {
    return this.#deps.live.writes.source(name).listing();
  }

  pipelineStatus() {
    return this.#deps.live.status();
  }

  pipelineMetrics() {
    return metricsOf(this.#deps.live);
  }

  pipelineTopology() {
    return topologyOf(this.#deps.live.objects, this.#deps.running.entries());
  }

  listCachedTables() {
    return this.#deps.live.cache.list();
  }

  /** Without a name, every cached table is loaded again. */
  refreshCache(name: string | undefined, context: Context) {
    authorize(context, "refresh-cache");
    const parts = () => (name === undefined ? undefined : nameParts(name));
    return this.#session.run(context, (signal) => this.#deps.live.cache.refresh(parts(), signal));
  }

  get #deps() {
    return this.#session.deps;
  }
}
