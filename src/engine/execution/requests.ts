import type { Batch, Reader, ScanRequest } from "../../connectors/contract.js";
import { columnsIn, type Expr } from "../../plan/expr.js";
import type { Query } from "../../plan/plan.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { constant } from "../planner/expressions.js";
import { keyRequests, narrowedQuery } from "../planner/keys/requests.js";
import { requiredColumns } from "../planner/leaves.js";
import { type KeySupply, MAX_INPUTS, type ScanStep, type Step, type Supply } from "../planner/steps.js";
import type { Values } from "./read-supply.js";

export type ReadSupply = (supply: Supply, most: number) => Promise<Values>;

export interface Requests {
  readonly requests: readonly ((reader: Reader, signal: AbortSignal) => AsyncIterable<Batch>)[];
  /** What came of the step's supplies, for `explain`. */
  readonly outcome: string | undefined;
}

export function scanRequest(step: ScanStep, inputs: ScanRequest["inputs"] = {}, keys?: Expr): ScanRequest {
  const predicates = keys ? [...step.predicates, keys] : step.predicates;
  const limit = step.local.length === 0 ? step.limit?.rows : undefined;
  return { table: step.used.table, columns: step.columns, predicates, inputs, limit };
}

/** What to ask the step's source, once the steps that supply it are done. `asked` has the inputs already fetched. */
export async function requestsOf(step: Step, read: ReadSupply, asked: Set<string>): Promise<Requests> {
  if (step.kind === "scan" && step.inputs) return forInputs(step, await read(step.inputs, MAX_INPUTS + 1), asked);
  const request = (keys?: Expr) => (reader: Reader, signal: AbortSignal) =>
    step.kind === "scan"
      ? reader.scan(scanRequest(step, {}, keys), signal)
      : runQuery(reader, narrowedQuery(step, keys), signal);

  const needed: KeySupply[] = [];
  for (const supply of step.keys) if (supply.aliases && (await read(supply.aliases, 1)).length > 0) needed.push(supply);
  if (needed.length > 1) throw unsentAliases(step, needed, "only one column's keys can be");

  let outcome: string | undefined;
  for (const supply of needed.length > 0 ? needed : step.keys.filter(({ aliases }) => !aliases)) {
    const values = (await read(supply, supply.most + 2)).map((row) => row[0] ?? null);
    const conditions = keyConditions(step, supply, values);
    if (typeof conditions !== "string")
      return { requests: conditions.map(request), outcome: `sent ${counted(values.length, "key")}` };
    if (supply.aliases) throw unsentAliases(step, needed, conditions);
    outcome = `no keys were sent: ${conditions}`;
  }
  return { requests: [request()], outcome };
}

function unsentAliases({ active }: Step, supplies: readonly KeySupply[], reason: string): RpcError {
  const columns = supplies.flatMap(({ operand }) => columnsIn(operand).map(({ name }) => name)).join(" and ");
  const problem = `some keys for ${columns} are in a short form, which matches only if it is sent to ${active.name}`;
  const remedy = "give them in full, or compare them with the start of the column, by left()";
  return new RpcError(ErrorCode.invalidQuery, `${problem}, but ${reason}; ${remedy}`, { connector: active.name });
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** A condition for each request, or why the whole table has to be read. */
function keyConditions(step: Step, { operand, nulls, most }: KeySupply, values: readonly (string | null)[]) {
  const keys = values.filter((value) => value !== null).map((value) => constant(operand.type, value));
  const nullKey = keys.length < values.length;
  if (keys.length > most) return `there are more than ${most}`;
  if (nullKey && nulls === "mark") return "one is NULL, so every row matters";
  const wantsNulls = nulls === "mark" || (nulls === "keep" && nullKey);
  return keyRequests(step, operand, keys, wantsNulls) ?? "the source cannot filter by these";
}

function forInputs(step: ScanStep, rows: readonly (readonly (string | null)[])[], asked: Set<string>): Requests {
  const names = requiredColumns(step.used).map((column) => column.name);
  if (rows.length > MAX_INPUTS) {
    const table = step.used.found.shownName;
    throw new RpcError(ErrorCode.limit, `${table} would be asked for over ${MAX_INPUTS} values of ${names.join(", ")}`);
  }
  const requests = rows.flatMap((row) => {
    const key = JSON.stringify(row);
    if (asked.has(key)) return [];
    asked.add(key);
    const inputs = Object.fromEntries(names.map((name, at) => [name, row[at] ?? ""]));
    return [(reader: Reader, signal: AbortSignal) => reader.scan(scanRequest(step, inputs), signal)];
  });
  return { requests, outcome: `asked for ${counted(requests.length, "value")}` };
}

export function runQuery(reader: Reader, query: Query, signal: AbortSignal): AsyncIterable<Batch> {
  if (!reader.run) throw new Error("it accepts queries, but cannot run them");
  return reader.run(query, signal);
}
