import { Readable } from "node:stream";
import type pg from "pg";
import type { TextRow } from "./pipeline.js";

const BUFFER_BYTES = 1 << 17;

/** The bytes of a `COPY ... TO STDOUT`. PostgreSQL sends each row as a message, and this joins them into chunks. */
export class CopyOut extends Readable implements pg.Submittable {
  /** The rows of the statements that follow the COPY in the text. They are all there once the stream has ended. */
  readonly laterRows: TextRow[] = [];
  readonly #text: string;
  /** Paused for backpressure, as long as the statement runs. */
  #socket: pg.Connection["stream"] | undefined;
  /** The rows from `#start` to `#end` have yet to be pushed. */
  #buffer = Buffer.alloc(0);
  #start = 0;
  #end = 0;

  constructor(text: string) {
    super({ highWaterMark: BUFFER_BYTES });
    this.#text = text;
  }

  submit(connection: pg.Connection): void {
    this.#socket = connection.stream;
    connection.query(this.#text);
  }

  /** `chunk` is a view of a buffer that `pg` reuses, so it is copied at once. */
  handleCopyData({ chunk }: Readonly<{ chunk: Buffer }>): void {
    if (this.#end + chunk.length > this.#buffer.length) {
      this.#flush();
      this.#buffer = Buffer.allocUnsafe(Math.max(chunk.length, Math.min(8 * this.#buffer.length, BUFFER_BYTES)));
      this.#start = this.#end = 0;
    }
    // After the other rows that came in the same read of the socket.
    if (this.#end === this.#start) process.nextTick(this.#flush);
    this.#buffer.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  handleRowDescription(): void {}

  handleDataRow({ fields }: Readonly<{ fields: TextRow }>): void {
    this.laterRows.push(fields);
  }

  handleCommandComplete(): void {}

  /** The rows are complete only once the statement has succeeded. */
  handleReadyForQuery(): void {
    this.#releaseSocket();
    this.#flush();
    this.push(null);
  }

  handleError(error: Error): void {
    this.destroy(error);
  }

  override _read(): void {
    this.#socket?.resume();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#releaseSocket();
    done(error);
  }

  #releaseSocket(): void {
    this.#socket?.resume();
    this.#socket = undefined;
  }

  readonly #flush = (): void => {
    const rows = this.#buffer.subarray(this.#start, this.#end);
    this.#start = this.#end;
    if (rows.length > 0 && !this.destroyed && !this.push(rows)) this.#socket?.pause();
  };
}
