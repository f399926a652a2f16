import type { CachedTableListing, CacheListing } from "../protocol/cache.js";
import type { ServerStatus } from "../protocol/status.js";
import type { TriggerListing } from "../protocol/triggers.js";
import type { Dialect, Explanation, TableListing } from "../protocol/types.js";
import { CachedQuery, type CachedQueryOptions } from "./cached-query.js";
import { Connection } from "./connection.js";
import { type ClientEvents, ConnectionManager, type Dial } from "./connection-manager.js";
import { badArgument } from "./errors.js";
import { LiveClient } from "./live/live-client.js";
import { type ParameterValues, wireInputs } from "./parameters/bindings.js";
import { checkName } from "./polling/poll-request.js";
import { createTrigger, listTriggers, type TriggerOptions } from "./polling/triggers.js";
import {
  type Abortable,
  type ClientDefaults,
  checkSeconds,
  type ExecuteOptions,
  type Query,
  type QueryRestriction,
  SqlQuery,
  wireLimits,
  wireQuery,
} from "./query.js";
import { openResultSet, type ResultSet } from "./results/result-set.js";
import type { Row } from "./results/rows.js";
import type { AccessOptions } from "./transport/socket.js";

const CONNECT_SECONDS = 10;

/** The options of {@link TriggerwareClient.connectTcp}. The signal covers the connecting only. */
export interface ConnectOptions extends ClientDefaults, AccessOptions, Abortable {
  /** The seconds to wait for the server to answer; 10 by default. */
  readonly connectTimeout?: number | undefined;
  /**
   * Connect again whenever the connection is lost, until `close()`. Named polled queries attach again, live queries
   * resume with their net change, and prepared and cached queries work on. Calls reject while there is no connection.
   * The first connection is tried once.
   */
  readonly reconnect?: boolean | undefined;
}

/** The options of {@link TriggerwareClient.explain}. */
export interface ExplainOptions extends Abortable {
  /** Also run the query, and report the rows and time of each step. */
  readonly analyze?: boolean | undefined;
  readonly parameters?: ParameterValues | undefined;
  /** In seconds. Unset: the client's `defaultTimeout`. */
  readonly timeout?: number | undefined;
  /** Its `timeout` holds, unless one is given directly. */
  readonly restriction?: QueryRestriction | undefined;
}

/** Makes the client of an embedded engine. The package does not export it. */
export let clientOver: (connection: Connection, defaults: ClientDefaults) => TriggerwareClient;

/** One connection to a server. Calls on it run side by side. It keeps the process alive until it is closed. */
export class TriggerwareClient extends LiveClient implements ClientDefaults, AsyncDisposable {
  /** The rows in a batch. Unset: 10,000, and fewer when rows are wide. */
  defaultFetchSize: number | undefined;
  /** The seconds that each batch, or each poll, may take. Unset: no limit. */
  defaultTimeout: number | undefined;
  /** The connector whose tables win when a plain table name in SQL is ambiguous. */
  defaultSqlSchema: string | undefined;
  /** The same for FOL. */
  defaultFolSchema: string | undefined;
  readonly #manager: ConnectionManager;

  static {
    clientOver = (connection, defaults) => new TriggerwareClient(connection, defaults);
  }

  private constructor(connection: Connection, defaults: ClientDefaults, redial?: Dial) {
    super();
    this.#manager = new ConnectionManager(this, connection, redial);
    this.defaultFetchSize = defaults.defaultFetchSize;
    this.defaultTimeout = defaults.defaultTimeout;
    this.defaultSqlSchema = defaults.defaultSqlSchema;
    this.defaultFolSchema = defaults.defaultFolSchema;
  }

  /**
   * Connects to a server, whose usual port is 5221.
   *
   * @throws {@link ConnectionException} if no Triggerware server answers there, or with the code `unauthorized` if it
   * refuses the token.
   */
  static async connectTcp(host: string, port: number, options: ConnectOptions = {}): Promise<TriggerwareClient> {
    const seconds = checkSeconds("connectTimeout", options.connectTimeout ?? CONNECT_SECONDS);
    const { reconnect = false } = options;
    if (typeof reconnect !== "boolean") throw badArgument("reconnect is true or false");
    const dial = (signal: AbortSignal | undefined) => Connection.open(host, port, seconds, signal, options);
    return new TriggerwareClient(await dial(options.signal), options, reconnect ? dial : undefined);
  }

  /** Whether the client has ended for good: by `close()` or, without `reconnect`, by losing its connection. */
  get isClosed(): boolean {
    return this.#manager.closed.aborted;
  }

  /** Whether there is a connection at present. */
  get isConnected(): boolean {
    return !this.#connection.endedBy;
  }

  /** Calls `listener` on each such event, until {@link off}. What it throws becomes a process warning. */
  on<E extends keyof ClientEvents>(event: E, listener: ClientEvents[E]): this {
    this.#manager.listenersOf(event, listener).add(listener);
    return this;
  }

  /** Removes a listener that {@link on} has added. */
  off<E extends keyof ClientEvents>(event: E, listener: ClientEvents[E]): this {
    this.#manager.listenersOf(event, listener).delete(listener);
    return this;
  }

  /**
   * Runs a query, and resolves once its first batch has arrived. Read the result to its end, or close it.
   *
   * @typeParam T What the caller knows a row to be. It is not checked.
   */
  async executeQuery<T = Row>(query: Query, restriction?: ExecuteOptions): Promise<ResultSet<T>> {
    const limits = wireLimits(this, restriction);
    return openResultSet(
      this.#connection,
      "execute-query",
      { ...wireQuery(this, query), ...limits },
      limits,
      restriction?.signal,
    );
  }

