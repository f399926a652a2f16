import type { ActiveConnector, ActiveConnectors } from "../../engine/connectors/active-connectors.js";
import { noTraffic } from "../../engine/connectors/traffic.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { nearest } from "../../util/nearest.js";
import { folded, LIVE, schemaError } from "../names.js";
import type { Sink } from "../sinks/sink.js";
import { type LiveTable, memorySource } from "../tables/scan.js";
import type { MemoryTable } from "../tables/table.js";
import type { Pipeline } from "../transactions/pipeline.js";
import type { Source } from "./source.js";
import type { Stream } from "./stream.js";

const MAX_OBJECTS = 10_000;
const NAME = /^[^\p{Cc}\p{Surrogate}.]{1,200}$/u;

export type LiveObject = Source | Stream | Sink;
export type ObjectKind = LiveObject["kind"];
type OfKind<Kind> = Extract<LiveObject, { kind: Kind }>;

/** The sources, streams and sinks, which share one set of names, and the connector that queries read them through. */
export class Objects {
  /** In the order of their creation, so each comes after what it reads. */
  readonly #objects = new Map<string, LiveObject>();
  /** The tables whose creation is durable. */
  readonly #visible = new Map<string, MemoryTable>();
  readonly #connectors: ActiveConnectors;
  readonly #connector: ActiveConnector;

  constructor(connectors: ActiveConnectors, pipeline: Pipeline) {
    this.#connectors = connectors;
    this.#connector = {
      name: LIVE,
      kind: LIVE,
      source: {
        ...memorySource(
          (table) => (table as LiveTable).memory,
          () => pipeline.snapshot(),
        ),
        listTables: async () => Array.from(this.#visible.values(), ({ name }) => ({ name })),
        describe: async ({ name }) => this.#describe(name),
      },
      traffic: noTraffic(),
      failure: (error, table) =>
        error instanceof RpcError
          ? error
          : new RpcError(ErrorCode.connector, messageOf(error), { connector: LIVE, table }),
      redact: (text) => text,
    };
  }

  get(name: string): LiveObject | undefined {
    return this.#objects.get(folded(name));
  }

  get count(): number {
    return this.#objects.size;
  }

  all(): LiveObject[] {
    return [...this.#objects.values()];
  }

  ofKind<Kind extends ObjectKind>(...kinds: Kind[]): OfKind<Kind>[] {
    return this.all().filter((object): object is OfKind<Kind> => kinds.includes(object.kind as Kind));
  }

  /** Throws for a name that is unknown, or of another kind. */
  find<Kind extends ObjectKind>(name: string, ...kinds: Kind[]): OfKind<Kind> {
    const object = this.get(name);
    if (object && kinds.includes(object.kind as Kind)) return object as OfKind<Kind>;
    const wanted = kinds.join(" or ");
    if (object) throw schemaError(name, `${object.name} is a ${object.kind}, not a ${wanted}`);
    const shown = name.slice(0, 200);
    const meant = nearest(
      shown,
      this.ofKind(...kinds).map((each) => each.name),
    );
    throw schemaError(shown, `there is no ${wanted} named ${shown}${meant ? `; did you mean ${meant}?` : ""}`);
  }

  /** The objects of these names, and all that they read through the streams that `through` accepts. */
  upstream(names: readonly string[], through: (stream: Stream) => boolean = () => true): Set<LiveObject> {
    const found = new Set(names.flatMap((name) => this.get(name) ?? []));
    for (const object of found) {
      const inputs = object.kind === "stream" && through(object) ? object.definition.inputs : [];
      for (const input of inputs.flatMap((name) => this.get(name) ?? [])) found.add(input);
    }
    return found;
  }

  checkFree(name: string): void {
    const taken = this.get(name);
    if (taken) throw schemaError(name, `there is already a ${taken.kind} named ${taken.name}`);
    if (!NAME.test(name)) {
      throw schemaError(
        name.slice(0, 200),
        "a name has 1 to 200 characters, with no dot or control character among them",
      );
    }
    if (this.#objects.size >= MAX_OBJECTS) {
      throw new RpcError(ErrorCode.limit, `there can be at most ${MAX_OBJECTS} sources, streams and sinks`);
    }
    if (this.#connectors.has(LIVE)) {
      throw schemaError(name, `sources and streams go by the name "${LIVE}", which a connector has; rename that one`);
    }
  }

  /** A source with a retention among these tables, or behind them through streams with no windows. */
  sourceWithRetention(names: readonly string[]): string | undefined {
    const read = this.upstream(names, ({ definition }) => !definition.windowed);
    return [...read].find((object) => object.kind === "source" && object.definition.retention !== null)?.name;
  }

  add(object: LiveObject): void {
    this.#objects.set(folded(object.name), object);
    this.#connectors.builtIn = this.#connector;
  }

  /** Makes the table visible to queries. */
  publish(table: MemoryTable): void {
    this.#visible.set(folded(table.name), table);
  }

  remove(object: LiveObject): void {
    this.#objects.delete(folded(object.name));
    if (object.kind !== "sink") object.table.dropped = true;
  }

  unpublish(name: string): void {
    this.#visible.delete(folded(name));
    if (this.#objects.size === 0) this.#connectors.builtIn = undefined;
  }

  #describe(name: string): LiveTable | undefined {
    const memory = this.#visible.get(folded(name));
    if (!memory) return undefined;
    const columns = memory.columns.map(({ name, type }) => ({ name, type }));
    const primaryKey = memory.key.length > 0 ? { primaryKey: memory.key.map((at) => columns[at]?.name ?? "") } : {};
    return { name: memory.name, columns, estimatedRows: memory.size, ...primaryKey, memory };
  }
}
