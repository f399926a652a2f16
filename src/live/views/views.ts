import type { Engine } from "../../engine/engine.js";
import type { BoundStatement, LogicalPlan, PlanTable } from "../../engine/statement.js";
import { nodesOf, type Plan } from "../../plan/plan.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Explanation, QueryText } from "../../protocol/types.js";
import { checkTokenCount } from "../../sql/size.js";
import { isKeyword, tokenize } from "../../sql/tokens.js";
import { windowEdits } from "../../sql/windows.js";
import type { Compiled } from "../incremental/index.js";
import { memoryOf, type Objects } from "../objects.js";
import { Mirror } from "../replicas/mirror.js";
import type { Lease, TableCache } from "../replicas/table-cache.js";
import type { MemoryTable } from "../tables/table.js";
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
  /** Its text has a TUMBLE or a HOP. */
  readonly hasWindows?: boolean | undefined;
  /** `current` gives the rows in the query's order. They then have further values after their columns. */
  readonly ordered?: boolean | undefined;
  readonly trailing?: ViewOptions["trailing"];
}

/** How a query would be kept current. */
export interface Strategy {
  readonly plan: LogicalPlan;
  /** The plan's tables that are neither pushed nor cached. */
  readonly polled: readonly PlanTable[];
  compile(): Compiled;
}

interface Dependencies {
  readonly engine: Engine;
  readonly pipeline: Pipeline;
  readonly objects: Objects;
  readonly cache: TableCache;
}

