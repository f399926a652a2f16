import type { RecordBatch, Table } from "apache-arrow";
import type { DecodeOptions } from "../../protocol/records/decode.js";
import type { RecordType } from "../../protocol/records/record.js";
import type { SignatureElement } from "../../protocol/types.js";
import type { Connection } from "../connection.js";
import { badArgument } from "../errors.js";
import { DEFAULT_BATCH_ROWS, type WireLimits } from "../query.js";
import { type FirstBatch, RowStream } from "./row-stream.js";
import { objectMaker, type Row, type RowObject, recordMaker, type Value } from "./rows.js";

/** Sends a request whose reply is the first batch of a result. */
export async function openResultSet<T>(
  on: Connection,
  method: string,
  params: object,
  limits: WireLimits,
  signal?: AbortSignal,
) {
  const first = await on.request<FirstBatch>(method, params, { signal, closeWith: "close-resultset" });
  return new ResultSet<T>(new RowStream(on, first, limits, signal));
}

/**
 * The rows of one run of a query, fetched in batches as they are read. Each row is handed out once, also when loops
 * and `pull`s overlap. A failure is thrown by the read that meets it and by every later one: it never looks like the
 * end.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export class ResultSet<T = Row> implements AsyncIterable<T>, AsyncDisposable {
  readonly #stream: RowStream;
  readonly #mapRow: (row: Row) => unknown;

  /** Result sets come from `executeQuery` and `PreparedQuery.execute`. */
  constructor(stream: RowStream, mapRow: (row: Row) => unknown = (row) => row) {
    this.#stream = stream;
    this.#mapRow = mapRow;
  }

  /** Each column's name, in upper case, and its type. */
  get signature(): readonly SignatureElement[] {
    return this.#stream.heading.signature;
  }

  /** The column names as the query or the table spells them. */
  get columns(): readonly string[] {
    return this.#stream.heading.columns;
  }

  /** Whether every row has been read. */
  get exhausted(): boolean {
    return this.#stream.exhausted;
  }

  /** The next `count` rows. Fewer come only at the end of the result. */
  async pull(count: number): Promise<T[]> {
    if (!(Number.isInteger(count) || count === Number.POSITIVE_INFINITY) || count < 0) {
      throw badArgument(`pull takes a whole number of rows, not ${count}`);
    }
    return (await this.#stream.take(count)).map((row) => this.#mapped(row));
  }

  /** The next row, or undefined at the end. */
  async pullOne(): Promise<T | undefined> {
    return (await this.pull(1))[0];
  }

  /** The number of rows in the whole result. Those that are left are fetched into memory, and can still be read. */
  rowCount(): Promise<number> {
    return this.#stream.count();
  }

  /** The rows that are left, as a list of values for each column. The keys are those of {@link objects}. */
  async toColumns(): Promise<Record<string, Value[]>> {
    const rows = await this.#stream.take(Number.POSITIVE_INFINITY);
    const lists = this.columns.map((_, at) => rows.map((row) => row[at]));
    return objectMaker(this.columns)(lists) as Record<string, Value[]>;
  }

  /** The rows that are left, as an Arrow table. Lists, structs, JSON and intervals become text. */
  async toArrow(): Promise<Table> {
    const [{ batchMaker }, arrow] = await Promise.all([import("./arrow-output.js"), import("apache-arrow")]);
    const batches: RecordBatch[] = [];
    for await (const batch of this.arrowBatches()) batches.push(batch);
    return new arrow.Table(batches.length > 0 ? batches : [batchMaker(this.#stream.heading)([])]);
  }

  /** The same as record batches of `size` rows, in bounded memory. Leaving the loop early closes the result. */
  async *arrowBatches(size = DEFAULT_BATCH_ROWS): AsyncGenerator<RecordBatch, void, undefined> {
    if (!Number.isInteger(size) || size < 1) throw badArgument(`a batch has a whole number of rows, not ${size}`);
    try {
      const toBatch = (await import("./arrow-output.js")).batchMaker(this.#stream.heading);
      for (let rows = await this.#stream.take(size); rows.length > 0; rows = await this.#stream.take(size)) {
        yield toBatch(rows);
      }
    } finally {
      await this.close();
    }
  }

  /** Prints the next `count` rows as a table, with `console.log`. They can still be read. */
  async show(count = 20): Promise<void> {
    if (Math.floor(count) !== count || count < 0) throw badArgument(`show takes a whole number of rows, not ${count}`);
    const [rows, { Table }] = await Promise.all([this.#stream.peek(count + 1), import("./table.js")]);
    const { header, lines } = new Table(this.#stream.heading).layOut(rows.slice(0, count));
    const counted = `${lines.length} row${lines.length === 1 ? "" : "s"}`;
    console.log([...header, ...lines, rows.length > count ? `(${counted}, and more)` : `(${counted})`].join("\n"));
  }

  /** All the rows that are left, in memory at once. */
  toArray(): Promise<T[]> {
    return this.pull(Number.POSITIVE_INFINITY);
  }

  /**
   * This same result with each row as a plain object, keyed by {@link columns}. A repeated name gets `_1`, `_2` and so
   * on. Reading or closing either one does so for both.
   */
  objects<O = RowObject>(): ResultSet<O> {
    return new ResultSet<O>(this.#stream, objectMaker(this.columns));
  }

  /**
   * This same result with each row as a checked record. Reading or closing either one does so for both.
   *
   * @throws {@link TriggerwareClientException} naming the column, if one is missing or of the wrong type. A value that
   * does not fit its field fails the read that meets it, and ends the result.
   */
  records<R>(record: RecordType<R>, options?: DecodeOptions): ResultSet<R> {
    return new ResultSet<R>(this.#stream, recordMaker(record, this.#stream.heading, options));
  }

  /** Stops the query and frees it on the server. Reading the rows that were left then throws. Never rejects. */
  close(): Promise<void> {
    return this.#stream.close();
  }

  /** Yields the rows that are left. Leaving the loop early closes the result. */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    const iterator: AsyncIterableIterator<T> = {
      next: async () => {
        const row = this.#stream.takeReady() ?? (await this.#stream.take(1))[0];
        return row ? { done: false, value: this.#mapped(row) } : { done: true, value: undefined };
      },
      return: async () => {
        await this.close();
        return { done: true, value: undefined };
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #mapped(row: Row): T {
    try {
      return this.#mapRow(row) as T;
    } catch (error) {
      // The row has been taken, so reading on would skip it.
      void this.#stream.stop(error);
      throw error;
    }
  }
}
