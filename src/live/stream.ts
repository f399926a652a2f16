import { isDeepStrictEqual } from "node:util";
import type { Engine } from "../engine/engine.js";
import type { LogicalPlan, PlanTable } from "../engine/statement.js";
import type { Expr } from "../plan/expr.js";
import type { Plan } from "../plan/plan.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import type { StreamListing } from "../protocol/live.js";
import { linkedController } from "../util/abort.js";
import { MemoryLimitError } from "./memory.js";
import { LIVE } from "./names.js";
import { memoryOf, type Objects, schemaError } from "./objects.js";
import { columnListing } from "./running.js";
import { repeatedName } from "./source-definition.js";
import { type StreamDefinition, writeInstant, writeRecord, writeRows } from "./storage/records.js";
import { withStoredColumns } from "./stored-columns.js";
import { MemoryTable } from "./tables/table.js";
import type { Pipeline } from "./transactions/pipeline.js";
import type { Transaction } from "./transactions/transaction.js";
import { type Int, readsBack } from "./values/index.js";
import type { Stall } from "./views/evaluator.js";
import type { View } from "./views/view.js";
import { nameOf, type Strategy, type ViewRequest, type Views, withoutEmitClause } from "./views/views.js";

const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;

interface Dependencies {
  readonly engine: Engine;
  readonly pipeline: Pipeline;
  readonly objects: Objects;
  readonly views: Views;
}

/** A stream's query, bound to its tables. */
export interface PlannedStream {
  readonly definition: StreamDefinition;
  readonly request: ViewRequest;
  readonly strategy: Strategy;
}

let lastRank = 0;

/** A named view. Its rows are logged, so that its sinks and its closed windows go on from them after a restart. */
export class Stream {
  readonly kind = "stream";
  readonly name: string;
  readonly definition: StreamDefinition;
  readonly table: MemoryTable;
  /** As it is logged. */
  stall: Stall | undefined;
  readonly #deps: Dependencies;
  readonly #rank = ++lastRank;
  readonly #life = linkedController();
  #view: View | undefined;
  #retry: NodeJS.Timeout | undefined;

  constructor(definition: StreamDefinition, deps: Dependencies) {
    const { name, columns, time } = definition;
    this.name = name;
    this.definition = definition;
    this.#deps = deps;
    this.table = new MemoryTable({ name, columns });
    this.table.durable = true;
    if (!time) return;
    const column = columns.findIndex(({ name }) => name === time.column);
    this.table.time = { column, source: deps.objects.find(time.source, "source").table };
  }

  /** The memory of its operators. */
  get stateBytes(): number {
    return this.#view?.bytes ?? 0;
  }

