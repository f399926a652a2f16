import type { Batch, PendingCheck, Reader, ScanRequest } from "../../connectors/contract.js";
import type { Database } from "../../duckdb/database.js";
import { columnsIn, type Expr, replaceColumns } from "../../plan/expr.js";
import { constant } from "../../plan/expressions.js";
import type { Ids } from "../../plan/ids.js";
import type { Query } from "../../plan/plan.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import type { ActiveConnector } from "../connectors/opening.js";
import { requiredColumns } from "../planner/leaves.js";
import { printExpr } from "../planner/print.js";
import { keyRequests, narrowedQuery } from "../planner/scans.js";
import { type KeySource, MAX_INPUTS, type ScanStep, type Step, type ValueSource } from "../planner/steps.js";
import type { Values } from "./read-values.js";
import { conversionError, type SpoolColumn, type Stage, scanColumns } from "./stage.js";

const MAX_CONCURRENT_REQUESTS = 8;

type Request = Requests["requests"][number];

/** The columns of the step's batches. */
export function spoolColumns(step: Step, ids: Ids): SpoolColumn[] {
  if (step.kind === "scan") return scanColumns(step.active, step.used.table, step.columns);
  return step.leaf.query.outputs.map((output) => ({
    label: `${step.active.name}.${ids.show(output)}`,
    type: output.type,
  }));
}

/** Makes the step's requests, a few at a time, and returns a SELECT of their rows under the query's types. */
export async function fetchStep(
  step: Step,
  requests: readonly Request[],
  { reader, stage, database }: Readonly<{ reader: Reader; stage: Stage; database: Database }>,
  signal: AbortSignal,
): Promise<string> {
  const relation = async () => (step.kind === "scan" ? castAndLimit(step, await stage.relation()) : stage.relation());
  const stop = linkedController(signal);
  const enough = new Error("the query has enough rows");
  const wanted = step.kind === "scan" ? step.limit?.rows : undefined;

  let nextCount = wanted ?? Number.POSITIVE_INFINITY;
  const onBatch = async () => {
    stop.signal.throwIfAborted();
    if (wanted === undefined || stage.rows < nextCount) return;
    const seen = stage.rows;
    nextCount = Number.POSITIVE_INFINITY;
    const [counted] = await database.all(`SELECT count(*) FROM (${await relation()})`, { signal: stop.signal });
    const missing = wanted - Number(counted?.[0]);
    if (missing <= 0) throw enough;
    nextCount = seen + Math.max(missing, seen / 2);
  };

  const read = (request: Request, from: Reader, signal: AbortSignal) =>
    withSourceErrors(step.active, tableNameOf(step), () => request(from, signal), signal);
  const unchecked = new Map<Request, PendingCheck>();
  async function* batchesOf(request: Request) {
    for await (const batch of read(request, reader, stop.signal)) {
      if (batch.kind === "bytes" && batch.pendingCheck) unchecked.set(request, batch.pendingCheck);
      else unchecked.delete(request);
      yield batch;
    }
    unchecked.delete(request);
  }

  const queue = requests.values();
  const work = async () => {
    for (const request of queue) {
      stop.signal.throwIfAborted();
      await stage.drain(batchesOf(request), onBatch);
    }
  };
  const workers = Math.min(requests.length, step.active.source.concurrency ?? MAX_CONCURRENT_REQUESTS);
  try {
    await untilAborted(Promise.all(Array.from({ length: workers }, work)), stop.signal);
  } catch (error) {
    stop.abort(error);
    if (error !== enough) throw error;
  } finally {
    stop.detach();
  }
  for (const [request, check] of [...unchecked]) {
    const limit = check === "rows" ? stage.rows : 0;
    const limited: Reader = { ...reader, scan: (scan, signal) => reader.scan({ ...scan, limit }, signal) };
    for await (const _ of read(request, limited, signal));
  }
  return relation();
}

export const tableNameOf = (step: Step) => (step.kind === "scan" ? step.used.table.name : undefined);

/** The batches of `read`, with the source named in whatever it throws. */
export async function* withSourceErrors(
  active: ActiveConnector,
  table: string | undefined,
  read: () => AsyncIterable<Batch>,
  signal: AbortSignal,
): AsyncGenerator<Batch> {
  try {
    yield* read();
  } catch (error) {
    signal.throwIfAborted();
    throw active.failure(error, table);
  }
  // A read that ends because it was stopped has not given every row.
  signal.throwIfAborted();
}

