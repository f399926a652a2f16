import type { Engine } from "../engine/engine.js";
import { cursorOver } from "../engine/execution/cursor.js";
import type { BoundStatement, ResultColumn, RowBatch, Statement } from "../engine/statement.js";
import type { Subscriber } from "../feed/delta.js";
import type { Outbox } from "../feed/outbox.js";
import type { Live } from "../live/live.js";
import type { CachedResult } from "../live/replicas/cache/cached-result.js";
import { withoutEmitClause } from "../live/views/views.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { withTimeLimit } from "../protocol/time-limit.js";
import type { Explanation, Language, QueryText, TableListing } from "../protocol/types.js";
import type { PollSettings } from "../triggers/definition.js";
import { Attachment } from "../triggers/durable/attachment.js";
import type { Triggers } from "../triggers/durable/triggers.js";
import { PolledQuery } from "../triggers/polled-query.js";
import { checkPeriods, type Schedule } from "../triggers/schedule/schedule.js";
import { NEVER, untilAborted } from "../util/abort.js";
import { type Clock, systemClock } from "../util/clock.js";
import { MORE_HEAP } from "../util/heap.js";
import { Semaphore } from "../util/semaphore.js";
import type { Scheduler } from "../workers/scheduler.js";
import type { Tokens } from "./access.js";
import type { Durable } from "./durable.js";
import { HandleNumbers, Handles } from "./handles.js";
import { type Limits, PACING } from "./limits.js";
import { errorForClient, type Log } from "./log.js";
import type { Monitor } from "./operations/monitor.js";
import { type BatchRequest, isOneSmallBatch, ResultSet } from "./result-set.js";
import type { Call } from "./rpc/dialect.js";
import type { LiveQuery } from "./rpc/native/live-queries.js";

/** Estimates of what a handle holds: of itself, and for each character of its query and values. */
const HANDLE_BYTES = 4096;
const BYTES_PER_CHARACTER = 4;

const weightOf = (call: Call) => HANDLE_BYTES + BYTES_PER_CHARACTER * Math.ceil(call.bytes);

/** What all connections share. */
export interface Services {
  readonly live: Live;
  readonly engine: Engine;
  readonly log: Log;
  readonly clock: Clock;
  readonly scheduler: Scheduler;
  readonly durable: Durable;
  readonly monitor: Monitor;
  readonly limits: Limits;
  readonly tokens: Tokens;
}

export interface QueryRequest {
  readonly query: QueryText;
  readonly parameterTypes?: readonly (string | null)[] | Readonly<Record<string, string | null>> | undefined;
  readonly inputs?: readonly unknown[] | undefined;
}

export interface PreparedQuery {
  readonly query: QueryText;
  readonly statement: Statement;
  readonly defaults: BatchRequest;
}

export interface PollRequest extends QueryRequest, PollSettings {
  readonly schedule: Schedule;
  /** Run nothing until the first `pollNow`. */
  readonly delay: boolean;
  subscriber(handle: number, columns: readonly ResultColumn[]): Subscriber;
}

export interface Rows extends RowBatch {
  readonly columns: readonly ResultColumn[];
  /** Null once the result is exhausted, and so closed. */
  readonly handle: number | null;
}

/**
 * What one client can do, and what it holds, in no dialect's spelling. A handle is looked up before anything is awaited,
 * so a client may send a request and the release of its handle back to back.
 */
export class Session {
  /** For queries that do not give their own. */
  language: Language = "sql";
  sqlNamespace: string | undefined;
  /** Turns the SQL of the connection's wire dialect into ours. */
  respellSql = (text: string) => text;
  readonly #numbers = new HandleNumbers();
  readonly resultSets: Handles<ResultSet>;
  readonly preparedQueries: Handles<PreparedQuery>;
  readonly polledQueries: Handles<PolledQuery | Attachment>;
  readonly limits: Limits;
  readonly #services: Services;
  readonly liveQueries: Handles<LiveQuery>;
  readonly cachedQueries: Handles<CachedResult>;
  readonly #endings: (() => void)[] = [];
  readonly #outbox: Outbox;
  readonly #turns = new Semaphore(PACING.runningRequests);
  readonly #largeBatches = new Semaphore(PACING.largeBatches);
  #pending = 0;
  #pendingBytes = 0;

