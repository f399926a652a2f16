import type { BoundStatement, LogicalPlan, PlanTable } from "../../engine/statement.js";
import { nodesOf, type Plan } from "../../plan/plan.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Explanation, QueryText } from "../../protocol/types.js";
import { checkTokenCount } from "../../sql/size.js";
import { isKeyword, tokenize } from "../../sql/tokens.js";
import { windowEdits } from "../../sql/windows.js";
import type { Compiled } from "../incremental/index.js";
import type { InputRequest, QueryInputs, Replicas } from "../replicas/replica.js";
import { memoryOf, nameOf } from "../tables/scan.js";
import type { Pipeline } from "../transactions/pipeline.js";
import { View, type ViewOptions } from "./view.js";

/** A polled table that is known to be larger is not copied: running the query again reads only what it joins to. */
const MAX_MIRRORED_ROWS = 200_000;
const EMIT_CLAUSE = ["emit", "on", "window", "close"];

export interface ViewRequest {
  /** From a statement that was prepared as `watched`. */
  readonly bound: BoundStatement;
  /** The caller will call `poll`, so the query may read tables that are not in memory. */
  readonly polled?: boolean | undefined;
  readonly emitOnClose?: boolean | undefined;
  /** The query's text has a TUMBLE or a HOP. */
  readonly hasWindows?: boolean | undefined;
  /** `current` gives the rows in the query's order. They then have further values after their columns. */
  readonly ordered?: boolean | undefined;
  readonly trailing?: ViewOptions["trailing"];
}

/** How a query would be kept current. */
export interface Strategy extends InputRequest {
  compile(): Compiled;
  /** A view over `inputs`, which it releases when it closes. It has not started. */
  createView(inputs: QueryInputs, options?: ViewOptions): View;
}

interface Dependencies {
  readonly pipeline: Pipeline;
  readonly objects: { sourceWithRetention(names: readonly string[]): string | undefined };
  readonly replicas: Replicas;
}

/** Removes EMIT ON WINDOW CLOSE from the end of a query, and reports whether it has that clause and any windows. */
export function withoutEmitClause(query: QueryText): { query: QueryText; emitOnClose: boolean; hasWindows: boolean } {
  const { query: sql, language } = query;
  const tokens = language === "sql" ? tokenize(sql, (count, position) => checkTokenCount(count, sql, position)) : [];
  const last = tokens.filter(({ text }) => text !== ";").slice(-EMIT_CLAUSE.length);
  const hasWindows = windowEdits(sql, tokens).length > 0;
  if (!EMIT_CLAUSE.every((word, at) => isKeyword(last[at], word))) return { query, emitOnClose: false, hasWindows };
  return { query: { ...query, query: sql.slice(0, last[0]?.start) }, emitOnClose: true, hasWindows };
}

/** Chooses between maintaining a query and running it again, and makes its view. */
export class Views {
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** A view that has its first result. It is the caller's to close. */
  async open(request: ViewRequest, signal: AbortSignal): Promise<View> {
    const view = await this.create(
      await this.check(request, "live query", signal),
      { trailing: request.trailing },
      signal,
    );
    await view.start(signal);
    return view;
  }

  /** The query's strategy, if it can be kept current as requested. It reads no rows. `noun` is for the error. */
  async check(request: ViewRequest, noun: string, signal: AbortSignal): Promise<Strategy> {
    const strategy = await this.strategy(request, signal);
    const [polled] = strategy.polled;
    if (polled && !request.polled) {
      const problem = `${nameOf(polled)} does not report its changes, so a ${noun} on it needs a "schedule" to poll it by`;
      throw new RpcError(ErrorCode.schedule, problem, { connector: polled.connector, table: polled.table.name });
    }
    this.checkWindows(request, strategy);
    return strategy;
  }

