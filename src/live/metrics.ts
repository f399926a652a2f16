import type { FlowMetrics, PipelineMetrics, TableMetrics, Topology, TopologyNode } from "../protocol/live.js";
import type { QueryText } from "../protocol/types.js";
import type { Live } from "./live.js";
import type { Objects } from "./objects/objects.js";
import type { Source } from "./objects/source.js";
import type { Stream } from "./objects/stream.js";
import { writeInstant } from "./storage/records.js";
import type { MemoryTable, Meter } from "./tables/table.js";
import type { Backpressure } from "./transactions/pipeline.js";
import { compareValues, type Int } from "./values/index.js";

export function metricsOf(live: Live): PipelineMetrics {
  const { objects, pipeline } = live;
  const { bufferSize, memoryBytes: memoryLimitBytes } = pipeline.settings;
  const buffers = [...pipeline.buffers];
  const flow = (
    meter: Meter,
    watermark: Int | undefined,
    unsynced: number,
    own: readonly Backpressure[],
    memoryBytes: number,
  ): FlowMetrics => {
    const buffered = own.reduce((max, { rows }) => Math.max(max, rows), unsynced);
    return {
      ...meter.read(),
      watermark: watermark === undefined ? null : writeInstant(watermark),
      buffered,
      bufferSize,
      bufferUse: Math.min(1, buffered / bufferSize),
      backpressure: unsynced >= bufferSize || own.some(({ isFull }) => isFull),
      memoryBytes,
    };
  };

  const watermarks = new Map<string, Int | undefined>();
  const earliest = (names: readonly string[]) =>
    names.flatMap((name) => watermarks.get(name) ?? []).sort(compareValues)[0];
  const metrics = (object: Source | Stream): TableMetrics => {
    const { name, table } = object;
    const isSource = object.kind === "source";
    const watermark = isSource ? table.watermark : earliest(object.definition.inputs);
    watermarks.set(name, watermark);
    const own = buffers.filter(({ tables }) => tables.includes(table));
    const bytes = table.bytes + (isSource ? 0 : object.stateBytes);
    return { name, rows: table.size, ...flow(table.meter, watermark, isSource ? object.unsynced : 0, own, bytes) };
  };
  const sources = objects.ofKind("source").map(metrics);
  const streams = objects.ofKind("stream").map(metrics);
  const memoryBytes = buffers.reduce((sum, { bytes }) => sum + bytes, pipeline.memoryBytes);
  const whole = flow(pipeline.meter, earliest([...watermarks.keys()]), pipeline.unsynced, buffers, memoryBytes);
  return { state: live.status().state, ...whole, memoryLimitBytes, sources, streams };
}

/** Running queries by their ids. Those with `inputs` follow tables, and appear in the topology. */
type Queries = Iterable<readonly [number, Readonly<{ query: QueryText; inputs?: readonly MemoryTable[] }>]>;

export function topologyOf(objects: Objects, queries: Queries): Topology {
  const nodes = new Map<string, TopologyNode>();
  const edges: Topology["edges"][number][] = [];
  const add = (node: TopologyNode, inputs: readonly string[]) => {
    for (const from of new Set(inputs)) {
      if (!nodes.has(from)) nodes.set(from, { name: from, kind: "table" });
      edges.push({ from, to: node.name });
    }
    nodes.set(node.name, node);
  };
  for (const object of objects.all()) {
    const inputs =
      object.kind === "stream" ? object.definition.inputs : object.kind === "sink" ? [object.table.name] : [];
    add({ name: object.name, kind: object.kind, sql: object.listing().sql }, inputs);
  }
  for (const [id, { query, inputs }] of queries) {
    const names = inputs?.map(({ name }) => name);
    if (names) add({ name: `query ${id}`, kind: "query", sql: query.query }, names);
  }
  return { nodes: [...nodes.values()], edges };
}