  constructor(services: Services, outbox: Outbox) {
    this.#services = services;
    this.#outbox = outbox;
    this.limits = services.limits;
    const { handles } = this.limits;
    this.resultSets = new Handles("result set", handles, this.#numbers, (it) => it.close());
    this.preparedQueries = new Handles("prepared query", handles, this.#numbers, () => undefined);
    this.liveQueries = new Handles("live query", handles, this.#numbers, (it) => it.close());
    this.cachedQueries = new Handles("cached query", handles, this.#numbers, (it) => it.close());
    this.polledQueries = new Handles("polled query", handles, this.#numbers, (it) => it.close());
  }

  get live(): Live {
    return this.#services.live;
  }

  get monitor(): Monitor {
    return this.#services.monitor;
  }

  get clock(): Clock {
    return this.#services.clock;
  }

  /** Runs a request within the connection's limits. */
  run<T>(call: Call, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#work(call, undefined, work);
  }

  /** Calls `release` when the connection ends. */
  atEnd(release: () => void): void {
    this.#endings.push(release);
  }

  get connectors(): Engine["connectors"] {
    return this.#services.engine.connectors;
  }

  get durable(): Durable {
    return this.#services.durable;
  }

  withTriggers<T>(call: Call, work: (triggers: Triggers, signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#work(call, undefined, async (signal) => work(await this.durable.triggers(), signal));
  }

  /** A namespace that is no connector's name, such as `AP5`, reaches every table. */
  queryOf({ query, language = this.language, namespace, dialect }: Partial<QueryText> & { query: string }): QueryText {
    if (language !== "sql") return { query, language, namespace, dialect };
    return { query: this.respellSql(query), language, namespace: namespace ?? this.sqlNamespace, dialect };
  }

  activateConnector(name: string, settings: unknown, call: Call): Promise<void> {
    return this.#work(call, undefined, (signal) => this.durable.connectors.activate(name, settings, signal));
  }

  listTables(call: Call): Promise<readonly TableListing[]> {
    return this.#work(call, undefined, (signal) => this.#services.engine.listTables(signal));
  }

  /** SQL marks its parameters, so it may have them. A free variable in FOL is more likely a slip. */
  async validate(query: QueryText, call: Call): Promise<void> {
    const use = query.language === "fol" ? "once" : "prepared";
    await this.#work(call, undefined, (signal) => this.#prepare({ query }, use, signal));
  }

  explain(request: QueryRequest, analyze: boolean, timelimit: number | undefined, call: Call): Promise<Explanation> {
    return this.#work(call, timelimit, async (signal) => {
      const { query, ...windows } = withoutEmitClause(request.query);
      const bound = await this.#bind({ ...request, query }, request.inputs ? "prepared" : "once", signal);
      const explanation = await bound.explain(analyze, signal);
      if (!(await this.live.views.readsMemory(bound, signal))) return explanation;
      const watched = await this.#bind({ ...request, query }, "watched", signal);
      return this.live.views.explain({ bound: watched, ...windows }, explanation, signal);
    });
  }

  execute(query: QueryText, batch: BatchRequest, call: Call): Promise<Rows> {
    return this.#work(call, batch.timelimit, async (signal) => {
      return this.#open(await this.#bind({ query }, "once", signal), query, batch, call, signal);
    });
  }

  async prepare(
    request: QueryRequest,
    defaults: BatchRequest,
    call: Call,
  ): Promise<{ handle: number; statement: Statement }> {
    const statement = await this.#work(call, undefined, (signal) => this.#prepare(request, "prepared", signal));
    return {
      handle: this.preparedQueries.add(() => ({ query: request.query, statement, defaults }), weightOf(call)),
      statement,
    };
  }

  executePrepared(
    { query, statement, defaults }: PreparedQuery,
    inputs: readonly unknown[],
    given: BatchRequest,
    call: Call,
  ): Promise<Rows> {
    const { limit = defaults.limit, timelimit = defaults.timelimit, onExpiry = "fail" } = given;
    const batch = { limit, timelimit, onExpiry };
    return this.#work(call, timelimit, async (signal) => {
      const bound = await statement.bind(inputs, signal);
      const { columns } = bound;
      const lookup = limit !== 0 && onExpiry === "fail" && bound.lookUp(signal);
      const rows = lookup && (await this.live.running.during(lookup, { query, columns, cancel: call.cancel }));
      if (!rows) return this.#open(bound, query, batch, call, signal);
      // Opening a result would take about as long as the database did.
      if (isOneSmallBatch(rows, batch, call)) return { rows, exhausted: true, columns, handle: null };
      return this.#open({ columns, open: () => cursorOver(rows) }, query, batch, call, signal);
    });
  }

