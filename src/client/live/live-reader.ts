import { isDeepStrictEqual } from "node:util";
import type { QueryText } from "../../protocol/types.js";
import { NEVER, onAbort } from "../../util/abort.js";
import type { Connection } from "../connection.js";
import type { ConnectionManager } from "../connection-manager.js";
import { Attachment } from "../deltas/attachment.js";
import { type Delta, RowBag } from "../deltas/delta.js";
import { DeltaQueue, type End, type Outcome } from "../deltas/delta-queue.js";
import { ConnectionException, ErrorCode, SchemaException } from "../errors.js";
import type { WireInputs } from "../parameters/bindings.js";
import type { Heading } from "../results/rows.js";

/** The reply to `create-live-query`. */
interface Created extends Heading {
  readonly windowed?: boolean;
  readonly handle: number;
  readonly id: number;
  readonly incremental: boolean;
}

type Request = QueryText & WireInputs & { readonly schedule: unknown };

const WINDOWS_CLOSE = "a live query whose windows close cannot resume; follow a stream that has this query instead";

/**
 * Fills a live query's queue, over one attachment after another. With `reconnect` it keeps the sum of the deltas that it
 * has queued. After a lost connection it creates the query again, and queues the difference from the new initial rows.
 */
export class LiveReader {
  readonly queue: DeltaQueue;
  readonly #manager: ConnectionManager;
  readonly #request: Request;
  readonly #reportsInitial: boolean;
  readonly #closing = new AbortController();
  #attachment: Attachment<Created> | undefined;
  /** The result after every queued delta. Undefined if the query will not resume. */
  #result: RowBag | undefined;
  #stopListening = () => {};
  /** From the latest attachment. Set once `open` has resolved. */
  reply!: Created;

  constructor(manager: ConnectionManager, request: Request, options: { initial: boolean; bufferSize: number }) {
    this.queue = new DeltaQueue(options.bufferSize, options.bufferSize);
    this.#manager = manager;
    this.#request = request;
    this.#reportsInitial = options.initial;
  }

  /** Resolves once any initial rows have arrived. */
  async open(signal = NEVER): Promise<void> {
    const { connection, reconnects, closed } = this.#manager;
    await this.#attach(connection, reconnects || this.#reportsInitial, signal, (reply, initial) => {
      if (initial && reconnects && !closesWindows(reply, this.#request)) this.#result = new RowBag().apply(initial);
      if (initial && this.#reportsInitial) this.#push(initial);
    });
    // While there is no connection, no attachment is there to report that the client has closed.
    if (this.#result && !this.#closing.signal.aborted) this.#stopListening = onAbort(closed, () => this.#end({}));
  }

  /** Discards what has not been read. Never rejects. */
  async close(end: End = {}): Promise<void> {
    this.#end(end, true);
    await this.#attachment?.release();
  }

  /**
   * Creates the query on `connection`. Its events are held back until its initial rows are whole and `onStart` has taken
   * them, so an attempt that fails leaves no trace.
   */
  async #attach(
    connection: Connection,
    withRows: boolean,
    signal: AbortSignal,
    onStart: (reply: Created, initial: Delta | undefined) => void,
  ): Promise<void> {
    let held: DeltaQueue | undefined = new DeltaQueue(Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY);
    const attachment = new Attachment<Created>(connection, "live", {
      onOutcome: (outcome) => (held ? held.push(outcome) : this.#receive(outcome)),
      onEnd: (end) => (held ? held.close(end, false) : this.#onDetached(end)),
    });
    await attachment.open({ ...this.#request, "report-initial": withRows ? "with delta" : "none" }, signal);
    try {
      if (withRows) await held.wait(signal);
      signal.throwIfAborted();
      // Without the initial rows there would be nothing to resume from.
      if (withRows && held.end && this.#manager.reconnects) throw held.end.error ?? connection.endedBy;
      const initial = withRows ? held.shift() : undefined;
      if (initial instanceof Error) throw initial;
      onStart(attachment.reply, initial);
    } catch (error) {
      await attachment.release();
      throw error;
    }
    this.#attachment = attachment;
    this.reply = attachment.reply;
    for (let outcome = held.shift(); outcome; outcome = held.shift()) this.#receive(outcome);
    if (held.end) this.#onDetached(held.end);
    held = undefined;
  }

  #receive(outcome: Outcome): void {
    if (!(outcome instanceof Error)) this.#result?.apply(outcome);
    this.#push(outcome);
  }

  #push(outcome: Outcome): void {
    this.queue.push(outcome);
    // At the head of the queue, large initial rows do not count against its limits.
    this.queue.peek();
  }

  #onDetached(end: End): void {
    const { error } = end;
    if (!(error instanceof ConnectionException) || !this.#manager.reconnects) this.#end(end);
    else if (this.#result) this.#resume().catch((reason: unknown) => this.#end({ error: reason }));
    else this.#end({ error: new ConnectionException(`${error.message}; ${WINDOWS_CLOSE}`, { cause: error }) });
  }

  async #resume(): Promise<void> {
    const giveUp = (error: Error): never => {
      this.#end({ error });
      throw error;
    };
    const onStart = (reply: Created, initial: Delta | undefined) => {
      const [before, now] = [columnsOf(this.reply), columnsOf(reply)];
      if (!isDeepStrictEqual(before, now)) {
        const problem = `its columns were (${before.join(", ")}), and are now (${now.join(", ")})`;
        giveUp(new SchemaException(`the live query cannot resume: ${problem}`));
      }
      // Its source may have been created again, with a watermark.
      if (closesWindows(reply, this.#request)) giveUp(new SchemaException(WINDOWS_CLOSE));
      if (!initial) return;
      const net = this.#result?.apply(initial, -1).toDelta(initial.timestamp, -1);
      this.#result = new RowBag().apply(initial);
      if (net) this.#push(net);
    };
    const attempt = (connection: Connection, signal: AbortSignal) => this.#attach(connection, true, signal, onStart);
    // The client's events tell of the connection. Here it would end a loop that has no `onError`.
    const isOutage = (error: Error) => error instanceof ConnectionException && error.code === ErrorCode.connection;
    await this.#manager.retry(attempt, (error) => isOutage(error) || this.#push(error), this.#closing.signal);
  }

  #end(end: End, discard = false): void {
    this.queue.close(end, discard);
    this.#attachment?.stop();
    this.#result = undefined;
    this.#stopListening();
    this.#closing.abort();
  }
}

const columnsOf = ({ columns, signature }: Heading) => columns.map((name, at) => `${name} ${signature[at]?.type}`);

/**
 * A closed window is final for the query that saw it close. A new query computes it from the rows that the source still
 * has, late ones included, so the difference between the two would hold false deletions. A server that does not say
 * is judged by the query's text.
 */
function closesWindows({ windowed }: Created, { query }: Request): boolean {
  return windowed ?? /\b(?:tumble|hop|generate_series)\b/i.test(query);
}
