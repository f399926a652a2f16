import { cursorOver } from "../engine/execution/cursor.js";
import type { BoundStatement, ResultColumn, RowBatch, Statement } from "../engine/statement.js";
import { withoutEmitClause } from "../live/views/views.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { Explanation, QueryText, TableListing } from "../protocol/types.js";
import { Semaphore } from "../util/semaphore.js";
import type { Context } from "./context.js";
import type { Handles } from "./handles.js";
import { PACING } from "./limits.js";
import { type BatchRequest, isOneSmallBatch, ResultSet } from "./result-set.js";
import { type QueryRequest, type Session, weightOf } from "./session.js";

type Openable = Pick<BoundStatement, "columns" | "open">;
type ExplainOptions = Readonly<{ analyze: boolean; timelimit?: number | undefined }>;

interface PreparedQuery {
  readonly query: QueryText;
  readonly statement: Statement;
  readonly defaults: BatchRequest;
}

export interface Rows extends RowBatch {
  readonly columns: readonly ResultColumn[];
  /** Null once the result is exhausted, and so closed. */
  readonly handle: number | null;
}

/** Queries that are answered once: plain and prepared ones, their results, and what describes them. */
export class Queries {
  readonly results: Handles<ResultSet>;
  readonly prepared: Handles<PreparedQuery>;
  readonly #session: Session;
  readonly #largeBatches = new Semaphore(PACING.largeBatches);

  constructor(session: Session) {
    this.#session = session;
    this.results = session.handles("result set", (result) => result.close());
    this.prepared = session.handles("prepared query", () => undefined);
  }

  listTables(context: Context): Promise<readonly TableListing[]> {
    return this.#session.run(context, (signal) => this.#session.deps.engine.listTables(signal));
  }

  /** SQL marks its parameters, so it may have them. A free variable in FOL is more likely a mistake. */
  async validate(query: QueryText, context: Context): Promise<void> {
    const use = query.language === "fol" ? "once" : "prepared";
    await this.#session.run(context, (signal) => this.#session.prepare({ query }, use, signal));
  }

  /** For a query over tables that report their changes, it adds how a live query would follow them. */
  explain(request: QueryRequest, options: ExplainOptions, context: Context): Promise<Explanation> {
    const session = this.#session;
    const { views } = session.deps.live;
    const explain = async (signal: AbortSignal) => {
      const { query, ...windows } = withoutEmitClause(request.query);
      const bound = await session.bind({ ...request, query }, request.inputs ? "prepared" : "once", signal);
      const explanation = await bound.explain(options.analyze, signal);
      if (!(await views.readsMemory(bound, signal))) return explanation;
      const watched = await session.bind({ ...request, query }, "watched", signal);
      return views.explain({ bound: watched, ...windows }, explanation, signal);
    };
    return session.run(context, explain, options.timelimit);
  }

  execute(query: QueryText, batch: BatchRequest, context: Context): Promise<Rows> {
    return this.read(query, (signal) => this.#session.bind({ query }, "once", signal), batch, context);
  }

  /** Opens the result that `find` gives, and reads its first batch. */
  read(query: QueryText, find: (signal: AbortSignal) => Promise<Openable>, batch: BatchRequest, context: Context) {
    const work = async (signal: AbortSignal) => this.#open(await find(signal), query, batch, context, signal);
    return this.#session.run(context, work, batch.timelimit);
  }

  async prepare(request: QueryRequest, defaults: BatchRequest, context: Context) {
    const statement = await this.#session.run(context, (signal) => this.#session.prepare(request, "prepared", signal));
    const handle = this.prepared.add(() => ({ query: request.query, statement, defaults }), weightOf(context));
    return { handle, statement };
  }

  executePrepared(handle: number, inputs: readonly unknown[], given: BatchRequest, context: Context): Promise<Rows> {
    const { query, statement, defaults } = this.prepared.get(handle);
    const { limit = defaults.limit, timelimit = defaults.timelimit, onExpiry = "fail" } = given;
    const batch = { limit, timelimit, onExpiry };
    const execute = async (signal: AbortSignal) => {
      const bound = await statement.bind(inputs, signal);
      const { columns } = bound;
      const lookup = limit !== 0 && onExpiry === "fail" && bound.lookUp(signal);
      const rows =
        lookup && (await this.#session.deps.running.during(lookup, { query, columns, cancel: context.cancel }));
      if (!rows) return this.#open(bound, query, batch, context, signal);
      // Opening a result would take about as long as the database did.
      if (isOneSmallBatch(rows, batch, context)) return { rows, exhausted: true, columns, handle: null };
      return this.#open({ columns, open: () => cursorOver(rows) }, query, batch, context, signal);
    };
    return this.#session.run(context, execute, timelimit);
  }

  async nextBatch(handle: number, batch: BatchRequest, context: Context): Promise<Rows> {
    const result = this.results.get(handle);
    const reading = this.#session.run(context, (signal) => result.read(batch, context, signal), batch.timelimit);
    return this.#rows(handle, result, reading);
  }

  #open(bound: Openable, query: QueryText, batch: BatchRequest, context: Context, signal: AbortSignal): Promise<Rows> {
    const { outbox, deps } = this.#session;
    const listed = { columns: bound.columns, open: () => deps.running.open(bound, query) };
    const handle = this.results.add(() => new ResultSet(listed, outbox, this.#largeBatches, weightOf(context)));
    const result = this.results.get(handle);
    const seconds = deps.limits.idleResultSeconds;
    result.whenIdle(seconds, () => {
      const problem = `the result set was closed, as it was not read for ${seconds} s (idle-result-timeout)`;
      this.results.expire(handle, new RpcError(ErrorCode.limit, problem));
    });
    return this.#rows(handle, result, result.read(batch, context, signal));
  }

  /** Any failure closes the result, so that no later batch can follow a gap. */
  async #rows(handle: number, result: ResultSet, reading: Promise<RowBatch>): Promise<Rows> {
    try {
      const { rows, exhausted } = await result.during(reading);
      if (exhausted) this.results.close(handle);
      else this.results.weigh(handle, result.heldBytes);
      return { rows, exhausted, columns: result.columns, handle: exhausted ? null : handle };
    } catch (error) {
      this.results.close(handle);
      throw error;
    }
  }
}