/** Takes EMIT ON WINDOW CLOSE off the end of a query, and says what its text has of windows. */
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

  /** A view that has its first answer. It is the caller's to close. */
  async open(request: ViewRequest, signal: AbortSignal): Promise<View> {
    const strategy = await this.strategy(request, signal);
    const [polled] = strategy.polled;
    if (polled && !request.polled) {
      const problem = `${nameOf(polled)} does not report its changes, so a live query on it needs a "schedule" to poll it by`;
      throw new RpcError(ErrorCode.schedule, problem, { connector: polled.connector, table: polled.table.name });
    }
    this.checkWindows(request, strategy);
    const view = await this.create(request, strategy, undefined, signal);
    await view.start(signal);
    return view;
  }

  async strategy({ bound, emitOnClose, ordered }: ViewRequest, signal: AbortSignal): Promise<Strategy> {
    const plan = await bound.plan(signal);
    const polled = plan.tables.filter((table) => !memoryOf(table) && !this.#deps.cache.holds(table));
    const reason = obstacleIn(polled, plan);
    const watermarkColumn = (table: PlanTable) => {
      const memory = memoryOf(table);
      return memory?.time && memory.columns[memory.time.column]?.name;
    };
    const { compile } = await import("../incremental/index.js");
    const build = (): Compiled =>
      reason ? { ok: false, reason } : compile(plan, { watermarkColumn, emitOnClose, ordered });
    const compiled = emitOnClose ? build() : undefined;
    if (compiled && !(compiled.ok && compiled.dataflow.window)) {
      const why = compiled.ok ? "it does not group by a window over a source's watermark column" : compiled.reason;
      throw new RpcError(ErrorCode.invalidQuery, `this query cannot EMIT ON WINDOW CLOSE: ${why}`);
    }
    return { plan, polled, compile: build };
  }

  /** A window that never closes would shrink as a retention deletes its rows, and report each step as a change. */
  checkWindows(request: ViewRequest, strategy: Strategy): void {
    const why = whyWindowsStayOpen(request, strategy);
    if (!why) return;
    const names = strategy.plan.tables.flatMap((table) => memoryOf(table)?.name ?? []);
    const read = this.#deps.objects.upstream(names, ({ definition }) => !definition.windowed);
    const source = [...read].find((object) => object.kind === "source" && object.definition.retention !== null);
    if (!source) return;
    const problem = `the retention of ${source.name} would take rows out of this query's windows, which never close`;
    const advice =
      "group in a stream whose windows close and do the rest in a second, or use a source with no retention";
    throw new RpcError(ErrorCode.invalidQuery, `${problem}, since ${why}; ${advice}`, { table: source.name });
  }

  /** A view whose tables are in memory as far as they will be. It has not started. */
  async create(
    request: ViewRequest,
    strategy: Strategy,
    stream: ViewOptions["stream"],
    signal: AbortSignal,
  ): Promise<View> {
    const { cache, objects, pipeline } = this.#deps;
    const { plan, polled } = strategy;
    const leases: Lease[] = [];
    const mirrors: Mirror[] = [];
    const release = () => {
      for (const lease of leases) lease.release();
    };
    const inputOf = async (table: PlanTable, at: number): Promise<MemoryTable | undefined> => {
      if (!polled.includes(table)) {
        const own = memoryOf(table);
        if (!own) leases.push(await cache.acquire(table, signal));
        return own ?? leases.at(-1)?.table;
      }
      if (!plan.ok || !strategy.compile().ok) return undefined;
      const scans = nodesOf(plan.query.plan).filter((node) => node.kind === "scan");
      const used = scans.flatMap((scan) => (plan.tableOf(scan) === at ? scan.columns.map(({ name }) => name) : []));
      mirrors.push(await Mirror.open(table, new Set(used), this.#deps, signal));
      return mirrors.at(-1)?.table;
    };
    try {
      const inputs: (MemoryTable | undefined)[] = [];
      for (const [at, table] of plan.tables.entries()) inputs.push(await inputOf(table, at));
      const check = () => {
        for (const table of plan.tables.flatMap((table) => memoryOf(table) ?? [])) objects.checkPresent(table);
        if (stream) objects.checkFree(stream.table.name);
      };
      const options = { stream, trailing: request.trailing, mirrors, check, release };
      return new View({ bound: request.bound, plan, inputs, compile: strategy.compile }, pipeline, options);
    } catch (error) {
      release();
      await Promise.all(mirrors.map((mirror) => mirror.close()));
      throw error;
    }
  }

  /** Whether any of the query's tables reports its changes. */
  async readsMemory(bound: BoundStatement, signal: AbortSignal): Promise<boolean> {
    const { plan, polled } = await this.strategy({ bound }, signal);
    return polled.length < plan.tables.length;
  }

  /** Adds how a live query would follow. */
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

/** As listings name it. */
export function nameOf(found: PlanTable): string {
  const { connector, table } = found;
  return (
    memoryOf(found)?.name ?? [connector, table.inDefaultSchema ? [] : (table.schema ?? []), table.name].flat().join(".")
  );
}

/** Undefined if they close, or if the query does not group the rows of any. */
function whyWindowsStayOpen({ hasWindows }: ViewRequest, { plan, compile }: Strategy): string | undefined {
  if (!hasWindows) return undefined;
  const groupsThem = (node: Plan) => node.kind === "aggregate" && nodesOf(node).some(({ kind }) => kind === "unnest");
  if (plan.ok && !nodesOf(plan.query.plan).some(groupsThem)) return undefined;
  const compiled = compile();
  if (!compiled.ok) return compiled.reason;
  return compiled.dataflow.window ? undefined : "its last step is not a grouping by windows over a watermark column";
}

/** Why the polled tables cannot be copied into memory, if they cannot. */
function obstacleIn(polled: readonly PlanTable[], plan: LogicalPlan): string | undefined {
  if (polled.length > 0 && polled.length === plan.tables.length) return "none of its tables reports its changes";
  const needy = polled.find(({ table }) => table.columns.some((column) => column.required));
  if (needy) return `${nameOf(needy)} has required columns, so it cannot be read whole`;
  const large = polled.find(({ table }) => (table.estimatedRows ?? 0) > MAX_MIRRORED_ROWS);
  return large && `${nameOf(large)} is too large to copy into memory`;
}
