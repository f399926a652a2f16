import type { Database, RunOptions } from "../../duckdb/database.js";
import { integerRange } from "../../protocol/sql-types.js";
import type { Leaf } from "../planner/leaves.js";
import { Printer } from "../planner/print.js";
import { leafRelation, positionOf, type Step, stepOf, type ValueSource } from "../planner/steps.js";
import type { Stage } from "./stage.js";

/** Parsing more than this would hold up the event loop, and is as quick in DuckDB. */
const MAX_BYTES = 2 << 20;
/** A JavaScript number holds these exactly. */
const MAX_DIGITS = 15;
const [TAB, NEWLINE, MINUS, ZERO, BACKSLASH, CAPITAL_N] = [9, 10, 45, 48, 92, 78];

export type Values = (string | null)[][];

/** The steps of a run. Those that a value source reads have been fetched. */
export interface FetchedSteps {
  readonly steps: readonly Step[];
  fetched(step: Step): Readonly<{ relation: string; stage: Stage }>;
  readonly database: Database;
}

/** Up to `maxRows` distinct rows of a value source in ascending order, each value spelled as a constant is. */
export async function readValues(
  source: ValueSource,
  maxRows: number,
  from: FetchedSteps,
  options: RunOptions,
): Promise<Values> {
  const spooled = await spooledKeys(source, from);
  if (spooled) return spooled.slice(0, maxRows).map((key) => [key]);

  const { query } = source;
  const relation = (leaf: Leaf) => leafRelation(leaf, from.steps, (step) => from.fetched(step).relation);
  const rows = `(SELECT DISTINCT * FROM (${new Printer(relation, true).query(query)}) LIMIT ${maxRows})`;
  const [only, another] = query.outputs;
  if (only && !another && integerRange(only.type)) {
    // One text comes out of DuckDB several times as fast as its rows do.
    const [[list] = []] = await from.database.all(
      `SELECT to_json(list_sort(list(c0))::VARCHAR[]) FROM ${rows}`,
      options,
    );
    return (JSON.parse(String(list)) as (string | null)[] | null)?.map((key) => [key]) ?? [];
  }
  const spelled = query.outputs.map(({ type }, at) =>
    type === "BLOB" ? `lower(hex(c${at}))` : `CAST(c${at} AS VARCHAR)`,
  );
  const order = query.outputs.map((_, at) => `c${at}`).join(", ");
  return (await from.database.all(`SELECT ${spelled.join(", ")} FROM ${rows} ORDER BY ${order}`, options)) as Values;
}

/** Keys that are just a column of integers from a database need no statement. */
async function spooledKeys({ query }: ValueSource, from: FetchedSteps): Promise<(string | null)[] | undefined> {
  const { plan, outputs } = query;
  const [inputs, where] = plan.kind === "select" ? [plan.inputs, plan.where] : [[plan], []];
  const [[leaf], [key]] = [inputs, outputs];
  if (inputs.length > 1 || outputs.length > 1 || leaf?.kind !== "scan" || key?.kind !== "column") return undefined;
  const step = stepOf(leaf as Leaf, from.steps);
  const at = positionOf(step, leaf as Leaf, key.name);
  const asFetched =
    step.kind === "query"
      ? where.length === 0
      : step.local.length === 0 && !step.limit && !step.inputs && step.columns[at]?.type === key.type;
  if (!asFetched || !step.active.source.translate || !integerRange(key.type)) return undefined;
  const bytes = await from.fetched(step).stage.text(MAX_BYTES);
  return bytes && integersIn(bytes, at);
}

/** The distinct values of a column of COPY text, ascending and with NULL last, if all are plain integers. */
export function integersIn(bytes: Buffer, column: number): (string | null)[] | undefined {
  const values: number[] = [];
  let hasNull = false;
  for (let at = 0; at < bytes.length; at = bytes.indexOf(NEWLINE, at) + 1 || bytes.length) {
    for (let skipped = 0; skipped < column; at++) {
      if (at === bytes.length || bytes[at] === NEWLINE) return undefined;
      if (bytes[at] === TAB) skipped++;
    }
    if (bytes[at] === BACKSLASH && bytes[at + 1] === CAPITAL_N) {
      hasNull = true;
      continue;
    }
    const sign = bytes[at] === MINUS ? -1 : 1;
    if (sign < 0) at++;
    const start = at;
    let value = 0;
    for (let byte = bytes[at] ?? 0; byte !== TAB && byte !== NEWLINE; byte = bytes[++at] ?? 0) {
      if (byte < ZERO || byte > ZERO + 9) return undefined;
      value = value * 10 + byte - ZERO;
    }
    if (at === start || at - start > MAX_DIGITS) return undefined;
    values.push(sign * value);
  }
  const keys: (string | null)[] = [];
  let last = Number.NaN;
  for (const value of Float64Array.from(values).sort()) {
    if (value !== last) keys.push(String(value));
    last = value;
  }
  if (hasNull) keys.push(null);
  return keys;
}
