import type { BoundStatement, Cursor, ResultColumn } from "../engine/statement.js";
import { columnListing, type MemoryTable } from "../live/tables/table.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { QueryListing } from "../protocol/live.js";
import type { QueryText } from "../protocol/types.js";

export interface RunningQuery {
  readonly kind: QueryListing["kind"];
  readonly query: QueryText;
  readonly columns: readonly ResultColumn[];
  readonly incremental?: boolean;
  /** The tables that the query follows, for the topology. */
  readonly inputs?: readonly MemoryTable[];
  /** Stops the query, and notifies its client. */
  cancel(reason: RpcError): void;
}

/** The queries of all clients. */
export class RunningQueries {
  readonly #queries = new Map<number, RunningQuery & { readonly started: Date }>();
  #lastId = 0;

  /** Lists a query until `remove`, or until it is cancelled. */
  add(query: RunningQuery): { id: number; remove(): void } {
    const id = ++this.#lastId;
    this.#queries.set(id, { ...query, started: new Date() });
    return { id, remove: () => void this.#queries.delete(id) };
  }

  /** Opens a result that is listed until it ends. */
  open(bound: Pick<BoundStatement, "columns" | "open">, query: QueryText): Cursor {
    const cursor = bound.open();
    let cancelled: RpcError | undefined;
    const cancel = (reason: RpcError) => {
      cancelled = reason;
      void cursor.close();
    };
    const { remove } = this.add({ kind: "query", query, columns: bound.columns, cancel });
    return {
      get heldBytes() {
        return cursor.heldBytes;
      },
      async next(limit, signal, options) {
        try {
          const batch = await cursor.next(limit, signal, options);
          if (batch.exhausted) remove();
          return batch;
        } catch (error) {
          remove();
          throw cancelled ?? error;
        }
      },
      close() {
        remove();
        return cursor.close();
      },
    };
  }

  /** Lists a query until its whole result has come. */
  async during<T>(result: Promise<T>, listing: Pick<RunningQuery, "query" | "columns" | "cancel">): Promise<T> {
    const { remove } = this.add({ kind: "query", ...listing });
    try {
      return await result;
    } finally {
      remove();
    }
  }

  cancel(id: number): void {
    const query = this.#queries.get(id);
    if (!query) throw new RpcError(ErrorCode.unknownHandle, `no query with the id ${id} is running`);
    this.#queries.delete(id);
    query.cancel(new RpcError(ErrorCode.cancelled, "the query was cancelled with cancel-query"));
  }

  entries(): Iterable<readonly [number, RunningQuery]> {
    return this.#queries;
  }

  list(): QueryListing[] {
    return Array.from(this.#queries, ([id, { kind, query, columns, started, incremental }]) => ({
      id,
      kind,
      query: query.query,
      language: query.language,
      columns: columns.map(({ name, sqlType }) => columnListing({ name, type: sqlType })),
      started: started.toISOString(),
      incremental,
    }));
  }
}
