import type {
  ExecuteResult,
  PipelineMetrics,
  PipelineStatus,
  QueryListing,
  SinkListing,
  SourceListing,
  StreamListing,
  Topology,
} from "../../protocol/live.js";
import { connectionOf } from "../connection-manager.js";
import { type DataOptions, type InsertData, payloadOf } from "../ingest/payload.js";
import { type CreateTableOptions, checkOptions, sourceRequest, type TableSchema } from "../ingest/table-schema.js";
import { Writer, type WriterOptions } from "../ingest/writer.js";
import { changesText, describeSource, insert, type TableChange, write } from "../ingest/writes.js";
import type { Abortable, ClientDefaults, ExecuteOptions, Query } from "../query.js";
import type { ResultSet } from "../results/result-set.js";
import type { Row } from "../results/rows.js";
import { type ChangeCallback, type LiveHandle, subscribe } from "./live-handle.js";
import type { LiveQuery, SubscribeOptions } from "./live-query.js";
import { allRowsOf, View } from "./view.js";

/** The options of `insert`. An aborted call may still have taken effect, but never in part. */
export interface InsertOptions extends DataOptions, Abortable {}

/** No query is a single word. */
const NAME = /^[\p{L}_][\p{L}\p{N}_]*$/u;

/** A client's methods for sources, streams, sinks and live queries. Its writes take effect in the order of the calls. */
export abstract class LiveClient implements ClientDefaults {
  abstract defaultSqlSchema: string | undefined;

  abstract executeQuery<T = Row>(query: Query, restriction?: ExecuteOptions): Promise<ResultSet<T>>;

  /**
   * Runs one `CREATE SOURCE`, `CREATE STREAM`, `CREATE SINK`, `INSERT` or `DROP`.
   *
   * @throws {@link SchemaException} if a name is taken or unknown, or something depends on what is dropped.
   */
  async execute(sql: string, { signal }: Abortable = {}): Promise<ExecuteResult> {
    return write(connectionOf(this), "execute", () => ({ sql }), signal);
  }

  /**
   * Creates a source: a table that takes pushed rows.
   *
   * @throws {@link SchemaException} if the name is taken, or the definition is bad.
   */
  async createTable(name: string, schema: TableSchema, options: CreateTableOptions = {}): Promise<void> {
    await write(connectionOf(this), "create-source", () => sourceRequest(name, schema, options), options?.signal);
  }

  /**
   * Adds rows to a source, in one transaction of any size, and gives their number.
   *
   * @throws {@link IngestionException} naming the row and the column, if one does not fit. None is added then.
   */
  async insert(table: string, data: InsertData, options: InsertOptions = {}): Promise<number> {
    checkOptions(options, ["format", "record", "signal"]);
    return insert(connectionOf(this), table, payloadOf(table, data, options), options.signal);
  }

  /** Makes changes to sources and cached tables, in order and in one transaction, and gives their number. */
  async applyChanges(changes: Iterable<TableChange>, { signal }: Abortable = {}): Promise<number> {
    const params = changesText(changes);
    return write(connectionOf(this), "apply-changes", () => params, signal);
  }

  /** A writer that batches the rows for a source, and waits when the server is behind. Close it. */
  async writer(source: string, options: WriterOptions = {}): Promise<Writer> {
    checkOptions(options, ["batchSize", "format", "record", "signal"]);
    return new Writer(this, await describeSource(connectionOf(this), source, options.signal), options);
  }

  /**
   * Follows a query, or the stream or source of that name. Once it resolves, every later write is reported.
   *
   * @typeParam T What the caller knows a row to be. It is not checked.
   */
  subscribe<T = Row>(query: Query, options?: SubscribeOptions): Promise<LiveQuery<T>>;
  /** The same, with each change given to `callback`. */
  subscribe<T = Row>(query: Query, callback: ChangeCallback<T>, options?: SubscribeOptions): Promise<LiveHandle>;
  subscribe<T>(query: Query, second?: ChangeCallback<T> | SubscribeOptions, options?: SubscribeOptions) {
    return subscribe(this, typeof query === "string" && NAME.test(query) ? allRowsOf(query) : query, second, options);
  }

  /** The stream or source of that name, to query, follow or describe. */
  view<T = Row>(name: string): View<T> {
    return new View(this, name);
  }

  /** The sources, with their columns, keys, watermarks and SQL. */
  async listSources(options?: Abortable): Promise<SourceListing[]> {
    return (await this.#request<{ sources: SourceListing[] }>("list-sources", options)).sources;
  }

  /** The streams, with their columns, inputs and SQL. */
  async listStreams(options?: Abortable): Promise<StreamListing[]> {
    return (await this.#request<{ streams: StreamListing[] }>("list-streams", options)).streams;
  }

  /** The sinks, with their targets and how far they have got. */
  async listSinks(options?: Abortable): Promise<SinkListing[]> {
    return (await this.#request<{ sinks: SinkListing[] }>("list-sinks", options)).sinks;
  }

  /** The queries that are running, for every client of the server. */
  async listQueries(options?: Abortable): Promise<QueryListing[]> {
    return (await this.#request<{ queries: QueryListing[] }>("list-queries", options)).queries;
  }

  /** Ends a query of {@link listQueries}. Its owner gets an error with the code `cancelled`. */
  async cancelQuery(id: number, { signal }: Abortable = {}): Promise<void> {
    await connectionOf(this).request("cancel-query", { id }, { signal });
  }

  /** The pipeline's state, whether it is durable, and its last checkpoint. */
  pipelineStatus(options?: Abortable): Promise<PipelineStatus> {
    return this.#request("pipeline-status", options);
  }

  /** Undoes {@link shutdown}. The pipeline runs from the server's start, and this is harmless then. */
  async start({ signal }: Abortable = {}): Promise<PipelineStatus> {
    return write(connectionOf(this), "start-pipeline", () => ({}), signal);
  }

  /** Stops the pipeline, not the server: accepted writes finish, sinks stop, and sources refuse writes until `start()`. */
  async shutdown({ signal }: Abortable = {}): Promise<PipelineStatus> {
    return write(connectionOf(this), "shutdown-pipeline", () => ({}), signal);
  }

  /** What has been counted for the whole pipeline, and for each source and stream. */
  metrics(options?: Abortable): Promise<PipelineMetrics> {
    return this.#request("pipeline-metrics", options);
  }

  /** What reads what, as nodes and edges. */
  topology(options?: Abortable): Promise<Topology> {
    return this.#request("pipeline-topology", options);
  }

  /**
   * Saves the sources and streams, so that a restart replays only later writes, and gives the checkpoint's id.
   *
   * @throws {@link CheckpointException} if there is no data directory, or it cannot be written.
   */
  async checkpoint({ signal }: Abortable = {}): Promise<number> {
    return (await write<{ id: number }>(connectionOf(this), "checkpoint", () => ({}), signal)).id;
  }

  async #request<T>(method: string, { signal }: Abortable = {}): Promise<T> {
    return connectionOf(this).request(method, {}, { signal });
  }
}
