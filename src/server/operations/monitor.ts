import { metricsOf } from "../../live/metrics.js";
import type { ConnectorStatus, NotReady, ServerStatus, TriggerFigures } from "../../protocol/status.js";
import type { RunningQueries } from "../../service/running.js";
import { NEVER } from "../../util/abort.js";
import { version } from "../../util/package.js";
import type { PollObserver, SchedulerStats } from "../../workers/observer.js";
import { PollMetrics } from "./poll-metrics.js";

export interface MonitorDependencies {
  readonly engine: { readonly connectors: { status(): readonly ConnectorStatus[] } };
  readonly scheduler: { observe(observer: PollObserver): void; stats(): SchedulerStats };
  readonly durable: { check(signal: AbortSignal): Promise<void>; stats(): TriggerFigures };
  readonly live: Parameters<typeof metricsOf>[0];
  readonly running: RunningQueries;
  readonly schedulerName: string;
}

const sum = (numbers: readonly number[]) => numbers.reduce((total, number) => total + number, 0);

/** A server's status and readiness, for clients and HTTP alike. It sends no request to any source. */
export class Monitor {
  /** The clients that are connected. An embedded engine has one. */
  connections = () => 1;
  readonly polls = new PollMetrics();
  readonly #deps: MonitorDependencies;
  readonly #started = performance.now();
  readonly #store = new Probe((signal) => this.#deps.durable.check(signal));

  constructor(deps: MonitorDependencies) {
    this.#deps = deps;
    deps.scheduler.observe(this.polls);
  }

  async status(): Promise<ServerStatus> {
    const { engine, scheduler, schedulerName, durable, live } = this.#deps;
    const notReady = await this.notReady();
    const queries = { query: 0, polled: 0, live: 0, subscription: 0 };
    for (const [, { kind }] of this.#deps.running.entries()) queries[kind]++;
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
      polls: await this.polls.read(),
      triggers: durable.stats(),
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
    const { scheduler, live } = this.#deps;
    const checks = [
      ["store", await this.#store.passes()],
      ["workers", scheduler.stats().slots > 0],
      ["live", live.status().state !== "failed"],
    ] as const;
    return checks.flatMap(([name, holds]) => (holds ? [] : [name]));
  }
}

/** Kubernetes gives a probe one second by default. */
const TIMEOUT_MS = 900;

/** A check of something that may hang. Concurrent callers share one check. */
class Probe {
  readonly #check: (signal: AbortSignal) => Promise<void>;
  readonly #waiting = new Set<(passed: boolean) => void>();
  #checking = false;

  constructor(check: (signal: AbortSignal) => Promise<void>) {
    this.#check = check;
  }

  /** False if the check rejects, or does not end in time. */
  passes(): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (passed: boolean) => {
        clearTimeout(timer);
        this.#waiting.delete(finish);
        resolve(passed);
      };
      // An answer may have arrived while this process was busy, and timers run before it is read.
      const timer = setTimeout(() => setImmediate(finish, false), TIMEOUT_MS);
      this.#waiting.add(finish);
      if (!this.#checking) void this.#checkOnce();
    });
  }

  async #checkOnce(): Promise<void> {
    this.#checking = true;
    const [{ status }] = await Promise.allSettled([this.#check(NEVER)]);
    this.#checking = false;
    for (const finish of this.#waiting) finish(status === "fulfilled");
  }
}