  /** Computes its first rows. `register` runs in that transaction. */
  async start(planned: PlannedStream, signal: AbortSignal, register: (txn: Transaction) => void): Promise<void> {
    await (await this.#createView(planned, signal)).start(signal, register);
  }

  /** Goes on from its stored rows. While a table of another connector is away, it has failed, and keeps trying. */
  async restore(wait = FIRST_RETRY_MS): Promise<void> {
    const { signal } = this.#life;
    try {
      const planned = await planStream(this.name, this.definition.sql, this.#deps, signal, this.definition);
      const shapeOf = ({ columns, inputs, windowed }: StreamDefinition) => [columns, inputs, windowed];
      if (!isDeepStrictEqual(shapeOf(planned.definition), shapeOf(this.definition))) {
        throw new Error("its query now has other tables or columns; drop it and create it again");
      }
      await (await this.#createView(planned, signal)).restore(this.stall);
    } catch (cause) {
      this.#view?.close();
      if (signal.aborted) return;
      // To go on without it would lose its open windows, which a start with a larger heap still finds.
      if (cause instanceof MemoryLimitError && this.definition.windowed && !this.stall && wait === FIRST_RETRY_MS) {
        throw new Error(`cannot recover the windows of the stream ${this.name}: ${cause.message}`);
      }
      const failure = `the stream ${this.name} has failed: ${messageOf(cause)}`;
      const fail = (txn: Transaction) => {
        if (failure !== this.table.failure?.message) this.#deps.pipeline.settings.warn(failure, { stream: this.name });
        this.table.failure = new RpcError(ErrorCode.stream, failure, { table: this.name });
        txn.unsettled.add(this.table);
        // Its sources move on without it, and which of its rows are from open windows is not known.
        if (this.definition.windowed && !this.stall) this.#stalled(txn, { watermarks: [], open: [] });
      };
      await this.#deps.pipeline.transact(fail).catch(() => {});
      if (!signal.aborted) this.#retry = setTimeout(() => this.restore(Math.min(2 * wait, MAX_RETRY_MS)), wait).unref();
    }
  }

  /** The records that say where it has stalled, or that it has not. */
  stallRecords(): Iterable<string> {
    const { name, stall } = this;
    if (!stall) return [writeRecord({ type: "resumed", name })];
    const watermarks = stall.watermarks.map((each: Int | undefined) =>
      each === undefined ? null : writeInstant(each),
    );
    const { codec } = this.table;
    return (function* () {
      yield writeRecord({ type: "stalled", name, watermarks });
      yield* writeRows({ type: "open", name }, stall.open, codec);
    })();
  }

  listing(): StreamListing {
    const { name, columns, sql, inputs } = this.definition;
    const { size: rows, failure } = this.table;
    const incremental = this.#view?.incremental ?? false;
    return { name, columns: columns.map(columnListing), sql, inputs, incremental, rows, error: failure?.message };
  }

  close(): void {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the stream was dropped"));
    clearTimeout(this.#retry);
    this.#view?.close();
  }

  async #createView({ request, strategy }: PlannedStream, signal: AbortSignal): Promise<View> {
    const stream = { table: this.table, rank: this.#rank, stalled: this.#stalled.bind(this) };
    const view = await this.#deps.views.create(request, strategy, stream, signal);
    view.label = `the stream ${this.name}`;
    this.#view = view;
    this.#life.signal.throwIfAborted();
    return view;
  }

  #stalled(txn: Transaction, stall?: Stall): void {
    this.stall = stall;
    txn.records.push(this.stallRecords());
  }
}

/**
 * In a stream's query, a plain name means a source or a stream before any other table. A `stored` stream keeps its
 * columns, which its rows, its sinks and other streams rely on.
 */
export async function planStream(
  name: string,
  sql: string,
  deps: Dependencies,
  signal: AbortSignal,
  stored?: StreamDefinition,
): Promise<PlannedStream> {
  const refuse = (problem: string) => schemaError(name, `${name}: ${problem}`);
  const { query, ...windows } = withoutEmitClause({ query: sql, language: "sql", namespace: LIVE });
  const prepare = (text: string) => deps.engine.prepare({ ...query, query: text }, { use: "watched" }, signal);
  const written = await prepare(query.query);
  const conformed = stored && withStoredColumns(query.query, written.columns, stored);
  const statement = conformed ? await prepare(conformed) : written;
  if (statement.parameters.length > 0) throw refuse("a stream's query cannot have parameters");
  const request = { bound: await statement.bind([], signal), ...windows };
  const columns = request.bound.columns.map(({ name, sqlType }) => ({ name, type: sqlType }));
  const twice = repeatedName(columns.map((column) => column.name));
  if (twice) throw refuse(`two of its columns are named "${twice}"; rename one with AS`);
  const odd = columns.find(({ type }) => !readsBack(type));
  if (odd) throw refuse(`a stream cannot hold the ${odd.type} of "${odd.name}"; cast it to JSON, or select its parts`);

  const strategy = await deps.views.strategy(request, signal);
  const { plan } = strategy;
  const [polled] = strategy.polled;
  if (polled) {
    throw refuse(`${nameOf(polled)} does not report its changes; cache it, or use a live query with a schedule`);
  }
  deps.views.checkWindows(request, strategy);
  const compiled = strategy.compile();
  const windowed = compiled.ok && compiled.dataflow.window !== undefined;
  const cached = windowed ? plan.tables.find((table) => !memoryOf(table)) : undefined;
  if (cached) {
    throw refuse(`a stream with windows reads only sources and streams; make ${nameOf(cached)} a stream of its own`);
  }
  const time = columns.flatMap(({ name: column }, at) => {
    const source = plan.ok && sourceOfTime(plan.query.outputs[at], plan.query.plan, plan);
    return source ? [{ column, source: source.name }] : [];
  });
  const inputs = plan.tables.map(nameOf);
  return { definition: { name, sql: sql.trim(), columns, inputs, time: time[0] ?? null, windowed }, request, strategy };
}

/** The source whose watermark `expr` follows, if it is a column of event time that filters and joins only pass on. */
function sourceOfTime(expr: Expr | undefined, node: Plan, plan: LogicalPlan & { ok: true }): MemoryTable | undefined {
  if (expr?.kind !== "column") return undefined;
  const isIt = ({ as }: Readonly<{ as: { name: string } }>) => as.name === expr.name;
  switch (node.kind) {
    case "scan": {
      const table = memoryOf(plan.tables[plan.tableOf(node)] as PlanTable);
      const column = table?.time && table.columns[table.time.column];
      return column && node.columns.find(isIt)?.name === column.name ? table.time?.source : undefined;
    }
    case "project":
      return sourceOfTime(node.columns.find(isIt)?.expr ?? expr, node.input, plan);
    case "select":
      return node.inputs.map((input) => sourceOfTime(expr, input, plan)).find((source) => source !== undefined);
    case "join":
    case "mark":
      return sourceOfTime(expr, node.left, plan);
    case "sort":
      return sourceOfTime(expr, node.input, plan);
    default:
      return undefined;
  }
}
