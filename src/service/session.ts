import type { BoundStatement, Statement } from "../engine/statement.js";
import type { Outbox } from "../feed/outbox.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { withTimeLimit } from "../protocol/time-limit.js";
import type { QueryText } from "../protocol/types.js";
import { untilAborted } from "../util/abort.js";
import { systemClock } from "../util/clock.js";
import { MORE_HEAP } from "../util/heap.js";
import { Semaphore } from "../util/semaphore.js";
import type { Context, Dependencies } from "./context.js";
import { HandleNumbers, Handles } from "./handles.js";
import { PACING } from "./limits.js";

/** Estimates of what a handle holds: of itself, and for each character of its query and values. */
const HANDLE_BYTES = 4096;
const BYTES_PER_CHARACTER = 4;

export const weightOf = (context: Context) => HANDLE_BYTES + BYTES_PER_CHARACTER * Math.ceil(context.bytes);

export interface QueryRequest {
  readonly query: QueryText;
  readonly parameterTypes?: readonly (string | null)[] | Readonly<Record<string, string | null>> | undefined;
  readonly inputs?: readonly unknown[] | undefined;
}

type Use = "once" | "prepared" | "watched";

/** One client's share of the server: its limits, its handles and the pace at which it reads. */
export class Session {
  readonly deps: Dependencies;
  readonly outbox: Pick<Outbox, "drained">;
  readonly #numbers = new HandleNumbers();
  readonly #releases: (() => Promise<void> | undefined)[] = [];
  readonly #running = new Semaphore(PACING.runningRequests);
  #pending = 0;
  #pendingBytes = 0;

  constructor(deps: Dependencies, outbox: Pick<Outbox, "drained">) {
    this.deps = deps;
    this.outbox = outbox;
  }

  /** A table of open objects, which are closed with the session. */
  handles<T>(noun: string, release: (object: T) => Promise<void> | undefined): Handles<T> {
    const handles = new Handles(noun, this.deps.limits.handles, this.#numbers, release);
    this.onClose(() => handles.end());
    return handles;
  }

  /** `release` is called at each `close`. */
  onClose(release: () => Promise<void> | undefined): void {
    this.#releases.push(release);
  }

  async close(): Promise<void> {
    await Promise.all(this.#releases.map((release) => release()));
  }

  /** Runs a request once it has a turn and the client has read its earlier replies. The wait counts towards `timelimit`. */
  async run<T>(context: Context, work: (signal: AbortSignal) => Promise<T>, timelimit?: number): Promise<T> {
    const { requests } = this.deps.limits;
    const bytes = Math.ceil(context.bytes);
    const refuse = (limit: string) =>
      new RpcError(ErrorCode.limit, `too many requests are waiting on this connection, which may have ${limit}`);
    if (this.#pending >= requests) throw refuse(`${requests} in flight (max-requests)`);
    if (this.#pending > 0 && this.#pendingBytes + bytes > PACING.pendingBytes) {
      throw refuse(`${PACING.pendingBytes} bytes of them in flight; ${MORE_HEAP}`);
    }
    this.#pending++;
    this.#pendingBytes += bytes;
    try {
      return await withTimeLimit(systemClock, timelimit, context.signal, (signal) =>
        this.#running.use(() => this.outbox.drained(signal).then(() => work(signal)), signal),
      );
    } finally {
      this.#pending--;
      this.#pendingBytes -= bytes;
    }
  }

  /** Every query that a client sends is resolved here. */
  prepare({ query, parameterTypes }: QueryRequest, use: Use, signal: AbortSignal): Promise<Statement> {
    // DuckDB cannot be interrupted while it binds, and a statement holds nothing that would have to be freed.
    return untilAborted(this.deps.engine.prepare(query, { use, parameterTypes }, signal), signal);
  }

  async bind(request: QueryRequest, use: Use, signal: AbortSignal): Promise<BoundStatement> {
    return (await this.prepare(request, use, signal)).bind(request.inputs ?? [], signal);
  }
}
