import type { QueryText, SignatureElement } from "../protocol/types.js";
import type { TriggerwareClient } from "./client.js";
import type { Connection } from "./connection.js";
import { connectionOf } from "./connection-manager.js";
import { PreparedQueryException } from "./errors.js";
import { Bindings, type Prepared, prepare } from "./parameters/bindings.js";
import type { InputSignatureElement, ParameterValue } from "./parameters/values.js";
import { type Abortable, type ExecuteOptions, type Query, type Restricted, wireLimits, wireQuery } from "./query.js";
import { openResultSet, type ResultSet } from "./results/result-set.js";
import type { Row } from "./results/rows.js";

/** What a query and its clones have in common. The last of them to close frees the handle. */
interface Shared {
  readonly query: QueryText;
  /** Where `prepared.handle` is valid. */
  connection: Connection;
  prepared: Prepared;
  refCount: number;
}

/**
 * A query that is planned once and run many times. Its parameters are named (`:name`) or positional (`?`, `?1`),
 * never both. In FOL they are the free variables.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export class PreparedQuery<T = Row> implements AsyncDisposable {
  readonly #client: TriggerwareClient;
  readonly #query: Query;
  readonly #restriction: Restricted | undefined;
  #registering: Promise<this> | undefined;
  #state: { readonly shared: Shared; readonly bindings: Bindings } | undefined;
  #closed = false;

  /** @param restriction The default for each `execute`. */
  constructor(client: TriggerwareClient, query: Query, restriction?: Restricted) {
    this.#client = client;
    connectionOf(client);
    this.#query = query;
    this.#restriction = restriction;
  }

  /** Each result column's name, in upper case, and its type. */
  get signature(): readonly SignatureElement[] {
    return this.#registered().shared.prepared.signature;
  }

  /** The result's column names as the query or the table spells them. */
  get columns(): readonly string[] {
    return this.#registered().shared.prepared.columns;
  }

  /** The parameters, with the types that the query implies. */
  get inputSignature(): readonly InputSignatureElement[] {
    return this.#registered().shared.prepared.inputSignature;
  }

  /** Has the server check and plan the query. Calling it again does nothing more, unless it failed. */
  async register(options: Abortable = {}): Promise<this> {
    this.#throwIfClosed();
    if (this.#state) return this;
    this.#registering ??= this.#register(options.signal).finally(() => {
      this.#registering = undefined;
    });
    return this.#registering;
  }

  /**
   * Sets a parameter for every later `execute`.
   *
   * @param position A name, with or without its colon, or a position counted from 1.
   * @throws {@link PreparedQueryException} if there is no such parameter, or the value is not of its type.
   */
  setParameter(position: number | string, value: ParameterValue): this {
    this.#registered().bindings.set(position, value);
    return this;
  }

  /** The value that a parameter was set to; undefined if it has none yet. */
  getParameter(position: number | string): ParameterValue | undefined {
    return this.#registered().bindings.get(position);
  }

  /** A registered copy with its own bindings, which start as these. Closing either leaves the other working. */
  clone(): PreparedQuery<T> {
    const { shared, bindings } = this.#registered();
    const copy = new PreparedQuery<T>(this.#client, this.#query, this.#restriction);
    copy.#state = { shared, bindings: new Bindings(shared.prepared, bindings) };
    shared.refCount++;
    return copy;
  }

  /** Runs the query with the parameters as they are at this call. Runs may overlap. */
  async execute(restriction?: ExecuteOptions): Promise<ResultSet<T>> {
    const { shared, bindings } = this.#registered();
    const { inputs, "parameter-types": types } = bindings.toWire();
    const limits = wireLimits(this.#client, restriction, this.#restriction);
    const signal = restriction?.signal;
    if (shared.connection !== connectionOf(this.#client)) await this.#prepareAgain(shared, signal);
    const { connection } = shared;
    // The server would take a Date, bytes or NaN for text where the query gives no type, so this run declares them.
    const typed = types && (await prepare(connection, { ...shared.query, "parameter-types": types }, signal));
    const prepared = typed ?? shared.prepared;
    try {
      const params = [prepared.handle, inputs, limits.limit, limits.timelimit ?? null];
      return await openResultSet(connection, "create-resultset", params, limits, signal);
    } finally {
      if (typed) void connection.release("release-query", typed.handle);
    }
  }

  /** Frees the query on the server, once its clones are closed too. Its open results stay readable. Never rejects. */
  async close(): Promise<void> {
    const shared = this.#state?.shared;
    this.#closed = true;
    this.#state = undefined;
    if (shared && --shared.refCount === 0) await shared.connection.release("release-query", shared.prepared.handle);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #register(signal: AbortSignal | undefined): Promise<this> {
    const query = wireQuery(this.#client, this.#query);
    const connection = connectionOf(this.#client);
    const prepared = await prepare(connection, query, signal);
    if (this.#closed) await connection.release("release-query", prepared.handle);
    this.#throwIfClosed();
    this.#state = { shared: { query, connection, prepared, refCount: 1 }, bindings: new Bindings(prepared) };
    return this;
  }

  /** The client has reconnected, and the server has forgotten the old connection's handles. */
  async #prepareAgain(shared: Shared, signal: AbortSignal | undefined): Promise<void> {
    const connection = connectionOf(this.#client);
    const prepared = await prepare(connection, shared.query, signal);
    // Another run may have been faster, or the query closed meanwhile.
    if (shared.connection === connection || shared.refCount === 0)
      await connection.release("release-query", prepared.handle);
    else Object.assign(shared, { connection, prepared });
  }

  #throwIfClosed(): void {
    if (this.#closed) throw new PreparedQueryException("the prepared query is closed");
  }

  #registered(): { readonly shared: Shared; readonly bindings: Bindings } {
    this.#throwIfClosed();
    if (!this.#state) throw new PreparedQueryException("the prepared query is not registered: await register() first");
    return this.#state;
  }
}
