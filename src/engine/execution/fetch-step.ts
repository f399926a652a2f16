import type { Batch, PendingCheck, Reader } from "../../connectors/contract.js";
import type { Database } from "../../duckdb/database.js";
import { replaceColumns } from "../../plan/expr.js";
import type { Ids } from "../../plan/ids.js";
import type { RpcError } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import { printExpr } from "../planner/print.js";
import type { ScanStep, Step } from "../planner/steps.js";
import type { Requests } from "./requests.js";
import { misfit, type SpoolColumn, scanColumns } from "./spool.js";
import type { Stage } from "./stage.js";

const REQUESTS_AT_ONCE = 8;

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
  const relation = async () => (step.kind === "scan" ? shaped(step, await stage.relation()) : stage.relation());
  const stop = linkedController(signal);
  const enough = new Error("the query has enough rows");
  const wanted = step.kind === "scan" ? step.limit?.rows : undefined;

  let nextCount = wanted ?? Number.POSITIVE_INFINITY;
  const taken = async () => {
    stop.signal.throwIfAborted();
    if (wanted === undefined || stage.rows < nextCount) return;
    const seen = stage.rows;
    nextCount = Number.POSITIVE_INFINITY;
    const [counted] = await database.all(`SELECT count(*) FROM (${await relation()})`, { signal: stop.signal });
    const missing = wanted - Number(counted?.[0]);
    if (missing <= 0) throw enough;
    nextCount = seen + Math.max(missing, seen / 2);
  };

  const unchecked = new Map<Request, PendingCheck>();
  async function* batchesOf(request: Request) {
    for await (const batch of blaming(step, () => request(reader, stop.signal), stop.signal)) {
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
      await stage.drain(batchesOf(request), taken);
    }
  };
  const workers = Math.min(requests.length, step.active.source.concurrency ?? REQUESTS_AT_ONCE);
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
    for await (const _ of blaming(step, () => request(limited, signal), signal));
  }
  return relation();
}

/** What the step's source threw, as an error that names the connector and the table. */
export function stepFailure(step: Step, error: unknown): RpcError {
  return step.active.failure(error, step.kind === "scan" ? step.used.table.name : undefined);
}

/** Names the source in whatever it throws. */
async function* blaming(step: Step, read: () => AsyncIterable<Batch>, signal: AbortSignal): AsyncGenerator<Batch> {
  try {
    yield* read();
  } catch (error) {
    signal.throwIfAborted();
    throw stepFailure(step, error);
  }
  // A read that ends because it was stopped has not given every row.
  signal.throwIfAborted();
}

/** The scan's rows with the types that the query was bound to, and no more of them than it needs. */
function shaped({ used, columns, limit, active }: ScanStep, rows: string): string {
  const values = columns.map(({ name, type }, at) => {
    const bound = used.found.table.columns.find((column) => column.name === name)?.type ?? type;
    const [value, converted] = [`raw.c${at}`, `TRY_CAST(raw.c${at} AS ${bound})`];
    if (bound === type) return value;
    const failure = misfit(`${active.name}.${used.table.name}.${name}`, value, bound);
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
