import type { QueryText } from "../protocol/types.js";
import { NEVER, untilAborted } from "../util/abort.js";
import type { Connection } from "./connection.js";
import { connectionOf } from "./connection-manager.js";
import { ErrorCode, TriggerwareClientException } from "./errors.js";
import { type ParameterValues, wireInputs } from "./parameters/bindings.js";
import { type ClientDefaults, type ExecuteOptions, type SqlQueryOptions, wireLimits } from "./query.js";
import { openResultSet, type ResultSet } from "./results/result-set.js";
import type { Row } from "./results/rows.js";

/** The options of `fromSql`. */
export interface CachedQueryOptions extends SqlQueryOptions {
  readonly parameters?: ParameterValues | undefined;
}

/**
 * A query over cached tables whose answer the server keeps current, from `fromSql`. Nothing happens before the first
 * `query()`.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export class CachedQuery<T = Row> implements AsyncDisposable {
  readonly #client: ClientDefaults;
  readonly #query: QueryText;
  readonly #parameters: ParameterValues | undefined;
  #created: Readonly<{ connection: Connection; handle: Promise<number> }> | undefined;
  #closed = false;

  /** Cached queries come from `fromSql`. */
  constructor(client: ClientDefaults, query: QueryText, parameters: ParameterValues | undefined) {
    this.#client = client;
    this.#query = query;
    this.#parameters = parameters;
  }

  /**
   * The answer after every write that was reported before this call. The first call loads the tables, and later ones
   * read nothing from the database, unless a table has been evicted.
   *
   * @throws {@link InvalidQueryException} if the query is invalid, or reads a table that is not cached.
   */
  async query(restriction?: ExecuteOptions): Promise<ResultSet<T>> {
    if (this.#closed)
      throw new TriggerwareClientException("the cached query is closed", { code: ErrorCode.unknownHandle });
    const limits = wireLimits(this.#client, restriction);
    const signal = restriction?.signal;
    const connection = connectionOf(this.#client);
    const handle = await untilAborted(this.#handleOn(connection), signal ?? NEVER);
    return openResultSet(connection, "read-cached-query", { handle, ...limits }, limits, signal);
  }

  /** Frees the answer on the server. Its tables stay cached. Never rejects. */
  async close(): Promise<void> {
    const created = this.#created;
    this.#closed = true;
    this.#created = undefined;
    await created?.handle.then(
      (handle) => created.connection.release("close-cached-query", handle),
      () => {},
    );
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #handleOn(connection: Connection): Promise<number> {
    if (this.#created?.connection === connection) return this.#created.handle;
    const create = async () => {
      const inputs = await wireInputs(connection, this.#query, this.#parameters, undefined);
      const reply = await connection.request<{ handle: number }>("create-cached-query", { ...this.#query, ...inputs });
      return reply.handle;
    };
    const created = { connection, handle: create() };
    this.#created = created;
    // The next call tries again: the connector may be active by then.
    created.handle.catch(() => {
      if (this.#created === created) this.#created = undefined;
    });
    return created.handle;
  }
}
