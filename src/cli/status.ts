import type { ConnectorStatus, Distribution, NotReady, PollFigures, ServerStatus } from "../client/index.js";
import { stringifyJson } from "../protocol/json.js";
import { formatOption, runWithClient, withServerOptions } from "./client-command.js";
import { type ListingColumn, listingText } from "./output/formats.js";
import { counted } from "./output/output.js";
import type { Target } from "./target.js";
import { Command, ExitCode } from "./usage.js";

export function statusCommand(): Command {
  return withServerOptions(new Command("status"))
    .description("show a server's health, slots, polls, backlog and connectors; fails if it is not ready")
    .addOption(formatOption(["text", "json"]))
    .examples("triggerware status", "triggerware status --connect localhost:5221 --format json")
    .action((options: Target & { format: string }) =>
      runWithClient(options, async ({ client, output, signal }) => {
        const status = await client.serverStatus({ signal });
        await output.write(options.format === "json" ? `${stringifyJson(status)}\n` : statusText(status));
        if (status.notReady.length > 0) process.exitCode = ExitCode.failed;
      }),
    );
}

const REASONS: Readonly<Record<NotReady, string>> = {
  store: "the store does not answer",
  workers: "no worker is registered",
  live: "the log of the sources cannot be written",
};

const CONNECTORS: readonly ListingColumn<ConnectorStatus>[] = [
  ["connector", "CASESENSITIVE", ({ name }) => name],
  ["kind", "CASESENSITIVE", ({ kind }) => kind],
  ["state", "CASESENSITIVE", ({ active }) => (active ? "active" : "not active")],
  ["requests", "BIGINT", ({ requests }) => requests],
  ["rows", "BIGINT", ({ rows }) => rows],
  ["errors", "BIGINT", ({ errors }) => errors],
];

type Line = readonly [label: string, ...facts: (string | false)[]];

const number = (value: number) => value.toLocaleString("en-US", { maximumFractionDigits: value < 100 ? 1 : 0 });
const megabytes = (bytes: number) => `${number(bytes / 1e6)} MB`;

function duration(seconds: number): string {
  const units = [
    [86_400, "d"],
    [3600, "h"],
    [60, "min"],
    [1, "s"],
  ] as const;
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [0.001, "ms"];
  return `${number(seconds / size)} ${unit}`;
}

function summarize({ count, sum, max, buckets }: Distribution, show: (value: number) => string): string[] {
  const [bound = max] = buckets.find(([, within]) => within >= 0.99 * count) ?? [];
  return [`mean ${show(sum / count)}`, `99% within ${show(Math.min(bound, max))}`, `at most ${show(max)}`];
}

function pollLines(label: string, { seconds, lateSeconds, deltaRows, added, deleted, errors }: PollFigures): Line[] {
  if (seconds.count === 0) return [[label, "none yet"]];
  const causes = Object.entries(errors).filter(([, count]) => count > 0);
  const failed = causes.reduce((sum, [, count]) => sum + count, 0);
  const why = causes.map(([code, count]) => `${code} ${number(count)}`).join(", ");
  const deltas: Line[] = [
    ["  deltas", number(deltaRows.count), `${counted(added, "row")} added`, `${number(deleted)} deleted`],
  ];
  if (deltaRows.count > 0) deltas.push(["  delta rows", ...summarize(deltaRows, number)]);
  return [
    [label, `${number(seconds.count)} run`, `${number(failed)} failed${why && ` (${why})`}`],
    ["  duration", ...summarize(seconds, duration)],
    ["  lateness", ...summarize(lateSeconds, duration)],
    ...deltas,
  ];
}

function liveLines({ live, sinks, cache }: ServerStatus): Line[] {
  return [
    [
      "live",
      live.state,
      counted(live.sources.length, "source"),
      counted(live.streams.length, "stream"),
      `${megabytes(live.memoryBytes)} of ${megabytes(live.memoryLimitBytes)}`,
    ],
    [
      "  changes",
      `${number(live.ingested)} in`,
      `${number(live.emitted)} out`,
      `${number(live.dropped)} too late`,
      counted(live.cycles, "transaction"),
    ],
    [
      "  buffer",
      `${number(live.buffered)} of ${counted(live.bufferSize, "row")}`,
      live.backpressure && "writes are waiting",
    ],
    ["  sinks", number(sinks.sinks), `${number(sinks.failing)} failing`, `${counted(sinks.backlog, "delta")} waiting`],
    ["  cache", counted(cache.tables, "table"), counted(cache.rows, "row"), megabytes(cache.memoryBytes)],
  ];
}

/** The figures of `/metrics`, for a person. */
export function statusText(status: ServerStatus): string {
  const { notReady, scheduler, polls, triggers, queries, connectors } = status;
  const { name, nodes, slots, freeSlots, waiting, lostTasks } = scheduler;
  const state = notReady.length === 0 ? "ready" : `NOT READY: ${notReady.map((it) => REASONS[it]).join("; ")}`;
  const lines: Line[] = [
    ["server", state],
    ["  process", `version ${status.version}`, `up ${duration(status.uptimeSeconds)}`, megabytes(status.memoryBytes)],
    [
      "  clients",
      counted(status.connections, "connection"),
      counted(queries.query, "open result"),
      `${number(queries.polled)} polled`,
      `${number(queries.live)} live`,
      counted(queries.subscription, "subscription"),
    ],
    [
      "scheduler",
      name,
      name !== "embedded" && counted(nodes, "worker"),
      `${number(freeSlots)} of ${counted(slots, "slot")} free`,
    ],
    [
      "  behind",
      `${counted(waiting, "poll")} waiting`,
      `${number(polls.skipped)} skipped`,
      `${counted(lostTasks, "task")} lost`,
    ],
    [
      "triggers",
      number(triggers.triggers),
      triggers.servers > 1 && `${number(triggers.kept)} on this one of ${triggers.servers} servers`,
      `${number(triggers.paused)} paused`,
      `${number(triggers.failing)} failing`,
    ],
    [
      "  backlog",
      counted(triggers.backlog, "delta"),
      triggers.backlog > 0 && `at most ${number(triggers.largestBacklog)} of one trigger`,
    ],
    ...pollLines("named polls", polls.named),
    ...pollLines("unnamed polls", polls.unnamed),
    ...liveLines(status),
  ];
  const width = Math.max(...lines.map(([label]) => label.length));
  const text = lines
    .map(([label, ...facts]) => `${label.padEnd(width)}  ${facts.filter(Boolean).join(", ")}\n`)
    .join("");
  return connectors.length === 0 ? text : `${text}\n${listingText("table", CONNECTORS, connectors)}`;
}