  /**
   * Checks a query, which may have parameters, without reading any rows.
   *
   * @throws {@link InvalidQueryException} if it could not run.
   */
  async validateQuery(query: Query, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("validate", wireQuery(this, query), { signal });
  }

  /** Tells what each source would be asked, what would run in the server, and why. */
  async explain(query: Query, options: ExplainOptions = {}): Promise<Explanation> {
    const { analyze, parameters, signal } = options;
    const text = wireQuery(this, query);
    const { timelimit } = wireLimits(this, options);
    const inputs = await wireInputs(this.#connection, text, parameters, signal);
    return this.#connection.request("explain", { ...text, ...inputs, analyze, timelimit }, { signal });
  }

  /**
   * Makes a source's tables available, to every client of the server. Doing it again with the same settings is harmless.
   *
   * @param jsonData The kind as `type`, and its settings. Leave it out for a connector of the configuration file.
   * @throws {@link ConnectorException} if the settings are bad or the source cannot be reached.
   */
  async activateConnector(name: string, jsonData?: object, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("activate-connector", { name, "json-data": jsonData }, { signal });
  }

  /** Takes a connector's tables away, from every client of the server. */
  async deactivateConnector(name: string, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("deactivate-connector", { name }, { signal });
  }

  /** The names of the active connectors. */
  listActiveConnectors({ signal }: Abortable = {}): Promise<string[]> {
    return this.#connection.request("list-active-connectors", [], { signal });
  }

  /** The tables of every active connector, with their columns, types and required columns. */
  async listTables({ signal }: Abortable = {}): Promise<TableListing[]> {
    return (await this.#connection.request<{ tables: TableListing[] }>("list-tables", {}, { signal })).tables;
  }

  /**
   * Registers a durable trigger without attaching to it. Its deltas go to its webhook or file, or wait for a `PolledQuery`.
   * Doing it again with the same query is harmless, and sets the other options anew.
   *
   * @throws {@link PolledQueryException} if the name has another query, and `replace` is not set.
   */
  createTrigger(trigger: TriggerOptions, { signal }: Abortable = {}): Promise<void> {
    return createTrigger(this, trigger, signal);
  }

  /** The server's durable triggers, by name, each with its last poll, last error, next poll and backlog. */
  listTriggers({ signal }: Abortable = {}): Promise<TriggerListing[]> {
    return listTriggers(this.#connection, signal);
  }

  /** Stops a trigger's polls. Its backlog is still delivered. */
  async pauseTrigger(name: string, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("pause-trigger", { name: checkName(name) }, { signal });
  }

  /** Polls a paused trigger at once, which reports all that changed meanwhile, and then on its schedule. */
  async resumeTrigger(name: string, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("resume-trigger", { name: checkName(name) }, { signal });
  }

  /** Ends a trigger for good, and discards its backlog. */
  async dropTrigger(name: string, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("drop-trigger", { name: checkName(name) }, { signal });
  }

  /**
   * Reports a row that has been inserted into a cached table. Call it after the commit, with the row as the database
   * stored it. Once it resolves, every result over the table has followed.
   *
   * @throws {@link IngestionException} if the row does not fit the table.
   * @throws {@link SchemaException} if the table is not cached.
   */
  async onInsert(table: string, row: object, options?: Abortable): Promise<void> {
    await this.applyChanges([{ table, op: "insert", row }], options);
  }

  /** The same for an update. Columns that `row` leaves out keep their values. Give `old` if the primary key changed. */
  async onUpdate(table: string, row: object, old?: object, options?: Abortable): Promise<void> {
    await this.applyChanges([{ table, op: "update", row, old }], options);
  }

  /** The same for a deletion. `key` is the value of the primary key, a list of its values, or an object that has them. */
  async onDelete(table: string, key: string | number | bigint | object, options?: Abortable): Promise<void> {
    await this.applyChanges([{ table, op: "delete", row: typeof key === "object" ? key : [key] }], options);
  }

  /** A query over cached tables whose answer the server keeps current. Read it with `query()`. */
  fromSql<T = Row>(sql: string, dialect?: Dialect | CachedQueryOptions): CachedQuery<T> {
    const options = typeof dialect === "string" ? { dialect } : (dialect ?? {});
    return new CachedQuery(this, wireQuery(this, new SqlQuery(sql, options)), options.parameters);
  }

  /** The database tables that are in the server's memory. The least recently used comes first. */
  async listCachedTables({ signal }: Abortable = {}): Promise<CachedTableListing[]> {
    return [...(await this.#connection.request<CacheListing>("list-cached-tables", {}, { signal })).tables];
  }

  /** An estimate of the bytes that the cached tables take. */
  async cacheMemory({ signal }: Abortable = {}): Promise<number> {
    return (await this.#connection.request<CacheListing>("list-cached-tables", {}, { signal })).memoryBytes;
  }

  /** Reads cached tables again, for writes that nobody reported: one table, those of one connector, or all. */
  async refreshCache(name?: string, { signal }: Abortable = {}): Promise<void> {
    await this.#connection.request("refresh-cache", { name }, { signal });
  }

  /** The server's health and figures: its scheduler, polls, backlog, connectors and live engine. */
  serverStatus({ signal }: Abortable = {}): Promise<ServerStatus> {
    return this.#connection.request("server-status", {}, { signal });
  }

  /** Ends the connection, and with it this client's results, prepared and polled queries. Pending calls reject. */
  close(): Promise<void> {
    return this.#manager.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  get #connection(): Connection {
    return this.#manager.connection;
  }
}
