import { metricsOf } from "../../live/insight.js";
import type { NotReady, ServerStatus } from "../../protocol/status.js";
import { version } from "../../util/package.js";
import type { Services } from "../session.js";
import { PollCounts } from "./poll-counts.js";
import { Probe } from "./probe.js";

export interface Monitored extends Pick<Services, "engine" | "scheduler" | "durable" | "live"> {
  readonly schedulerName: string;
}

const sum = (numbers: readonly number[]) => numbers.reduce((total, number) => total + number, 0);

/** What a server can say of itself, to a client and over HTTP alike. It asks no source for anything. */
export class Monitor {
  /** The clients that are connected. An embedded engine has one. */
  connections = () => 1;
  readonly #parts: Monitored;
  readonly #started = performance.now();
  readonly #polls = new PollCounts();
  readonly #store = new Probe((signal) => this.#parts.durable.check(signal));

  constructor(parts: Monitored) {
    this.#parts = parts;
    parts.scheduler.observe(this.#polls);
  }

  async status(): Promise<ServerStatus> {
    const { engine, scheduler, schedulerName, durable, live } = this.#parts;
    const notReady = await this.notReady();
    const queries = { query: 0, polled: 0, live: 0, subscription: 0 };
    for (const [, { kind }] of live.running.entries()) queries[kind]++;
    const sinks = live.objects.ofKind("sink").map((sink) => sink.listing());
    const { tables, memoryBytes } = live.cache.list();
    return {
      version,
      uptimeSeconds: (performance.now() - this.#started) / 1000,
      memoryBytes: process.memoryUsage.rss(),
      notReady,
      connections: this.connections(),
      queries,
      scheduler: { name: schedulerName, ...scheduler.stats() },
      polls: this.#polls.read(),
      triggers: durable.figures(),
      connectors: engine.connectors.status(),
      live: metricsOf(live),
      sinks: {
        sinks: sinks.length,
        failing: sinks.filter(({ error }) => error !== undefined).length,
        backlog: sum(sinks.map(({ pending }) => pending)),
      },
      cache: { tables: tables.length, rows: sum(tables.map(({ rows }) => rows)), memoryBytes },
    };
  }

  async notReady(): Promise<NotReady[]> {
    const { scheduler, live } = this.#parts;
    const checks = [
      ["store", await this.#store.passes()],
      ["workers", scheduler.stats().slots > 0],
      ["live", live.status().state !== "failed"],
    ] as const;
    return checks.flatMap(([name, holds]) => (holds ? [] : [name]));
  }
}
