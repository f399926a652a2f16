import { InvalidArgumentError } from "commander";
import type {
  ColumnListing,
  FlowMetrics,
  PipelineStatus,
  QueryListing,
  SinkListing,
  SourceListing,
  StreamListing,
  Topology,
  TopologyNode,
} from "../client/index.js";
import { printable } from "../client/results/table.js";
import { stringifyJson } from "../protocol/json.js";
import { type ClientRun, formatOption, runWithClient, withServerOptions } from "./client-command.js";
import { type Format, type ListingColumn, listingText } from "./output/formats.js";
import { Command } from "./usage.js";

const TEXT = "CASESENSITIVE";
const schemaOf = ({ columns }: { columns: readonly ColumnListing[] }) =>
  columns.map(({ name, sqlType }) => `${name} ${sqlType}`).join(", ");
const oneLine = (sql: string) => sql.trim().replace(/\s*\n\s*/g, " ");

const SOURCES: readonly ListingColumn<SourceListing>[] = [
  ["name", TEXT, ({ name }) => name],
  ["rows", "BIGINT", ({ rows }) => rows],
  ["watermark", "TIMESTAMP", ({ watermark }) => watermark],
  ["sql", TEXT, ({ sql }) => sql],
];
const STREAMS: readonly ListingColumn<StreamListing>[] = [
  ["name", TEXT, ({ name }) => name],
  ["rows", "BIGINT", ({ rows }) => rows],
  ["incremental", "BOOLEAN", ({ incremental }) => incremental],
  ["error", TEXT, ({ error }) => error],
  ["columns", TEXT, schemaOf],
  ["sql", TEXT, ({ sql }) => oneLine(sql)],
];
const SINKS: readonly ListingColumn<SinkListing>[] = [
  ["name", TEXT, ({ name }) => name],
  ["delivered", "BIGINT", ({ delivered }) => delivered],
  ["pending", "BIGINT", ({ pending }) => pending],
  ["error", TEXT, ({ error }) => error],
  ["sql", TEXT, ({ sql }) => oneLine(sql)],
];
const QUERIES: readonly ListingColumn<QueryListing>[] = [
  ["id", "BIGINT", ({ id }) => id],
  ["kind", TEXT, ({ kind }) => kind],
  ["started", "TIMESTAMP", ({ started }) => started],
  ["columns", TEXT, schemaOf],
  ["query", TEXT, ({ query }) => oneLine(query)],
];
const STATUS: readonly ListingColumn<PipelineStatus>[] = [
  ["state", TEXT, ({ state }) => state],
  ["durable", "BOOLEAN", ({ durable }) => durable],
  ["checkpoint", "BIGINT", ({ checkpoint }) => checkpoint],
  ["error", TEXT, ({ error }) => error],
];
const METRICS: readonly ListingColumn<FlowMetrics & { kind: string; name?: string; rows?: number }>[] = [
  ["kind", TEXT, ({ kind }) => kind],
  ["name", TEXT, ({ name }) => name],
  ...(["rows", "ingested", "emitted", "dropped", "cycles"] as const).map(
    (key) => [key, "BIGINT", (item: Partial<Record<typeof key, number>>) => item[key]] as const,
  ),
  ["uptime_s", "BIGINT", ({ uptimeSeconds }) => Math.floor(uptimeSeconds)],
  ["events_per_s", "DOUBLE", ({ eventsPerSecond }) => Math.round(eventsPerSecond * 10) / 10],
  ["buffer_pct", "INTEGER", ({ bufferUse }) => Math.round(bufferUse * 100)],
  ["backpressure", "BOOLEAN", ({ backpressure }) => backpressure],
  ["bytes", "BIGINT", ({ memoryBytes }) => Math.round(memoryBytes)],
  ["watermark", "TIMESTAMP", ({ watermark }) => watermark],
];

type Report = (run: ClientRun, format: Format) => Promise<string>;

const listing =
  <T>(columns: readonly ListingColumn<T>[], fetch: (run: ClientRun) => Promise<readonly T[]>): Report =>
  async (run, format) =>
    listingText(format, columns, await fetch(run));

