import { metricsOf, topologyOf } from "../live/metrics.js";
import { nameParts } from "../live/names.js";
import type { Context, Dependencies } from "./context.js";
import { authorize } from "./rights.js";
import type { Session } from "./session.js";

/** Connectors, and the state of the server. */
export class Admin {
  readonly #session: Session;

  constructor(session: Session) {
    this.#session = session;
  }

  activateConnector(name: string, settings: unknown, context: Context): Promise<void> {
    const { durable } = this.#as(context, "activate-connector");
    return this.#session.run(context, async (signal) => {
      await durable.connectors.activate(name, settings, signal);
      durable.onTablesAdded(name);
    });
  }

  deactivateConnector(name: string, context: Context): Promise<void> {
    return this.#as(context, "deactivate-connector").durable.connectors.deactivate(name);
  }

  /** The names of the active connectors, once those that are opening have had their try. */
  async listConnectors(context: Context): Promise<string[]> {
    const { connectors } = this.#as(context, "list-active-connectors").engine;
    await connectors.settled(context.signal);
    return connectors.list().map(({ name }) => name);
  }

  status(context: Context) {
    return this.#session.run(context, () => this.#as(context, "server-status").monitor.status());
  }

  listQueries(context: Context) {
    return this.#as(context, "list-queries").running.list();
  }

  cancelQuery(id: number, context: Context): void {
    this.#as(context, "cancel-query").running.cancel(id);
  }

  listObjects(kind: "source" | "stream" | "sink", context: Context) {
    const { objects } = this.#as(context, `list-${kind}s`).live;
    return objects.ofKind(kind).map((object) => object.listing());
  }

  describeSource(name: string, context: Context) {
    return this.#as(context, "describe-source").live.writes.source(name).listing();
  }

  pipelineStatus(context: Context) {
    return this.#as(context, "pipeline-status").live.status();
  }

  pipelineMetrics(context: Context) {
    return metricsOf(this.#as(context, "pipeline-metrics").live);
  }

  pipelineTopology(context: Context) {
    const { live, running } = this.#as(context, "pipeline-topology");
    return topologyOf(live.objects, running.entries());
  }

  listCachedTables(context: Context) {
    return this.#as(context, "list-cached-tables").live.cache.list();
  }

  /** Without a name, every cached table is loaded again. */
  refreshCache(name: string | undefined, context: Context) {
    const { cache } = this.#as(context, "refresh-cache").live;
    return this.#session.run(context, (signal) => cache.refresh(name === undefined ? name : nameParts(name), signal));
  }

  /** The server's parts, for a user who may do this operation. */
  #as(context: Context, operation: string): Dependencies {
    authorize(context, operation);
    return this.#session.deps;
  }
}
