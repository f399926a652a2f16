import { createRequire } from "node:module";
import type { Registry } from "prom-client";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Distribution, PollFigures, ServerStatus } from "../../protocol/status.js";
import type { PollObserver, PollReport } from "../../workers/observer.js";

const SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];
const ROWS = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000];
const CODE_NAMES: ReadonlyMap<number, string> = new Map(Object.entries(ErrorCode).map(([name, code]) => [code, name]));
/** An alert on the growth of a counter misses the step by which it appears, so these series exist from the start. */
const USUAL_ERRORS = ["connector", "invalidQuery", "timeLimit", "limit", "store", "internal"];
const LABELS = { named: { kind: "named" }, unnamed: { kind: "unnamed" } } as const;
type Labels = (typeof LABELS)[keyof typeof LABELS];

const emptyDistribution = (bounds: readonly number[]): Distribution => ({
  count: 0,
  sum: 0,
  max: 0,
  buckets: bounds.map((bound) => [bound, 0]),
});

const NO_POLLS: PollFigures = {
  seconds: emptyDistribution(SECONDS),
  lateSeconds: emptyDistribution(SECONDS),
  deltaRows: emptyDistribution(ROWS),
  added: 0,
  deleted: 0,
  errors: Object.fromEntries(USUAL_ERRORS.map((code) => [code, 0])),
};

function createMetrics() {
  const prom: typeof import("prom-client") = createRequire(import.meta.url)("prom-client");
  const registry = new prom.Registry();
  const counter = (name: string, help: string, labelNames = ["kind"]) =>
    new prom.Counter({ name: `triggerware_${name}_total`, help, labelNames, registers: [registry] });
  const histogram = (name: string, help: string, buckets: number[]) => {
    const options = { name: `triggerware_${name}`, help, buckets, labelNames: ["kind"], registers: [registry] };
    const metric = new prom.Histogram(options);
    // `status` reports the largest value, which a histogram does not keep.
    const max = { named: 0, unnamed: 0 };
    for (const labels of Object.values(LABELS)) metric.zero(labels);
    return {
      observe(labels: Labels, value: number): void {
        metric.observe(labels, value);
        if (value > max[labels.kind]) max[labels.kind] = value;
      },
      async read({ kind }: Labels): Promise<Distribution> {
        const samples = (await metric.get()).values.filter(({ labels }) => labels.kind === kind);
        const total = (suffix: string) => samples.find(({ metricName }) => metricName?.endsWith(suffix))?.value ?? 0;
        const counts = buckets.map((le) => [le, samples.find(({ labels }) => labels.le === le)?.value ?? 0] as const);
        return { count: total("_count"), sum: total("_sum"), max: max[kind], buckets: counts };
      },
    };
  };
  const metrics = {
    registry,
    seconds: histogram("poll_duration_seconds", "How long polls ran.", SECONDS),
    lateSeconds: histogram("poll_lateness_seconds", "From when a poll was due until it had a slot.", SECONDS),
    skips: counter("poll_skips", "Polls that came due while the one before was running or being sent.", []),
    errors: counter("poll_errors", "Failed polls.", ["kind", "code"]),
    deltaRows: histogram("delta_rows", "Rows in each delta that had any.", ROWS),
    added: counter("delta_added_rows", "Rows that polls found added."),
    deleted: counter("delta_deleted_rows", "Rows that polls found deleted."),
  };
  for (const labels of Object.values(LABELS)) {
    for (const rows of [metrics.added, metrics.deleted]) rows.inc(labels, 0);
    for (const code of USUAL_ERRORS) metrics.errors.inc({ ...labels, code }, 0);
  }
  return metrics;
}

/** Counts every poll since the server started. The first poll or scrape loads prom-client, so that start-up need not. */
export class PollMetrics implements PollObserver {
  #created: ReturnType<typeof createMetrics> | undefined;

  get #metrics() {
    this.#created ??= createMetrics();
    return this.#created;
  }

  get registry(): Registry {
    return this.#metrics.registry;
  }

  polled({ named, seconds, lateSeconds, added, deleted, error }: PollReport): void {
    const metrics = this.#metrics;
    const labels = named ? LABELS.named : LABELS.unnamed;
    metrics.seconds.observe(labels, seconds);
    metrics.lateSeconds.observe(labels, lateSeconds);
    if (added + deleted > 0) metrics.deltaRows.observe(labels, added + deleted);
    if (added > 0) metrics.added.inc(labels, added);
    if (deleted > 0) metrics.deleted.inc(labels, deleted);
    if (error === undefined) return;
    metrics.errors.inc({ ...labels, code: (error instanceof RpcError && CODE_NAMES.get(error.code)) || "internal" });
  }

  skipped(): void {
    this.#metrics.skips.inc();
  }

  async read(): Promise<ServerStatus["polls"]> {
    const metrics = this.#created;
    if (!metrics) return structuredClone({ named: NO_POLLS, unnamed: NO_POLLS, skipped: 0 });
    const samples = async (name: "added" | "deleted" | "errors" | "skips", kind?: string) =>
      (await metrics[name].get()).values.filter(({ labels }) => labels.kind === kind);
    const figures = async (of: Labels): Promise<PollFigures> => ({
      seconds: await metrics.seconds.read(of),
      lateSeconds: await metrics.lateSeconds.read(of),
      deltaRows: await metrics.deltaRows.read(of),
      added: (await samples("added", of.kind))[0]?.value ?? 0,
      deleted: (await samples("deleted", of.kind))[0]?.value ?? 0,
      errors: Object.fromEntries((await samples("errors", of.kind)).map(({ labels, value }) => [labels.code, value])),
    });
    const skipped = (await samples("skips"))[0]?.value ?? 0;
    return { named: await figures(LABELS.named), unnamed: await figures(LABELS.unnamed), skipped };
  }
}