  async strategy({ bound, emitOnClose, ordered }: ViewRequest, signal: AbortSignal): Promise<Strategy> {
    const plan = await bound.plan(signal);
    const polled = plan.tables.filter((table) => !this.#deps.replicas.reportsChanges(table));
    const reason = whyNotMirrored(polled, plan);
    const watermarkColumn = (table: PlanTable) => {
      const memory = memoryOf(table);
      return memory?.time && memory.columns[memory.time.column]?.name;
    };
    const { compile } = await import("../incremental/index.js");
    const build = (): Compiled =>
      reason ? { ok: false, reason } : compile(plan, { watermarkColumn, emitOnClose, ordered });
    const compiled = build();
    if (emitOnClose && !(compiled.ok && compiled.dataflow.window)) {
      const why = compiled.ok ? "it does not group by a window over a source's watermark column" : compiled.reason;
      throw new RpcError(ErrorCode.invalidQuery, `this query cannot EMIT ON WINDOW CLOSE: ${why}`);
    }
    const createView = (inputs: QueryInputs, options: ViewOptions = {}) =>
      new View({ bound, plan, inputs: inputs.tables, compile: build }, inputs, this.#deps.pipeline, options);
    return { plan, polled, incremental: compiled.ok, compile: build, createView };
  }

  /** A window that never closes would shrink as a retention deletes its rows, and report each step as a change. */
  checkWindows(request: ViewRequest, strategy: Strategy): void {
    const why = whyWindowsStayOpen(request, strategy);
    if (!why) return;
    const names = strategy.plan.tables.flatMap((table) => memoryOf(table)?.name ?? []);
    const source = this.#deps.objects.sourceWithRetention(names);
    if (!source) return;
    const problem = `the retention of ${source} would take rows out of this query's windows, which never close`;
    const advice =
      "group in a stream whose windows close and do the rest in a second, or use a source with no retention";
    throw new RpcError(ErrorCode.invalidQuery, `${problem}, since ${why}; ${advice}`, { table: source });
  }

  /** A view whose tables are in memory as far as they will be. It has not started. */
  async create(strategy: Strategy, options: ViewOptions, signal: AbortSignal): Promise<View> {
    return strategy.createView(await this.#deps.replicas.acquire(strategy, signal), options);
  }

  /** Whether any of the query's tables reports its changes. */
  async readsMemory(bound: BoundStatement, signal: AbortSignal): Promise<boolean> {
    const { plan, polled } = await this.strategy({ bound }, signal);
    return polled.length < plan.tables.length;
  }

  /** Adds to an explanation how the query would be kept current. */
  async explain(request: ViewRequest, { text }: Explanation, signal: AbortSignal): Promise<Explanation> {
    const strategy = await this.strategy(request, signal);
    const { polled, compile } = strategy;
    const why = whyWindowsStayOpen(request, strategy);
    const compiled = compile();
    const way = compiled.ok
      ? [
          "maintained from each change, since every operator is incremental",
          ...compiled.steps.map((step) => `  ${step}`),
        ]
      : [`run again after each change and diffed, since ${compiled.reason}`];
    const lines = [...way, ...polled.map((table) => `${nameOf(table)} is polled, and needs a schedule`)];
    if (why) lines.push(`its windows never close, since ${why}`);
    return { text: [text, "Live:", ...lines.map((line) => `  ${line}`)].join("\n"), incremental: compiled.ok };
  }
}

/** Undefined if the windows close, or if the query does not group by any. */
function whyWindowsStayOpen({ hasWindows }: ViewRequest, { plan, compile }: Strategy): string | undefined {
  if (!hasWindows) return undefined;
  const groupsThem = (node: Plan) => node.kind === "aggregate" && nodesOf(node).some(({ kind }) => kind === "unnest");
  if (plan.ok && !nodesOf(plan.query.plan).some(groupsThem)) return undefined;
  const compiled = compile();
  if (!compiled.ok) return compiled.reason;
  return compiled.dataflow.window ? undefined : "its last step is not a grouping by windows over a watermark column";
}

/** Why the polled tables cannot be copied into memory, if they cannot. */
function whyNotMirrored(polled: readonly PlanTable[], plan: LogicalPlan): string | undefined {
  if (polled.length > 0 && polled.length === plan.tables.length) return "none of its tables reports its changes";
  const keyed = polled.find(({ table }) => table.columns.some((column) => column.required));
  if (keyed) return `${nameOf(keyed)} has required columns, so it cannot be read whole`;
  const large = polled.find(({ table }) => (table.estimatedRows ?? 0) > MAX_MIRRORED_ROWS);
  return large && `${nameOf(large)} is too large to copy into memory`;
}
