import { type RowInput, readRows } from "../live/ingest/read-rows.js";
import { LIVE } from "../live/names.js";
import type { SourceRequest } from "../live/objects/source.js";
import { Uploads } from "../live/objects/uploads.js";
import type { TableChange, Write } from "../live/objects/writes.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { ExecuteResult, PipelineStatus } from "../protocol/live.js";
import { Semaphore } from "../util/semaphore.js";
import type { Context } from "./context.js";
import { authorize } from "./rights.js";
import type { Session } from "./session.js";

const FORMS = ["rows", "columns", "json", "csv"] as const;

export interface InsertRequest extends RowInput {
  readonly table: string;
  /** Names an insert that comes in several requests, of which all but the last say `more`. */
  readonly upload?: number | undefined;
  readonly more: boolean;
}

/** What changes sources, streams, sinks and cached tables. One client's writes take effect in the order of its requests. */
export class Writes {
  readonly #session: Session;
  readonly #order = new Semaphore(1);
  readonly #uploads: Uploads;

  constructor(session: Session) {
    this.#session = session;
    this.#uploads = new Uploads(session.deps.live.pipeline);
    session.onClose(() => void this.#uploads.close());
  }

  execute(sql: string, context: Context): Promise<ExecuteResult> {
    return this.#inOrder("execute", context, async (signal) => {
      const before = this.#live.objects.count;
      const write = await (await import("../live/statements/execute.js")).executeStatement(sql, this.#live, signal);
      if (this.#live.objects.count > before) this.#session.deps.durable.onTablesAdded(LIVE);
      return write;
    });
  }

  createSource(source: SourceRequest, ifNotExists: boolean, context: Context): Promise<void> {
    return this.#exclusive("create-source", context, async () => {
      await this.#live.definitions.createSource(source, ifNotExists);
      this.#session.deps.durable.onTablesAdded(LIVE);
    });
  }

  /** Resolves with the number of rows, or 0 while there are `more`. */
  insert(request: InsertRequest, context: Context): Promise<number> {
    const { writes } = this.#live;
    const { table, upload, more } = request;
    return this.#inOrder("insert", context, () => {
      const earlier = this.#uploads.remove(upload);
      if (FORMS.filter((form) => request[form] !== undefined).length !== 1 || (more && upload === undefined)) {
        const problem = 'insert takes one of "rows", "columns", "json" and "csv", and "more" only with "upload"';
        throw new RpcError(ErrorCode.invalidParams, problem);
      }
      const source = writes.source(table);
      if (earlier && earlier.source !== source) {
        throw new RpcError(ErrorCode.invalidParams, "an upload goes to one source");
      }
      const read = () => readRows(request, source.reader, (earlier?.rows.length ?? 0) + 1);
      if (!more) return () => writes.insert(source, () => earlier?.rows.concat(read()) ?? read());
      this.#uploads.store(upload as number, source, earlier, read());
      return async () => 0;
    });
  }

  applyChanges(changes: readonly TableChange[], context: Context): Promise<number> {
    return this.#inOrder("apply-changes", context, (signal) => this.#live.writes.prepare(changes, signal));
  }

  advanceWatermark(table: string, watermark: unknown, context: Context) {
    const { writes } = this.#live;
    const advance = () => writes.advanceWatermark(writes.source(table), watermark);
    return this.#inOrder("advance-watermark", context, () => advance);
  }

  /** Resolves with the checkpoint's id. */
  checkpoint(context: Context): Promise<number> {
    return this.#inOrder("checkpoint", context, () => () => this.#live.checkpoint());
  }

  startPipeline(context: Context): Promise<PipelineStatus> {
    return this.#exclusive("start-pipeline", context, () => this.#live.start().then(() => this.#live.status()));
  }

  shutDownPipeline(context: Context): Promise<PipelineStatus> {
    return this.#exclusive("shutdown-pipeline", context, () => this.#live.shutdown().then(() => this.#live.status()));
  }

  get #live() {
    return this.#session.deps.live;
  }

  /** The next request may begin once this write is queued, so that they share a sync of the journal. */
  #inOrder<T>(operation: string, context: Context, prepare: (signal: AbortSignal) => Write<T> | Promise<Write<T>>) {
    authorize(context, operation);
    return this.#session.run(context, async (signal) => {
      const { done } = await this.#order.use(async () => {
        const { starting } = this.#session.deps.durable;
        if (starting) await starting;
        return { done: (await prepare(signal))() };
      }, signal);
      return done;
    });
  }

  /** Later requests wait until this one is done. */
  #exclusive<T>(operation: string, context: Context, work: () => Promise<T>): Promise<T> {
    authorize(context, operation);
    return this.#session.run(context, (signal) => this.#order.use(work, signal));
  }
}
