import type { SourceListing, StreamListing } from "../../protocol/live.js";
import type { ColumnListing } from "../../protocol/types.js";
import { SchemaException } from "../errors.js";
import { type Abortable, type ClientDefaults, type ExecuteOptions, SqlQuery } from "../query.js";
import type { ResultSet } from "../results/result-set.js";
import type { Row } from "../results/rows.js";
import { type ChangeCallback, type LiveHandle, subscribe } from "./live-handle.js";
import type { LiveQuery, SubscribeOptions } from "./live-query.js";

/** What a view needs of its client. */
interface ViewClient extends ClientDefaults {
  executeQuery<T>(query: SqlQuery, options?: ExecuteOptions): Promise<ResultSet<T>>;
  listStreams(options?: Abortable): Promise<StreamListing[]>;
  listSources(options?: Abortable): Promise<SourceListing[]>;
}

export function allRowsOf(name: string): SqlQuery {
  return new SqlQuery(`SELECT * FROM live."${String(name).replaceAll('"', '""')}"`);
}

/**
 * A stream or a source, by its name. It holds nothing on the server, and needs no closing.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export class View<T = Row> {
  readonly name: string;
  readonly #client: ViewClient;

  /** Views come from `client.view`. */
  constructor(client: ViewClient, name: string) {
    this.#client = client;
    this.name = name;
  }

  /** Its rows as they are now. */
  query(options?: ExecuteOptions): Promise<ResultSet<T>> {
    return this.#client.executeQuery(allRowsOf(this.name), options);
  }

  /** Follows it, as the client's `subscribe` follows a query. */
  subscribe(options?: SubscribeOptions): Promise<LiveQuery<T>>;
  subscribe(callback: ChangeCallback<T>, options?: SubscribeOptions): Promise<LiveHandle>;
  subscribe(first?: ChangeCallback<T> | SubscribeOptions, options?: SubscribeOptions) {
    return subscribe(this.#client, allRowsOf(this.name), first, options);
  }

  /** @throws {@link SchemaException} if there is no such stream or source. */
  async schema(options?: Abortable): Promise<readonly ColumnListing[]> {
    const lists = await Promise.all([this.#client.listStreams(options), this.#client.listSources(options)]);
    const found = lists.flat().find(({ name }) => name.toLowerCase() === String(this.name).toLowerCase());
    if (found) return found.columns;
    throw new SchemaException(`there is no stream or source named "${this.name}"`, { data: { table: this.name } });
  }
}