  readCached(result: CachedResult, batch: BatchRequest, call: Call): Promise<Rows> {
    return this.#work(call, batch.timelimit, async (signal) => {
      return this.#open(await result.read(signal), result.query, batch, call, signal);
    });
  }

  async nextBatch(handle: number, batch: BatchRequest, call: Call): Promise<Rows> {
    const results = this.resultSets.get(handle);
    return this.#rows(
      handle,
      results,
      this.#work(call, batch.timelimit, (signal) => results.read(batch, call, signal)),
    );
  }

  /** Nothing is polled before the reply has been sent. */
  async createPolledQuery(
    request: PollRequest,
    call: Call,
  ): Promise<{ handle: number; columns: readonly ResultColumn[] }> {
    const { clock, log, scheduler: executor } = this.#services;
    const { schedule, reportInitial, reportUnchanged, timelimit } = request;
    checkPeriods(schedule, this.limits.shortestPeriodSeconds);
    const { query, binding, bound, stored } = await this.#work(call, undefined, (signal) =>
      this.#bindPolled(request, signal),
    );
    const { columns } = binding;
    const handle = this.polledQueries.add((handle) => {
      const subscriber = request.subscriber(handle, columns);
      const cancel = (reason: RpcError) => {
        this.polledQueries.close(handle);
        void subscriber.failed(new Date(clock.now()), reason, NEVER);
      };
      const polled = new PolledQuery({
        query,
        binding,
        schedule,
        reportInitial,
        reportUnchanged,
        timelimit,
        subscriber,
        executor,
        clock,
        baseline: stored ? { stored } : { watch: bound.watch() },
        warn: (message, fields) => log.warn({ handle, ...fields }, message),
        forClient: (error) => errorForClient(error, log),
      });
      return this.live.running.watch(polled, { query: request.query, columns, cancel });
    }, weightOf(call));
    if (!request.delay) this.pollNow(handle, undefined, call);
    return { handle, columns };
  }

  pollNow(handle: number, timelimit: number | undefined, call: Call): void {
    const poller = this.polledQueries.get(handle);
    if (poller instanceof Attachment) poller.refuseIfPaused();
    call.afterReply(() => poller.pollNow(timelimit));
  }

  async close(): Promise<void> {
    for (const release of this.#endings.splice(0)) release();
    void this.liveQueries.end();
    void this.cachedQueries.end();
    await Promise.all([this.resultSets.end(), this.preparedQueries.end(), this.polledQueries.end()]);
  }

  /** Waits for a turn, and until the client has read its earlier replies. The wait counts towards the time limit. */
  async #work<T>(call: Call, timelimit: number | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const bytes = Math.ceil(call.bytes);
    const refuse = (limit: string) =>
      new RpcError(ErrorCode.limit, `too many requests are waiting on this connection, which may have ${limit}`);
    if (this.#pending >= this.limits.requests) throw refuse(`${this.limits.requests} in flight (max-requests)`);
    if (this.#pending > 0 && this.#pendingBytes + bytes > PACING.pendingBytes) {
      throw refuse(`${PACING.pendingBytes} bytes of them in flight; ${MORE_HEAP}`);
    }
    this.#pending++;
    this.#pendingBytes += bytes;
    try {
      return await withTimeLimit(systemClock, timelimit, call.signal, (signal) =>
        this.#turns.use(() => this.#outbox.drained(signal).then(() => work(signal)), signal),
      );
    } finally {
      this.#pending--;
      this.#pendingBytes -= bytes;
    }
  }

  #prepare(
    { query, parameterTypes }: QueryRequest,
    use: "once" | "prepared" | "watched",
    signal: AbortSignal,
  ): Promise<Statement> {
    // DuckDB cannot be interrupted while it binds, and a statement holds nothing that would have to be freed.
    return untilAborted(this.#services.engine.prepare(query, { use, parameterTypes }, signal), signal);
  }

  async #bind(
    request: QueryRequest,
    use: "once" | "prepared" | "watched",
    signal: AbortSignal,
  ): Promise<BoundStatement> {
    return (await this.#prepare(request, use, signal)).bind(request.inputs ?? [], signal);
  }

  /** Its baseline will be in the store if workers can poll it, and else in this engine. */
  async #bindPolled(request: PollRequest, signal: AbortSignal) {
    const { scheduler, durable } = this.#services;
    const query = { ...request.query, inputs: request.inputs ?? [], parameterTypes: request.parameterTypes };
    const statement = await this.#prepare(request, "watched", signal);
    const bound = await statement.bind(query.inputs, signal);
    const { columns } = bound;
    const binding = { columns, tables: statement.resolved };
    const stored = scheduler.isRemote(binding) ? await durable.transientBaseline(request.reportInitial) : undefined;
    return { query, binding, bound, stored };
  }

  #open(
    bound: Pick<BoundStatement, "columns" | "open">,
    query: QueryText,
    batch: BatchRequest,
    call: Call,
    signal: AbortSignal,
  ): Promise<Rows> {
    const listed = { columns: bound.columns, open: () => this.live.running.open(bound, query) };
    const handle = this.resultSets.add(() => new ResultSet(listed, this.#outbox, this.#largeBatches, weightOf(call)));
    const results = this.resultSets.get(handle);
    const seconds = this.limits.idleResultSeconds;
    results.whenIdle(seconds, () => {
      const problem = `the result set was closed, as it was not read for ${seconds} s (idle-result-timeout)`;
      this.resultSets.expire(handle, new RpcError(ErrorCode.limit, problem));
    });
    return this.#rows(handle, results, results.read(batch, call, signal));
  }

  /** Any failure closes the result, so that no later batch can follow a gap. */
  async #rows(handle: number, results: ResultSet, reading: Promise<RowBatch>): Promise<Rows> {
    try {
      const batch = await results.during(reading);
      if (batch.exhausted) this.resultSets.close(handle);
      else this.resultSets.weigh(handle, results.heldBytes);
      const { rows, exhausted } = batch;
      return { rows, exhausted, columns: results.columns, handle: exhausted ? null : handle };
    } catch (error) {
      this.resultSets.close(handle);
      throw error;
    }
  }
}