/** The scan's rows with the types that the query was bound to, and no more of them than it needs. */
function castAndLimit({ used, columns, limit, active }: ScanStep, rows: string): string {
  const values = columns.map(({ name, type }, at) => {
    const bound = used.found.table.columns.find((column) => column.name === name)?.type ?? type;
    const [value, converted] = [`raw.c${at}`, `TRY_CAST(raw.c${at} AS ${bound})`];
    if (bound === type) return value;
    const failure = conversionError(`${active.name}.${used.table.name}.${name}`, value, bound);
    return `CASE WHEN TRY_CAST(${converted} AS ${type}) IS NOT DISTINCT FROM ${value} THEN ${converted} ELSE ${failure} END`;
  });
  const typed = `SELECT ${values.map((value, at) => `${value} AS c${at}`).join(", ")} FROM (${rows}) AS raw`;
  if (!limit) return typed;
  const position = (name: string) => columns.findIndex((column) => column.name === name);
  const where = limit.where.map((filter) =>
    printExpr(replaceColumns(filter, (column) => ({ ...column, name: `c${position(column.name)}` }))),
  );
  return `SELECT * FROM (${typed}) WHERE ${where.join(" AND ") || "true"} LIMIT ${limit.rows}`;
}

export type ReadValues = (source: ValueSource, maxKeys: number) => Promise<Values>;

export interface Requests {
  readonly requests: readonly ((reader: Reader, signal: AbortSignal) => AsyncIterable<Batch>)[];
  /** What was sent of the step's keys or inputs, for `explain`. */
  readonly outcome: string | undefined;
}

export function scanRequest(step: ScanStep, inputs: ScanRequest["inputs"] = {}, keys?: Expr): ScanRequest {
  const predicates = keys ? [...step.predicates, keys] : step.predicates;
  const limit = step.local.length === 0 ? step.limit?.rows : undefined;
  return { table: step.used.table, columns: step.columns, predicates, inputs, limit };
}

/** What to ask the step's source, once the steps that it depends on are done. `requested` has the inputs already fetched. */
export async function requestsOf(step: Step, read: ReadValues, requested: Set<string>): Promise<Requests> {
  if (step.kind === "scan" && step.inputs) return forInputs(step, await read(step.inputs, MAX_INPUTS + 1), requested);
  const request = (keys?: Expr) => (reader: Reader, signal: AbortSignal) =>
    step.kind === "scan"
      ? reader.scan(scanRequest(step, {}, keys), signal)
      : runQuery(reader, narrowedQuery(step, keys), signal);

  const needed: KeySource[] = [];
  for (const source of step.keys) if (source.aliases && (await read(source.aliases, 1)).length > 0) needed.push(source);
  if (needed.length > 1) throw unsentAliases(step, needed, "only one column's keys can be");

  let outcome: string | undefined;
  for (const source of needed.length > 0 ? needed : step.keys.filter(({ aliases }) => !aliases)) {
    const values = (await read(source, source.maxKeys + 2)).map((row) => row[0] ?? null);
    const conditions = keyConditions(step, source, values);
    if (typeof conditions !== "string")
      return { requests: conditions.map(request), outcome: `sent ${counted(values.length, "key")}` };
    if (source.aliases) throw unsentAliases(step, needed, conditions);
    outcome = `no keys were sent: ${conditions}`;
  }
  return { requests: [request()], outcome };
}

function unsentAliases({ active }: Step, sources: readonly KeySource[], reason: string): RpcError {
  const columns = sources.flatMap(({ operand }) => columnsIn(operand).map(({ name }) => name)).join(" and ");
  const problem = `some keys for ${columns} are in a short form, which matches only if it is sent to ${active.name}`;
  const remedy = "give them in full, or compare them with the start of the column, by left()";
  return new RpcError(ErrorCode.invalidQuery, `${problem}, but ${reason}; ${remedy}`, { connector: active.name });
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** A condition for each request, or why the whole table has to be read. */
function keyConditions(step: Step, { operand, nulls, maxKeys }: KeySource, values: readonly (string | null)[]) {
  const keys = values.filter((value) => value !== null).map((value) => constant(operand.type, value));
  const nullKey = keys.length < values.length;
  if (keys.length > maxKeys) return `there are more than ${maxKeys}`;
  if (nullKey && nulls === "mark") return "one is NULL, so every row matters";
  const wantsNulls = nulls === "mark" || (nulls === "keep" && nullKey);
  return keyRequests(step, operand, keys, wantsNulls) ?? "the source cannot filter by these";
}

function forInputs(step: ScanStep, rows: readonly (readonly (string | null)[])[], requested: Set<string>): Requests {
  const names = requiredColumns(step.used).map((column) => column.name);
  if (rows.length > MAX_INPUTS) {
    const table = step.used.found.shownName;
    throw new RpcError(ErrorCode.limit, `${table} would be asked for over ${MAX_INPUTS} values of ${names.join(", ")}`);
  }
  const requests = rows.flatMap((row) => {
    const key = JSON.stringify(row);
    if (requested.has(key)) return [];
    requested.add(key);
    const inputs = Object.fromEntries(names.map((name, at) => [name, row[at] ?? ""]));
    return [(reader: Reader, signal: AbortSignal) => reader.scan(scanRequest(step, inputs), signal)];
  });
  return { requests, outcome: `asked for ${counted(requests.length, "value")}` };
}

export function runQuery(reader: Reader, query: Query, signal: AbortSignal): AsyncIterable<Batch> {
  if (!reader.run) throw new Error("it accepts queries, but cannot run them");
  return reader.run(query, signal);
}