const status =
  (method: "pipelineStatus" | "start" | "shutdown"): Report =>
  async ({ client, signal }, format) => {
    const answer = await client[method]({ signal });
    return listingText(format === "json" ? "jsonl" : format, STATUS, [answer]);
  };

const metrics: Report = async ({ client, signal }, format) => {
  const answer = await client.metrics({ signal });
  if (format === "json") return `${stringifyJson(answer)}\n`;
  const { sources, streams, ...whole } = answer;
  return listingText(format, METRICS, [
    { kind: "pipeline", ...whole },
    ...sources.map((source) => ({ kind: "source", ...source })),
    ...streams.map((stream) => ({ kind: "stream", ...stream })),
  ]);
};

const REPORTS: readonly (readonly [name: string, description: string, report: Report])[] = [
  ["status", "show the pipeline's state and its last checkpoint (the default)", status("pipelineStatus")],
  ["sources", "list the sources, with their SQL", listing(SOURCES, (run) => run.client.listSources(run))],
  ["streams", "list the streams, with columns and SQL", listing(STREAMS, (run) => run.client.listStreams(run))],
  ["sinks", "list the sinks, and how far each has got", listing(SINKS, (run) => run.client.listSinks(run))],
  ["queries", "list every client's running queries", listing(QUERIES, (run) => run.client.listQueries(run))],
  ["metrics", "show the counts for the whole, and for each source and stream", metrics],
  ["shutdown", "finish the accepted writes, stop the sinks, and refuse further writes", status("shutdown")],
  ["start", "take writes and deliver to sinks again", status("start")],
];

function parseId(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number from `triggerware pipeline queries`.");
}

export function pipelineCommand(): Command {
  const command = withServerOptions(new Command("pipeline"))
    .description("look inside a server's sources, streams, sinks and queries, and control them")
    .examples(
      "triggerware pipeline topology",
      "triggerware pipeline metrics --format json",
      "triggerware pipeline cancel 7 --connect localhost:5221",
    );
  const add = (name: string, description: string, report: (run: ClientRun, self: Command) => Promise<string>) =>
    withServerOptions(command.command(name, { isDefault: name === "status" }))
      .description(description)
      .action(function (this: Command) {
        return runWithClient(this.optsWithGlobals(), async (run) => run.output.write(await report(run, this)));
      });

  for (const [name, description, report] of REPORTS) {
    add(name, description, (run, self) => report(run, self.opts().format)).addOption(formatOption());
  }
  add("topology", "draw what reads what", async ({ client, output, signal }, self) => {
    const topology = await client.topology({ signal });
    if (topology.nodes.length === 0) output.remark("(no sources, streams or live queries)");
    return self.opts().format === "json" ? `${stringifyJson(topology)}\n` : drawTopology(topology);
  }).addOption(formatOption(["tree", "json"]));
  add("cancel", "end a running query", async ({ client, signal }, self) => {
    await client.cancelQuery(self.processedArgs[0], { signal });
    return "";
  }).argument("<ID>", "its id among the queries", parseId);
  add("checkpoint", "write a checkpoint, and print its id", async (run) => `${await run.client.checkpoint(run)}\n`);
  return command;
}

/** A tree from each node that reads nothing. The readers of a node with several inputs are drawn once. */
export function drawTopology({ nodes, edges }: Topology): string {
  const lines: string[] = [];
  const drawn = new Set<TopologyNode>();
  const draw = (node: TopologyNode, branch: string, indent: string) => {
    const names = new Set(edges.filter(({ from }) => from === node.name).map(({ to }) => to));
    const readers = nodes.filter(({ name }) => names.has(name));
    const label = node.kind === "query" ? node.name : `${node.name} (${node.kind})`;
    lines.push(`${branch}${printable(label)}${drawn.has(node) ? ", as above" : ""}\n`);
    if (drawn.has(node)) return;
    drawn.add(node);
    for (const reader of readers) {
      const isLast = reader === readers.at(-1);
      draw(reader, `${indent}${isLast ? "└" : "├"}─> `, `${indent}${isLast ? " " : "│"}   `);
    }
  };
  const fed = new Set(edges.map(({ to }) => to));
  for (const node of nodes) if (!fed.has(node.name)) draw(node, "", "");
  return lines.join("");
}
