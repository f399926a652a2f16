import { quoteName, quoteText } from "../../duckdb/quote.js";
import type { Engine } from "../../engine/engine.js";
import type { LogicalPlan, PlanTable, ResultColumn } from "../../engine/statement.js";
import type { Expr } from "../../plan/expr.js";
import type { Plan } from "../../plan/plan.js";
import { LIVE, repeatedName, schemaError } from "../names.js";
import type { StreamDefinition } from "../storage/records.js";
import { memoryOf, nameOf } from "../tables/scan.js";
import type { MemoryTable } from "../tables/table.js";
import { roundTrips } from "../values/index.js";
import { type Strategy, type Views, withoutEmitClause } from "../views/views.js";
import { MAX_DURATION_S, writeDuration } from "./duration.js";

/** A stream as a client asked for it. `refresh` is in seconds. */
export type StreamRequest = Pick<StreamDefinition, "name" | "sql" | "refresh">;

/** A stream's query, bound to its tables. */
export interface PlannedStream {
  readonly definition: StreamDefinition;
  readonly strategy: Strategy;
}

export interface PlanDependencies {
  readonly engine: Engine;
  readonly views: Views;
  /** The shortest `refresh`, in seconds. */
  readonly minPeriod: number;
}

/**
 * In a stream's query, a plain name means a source or a stream before any other table. A `stored` stream keeps its
 * columns, which its rows, its sinks and other streams rely on.
 */
export async function planStream(
  { name, sql, refresh }: StreamRequest,
  deps: PlanDependencies,
  signal: AbortSignal,
  stored?: StreamDefinition,
): Promise<PlannedStream> {
  const refuse = (problem: string) => schemaError(name, `${name}: ${problem}`);
  if (!stored && refresh !== undefined && !(refresh >= deps.minPeriod && refresh <= MAX_DURATION_S)) {
    throw refuse(`its refresh has to be from ${writeDuration(deps.minPeriod)} (min-period) to 100 years`);
  }
  const { query, ...windows } = withoutEmitClause({ query: sql, language: "sql", namespace: LIVE });
  const options = { use: "watched", resolved: stored?.resolved } as const;
  const prepare = (text: string) => deps.engine.prepare({ ...query, query: text }, options, signal);
  const written = await prepare(query.query);
  const conformed = stored && withStoredColumns(query.query, written.columns, stored);
  const statement = conformed ? await prepare(conformed) : written;
  if (statement.parameters.length > 0) throw refuse("a stream's query cannot have parameters");
  const request = { bound: await statement.bind([], signal), ...windows };
  const columns = request.bound.columns.map(({ name, sqlType }) => ({ name, type: sqlType }));
  const twice = repeatedName(columns.map((column) => column.name));
  if (twice) throw refuse(`two of its columns are named "${twice}"; rename one with AS`);
  const unsupported = columns.find(({ type }) => !roundTrips(type));
  if (unsupported)
    throw refuse(
      `a stream cannot hold the ${unsupported.type} of "${unsupported.name}"; cast it to JSON, or select its parts`,
    );

  const strategy = await deps.views.strategy(request, signal);
  const { plan } = strategy;
  const [polled] = strategy.polled;
  // A stream that was stored with event time may have windows behind it, which would drop the rows of a late refresh.
  if (polled && (refresh === undefined || stored?.time)) {
    const advice = "cache it, use a live query with a schedule, or create the stream WITH (refresh = '30 seconds')";
    throw refuse(`${nameOf(polled)} does not report its changes; ${advice}`);
  }
  deps.views.checkWindows(request, strategy);
  const compiled = strategy.compile();
  const windowed = compiled.ok && compiled.dataflow.window !== undefined;
  const cached = windowed ? plan.tables.find((table) => !memoryOf(table)) : undefined;
  if (cached) {
    throw refuse(`a stream with windows reads only sources and streams; make ${nameOf(cached)} a stream of its own`);
  }
  const time = columns.flatMap(({ name: column }, at) => {
    const source = plan.ok && !polled && sourceOfTime(plan.query.outputs[at], plan.query.plan, plan);
    return source ? [{ column, source: source.name }] : [];
  });
  const inputs = plan.tables.map(nameOf);
  const definition = { name, sql: sql.trim(), columns, inputs, time: time[0] ?? null, windowed, refresh };
  return { definition: { ...definition, resolved: polled && written.resolved }, strategy };
}

/** The source whose watermark `expr` follows, if it is a column of event time that filters and joins only pass on. */
function sourceOfTime(expr: Expr | undefined, node: Plan, plan: LogicalPlan & { ok: true }): MemoryTable | undefined {
  if (expr?.kind !== "column") return undefined;
  const isColumn = ({ as }: Readonly<{ as: { name: string } }>) => as.name === expr.name;
  switch (node.kind) {
    case "scan": {
      const table = memoryOf(plan.tables[plan.tableOf(node)] as PlanTable);
      const column = table?.time && table.columns[table.time.column];
      return column && node.columns.find(isColumn)?.name === column.name ? table.time?.source : undefined;
    }
    case "project":
      return sourceOfTime(node.columns.find(isColumn)?.expr ?? expr, node.input, plan);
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

/**
 * A query that gives the rows of `sql` under the names and types that a stream was stored with. Undefined if `columns`
 * are those already, or cannot be made so.
 *
 * Sources and streams never change their columns, so over them the difference comes from a release that gave an
 * expression another type or name, and its values are cast. A cached table may have been altered, so there a name has
 * to be the same, and a value that the cast would change is an error.
 */
function withStoredColumns(
  sql: string,
  columns: readonly ResultColumn[],
  stored: StreamDefinition,
): string | undefined {
  const isSameName = ({ name }: ResultColumn, at: number) => name === stored.columns[at]?.name;
  const isSame = (column: ResultColumn, at: number) =>
    isSameName(column, at) && column.sqlType === stored.columns[at]?.type;
  const isFixed = stored.inputs.every((input) => !input.includes("."));
  if (columns.length !== stored.columns.length || columns.every(isSame)) return undefined;
  if (!isFixed && !columns.every(isSameName)) return undefined;

  const values = stored.columns.map(({ name, type }, at) => {
    const [value, own] = [`c${at}`, columns[at]?.sqlType];
    if (own === type) return `${value} AS ${quoteName(name)}`;
    const cast = `CAST(${value} AS ${type})`;
    const misfit = quoteText(`a value of ${name} does not fit ${type}; drop the stream and create it again`);
    const exact = `CASE WHEN CAST(${cast} AS ${own}) IS NOT DISTINCT FROM ${value} THEN ${cast} ELSE error(${misfit}) END`;
    return `${isFixed ? cast : exact} AS ${quoteName(name)}`;
  });
  return `SELECT ${values.join(", ")} FROM (${sql}\n) AS stream(${columns.map((_, at) => `c${at}`).join(", ")})`;
}
