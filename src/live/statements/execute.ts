import { assertNever, messageOf, RpcError } from "../../protocol/errors.js";
import { parseJson } from "../../protocol/json.js";
import type { ExecuteResult } from "../../protocol/live.js";
import type { SqlType } from "../../protocol/sql-types.js";
import type { Convert } from "../ingest/row-reader.js";
import { LIVE } from "../names.js";
import type { Definitions } from "../objects/definitions.js";
import type { Source } from "../objects/source.js";
import type { Write, Dependencies as WriteDependencies, Writes } from "../objects/writes.js";
import { bytesOfRow, type Row } from "../values/index.js";
import { elementsOf } from "../values/json-text.js";
import { type InsertedValue, parseStatement, type Statement } from "./grammar.js";

const EXPRESSIONS_AT_ONCE = 500;
const BATCH_ROWS = 10_000;

interface Dependencies extends WriteDependencies {
  readonly writes: Writes;
  readonly definitions: Definitions;
}

/** A value as the engine wrote it. */
type Computed = Readonly<{ kind: "computed"; json: string; type: SqlType }>;
type Given = Exclude<InsertedValue, { kind: "expression" }> | Computed;

/** Runs a definition to its end. An INSERT is only prepared, so that the writes behind it need not wait for its sync. */
export async function executeStatement(
  sql: string,
  deps: Dependencies,
  signal: AbortSignal,
): Promise<Write<ExecuteResult>> {
  const statement = parseStatement(sql);
  if (statement.kind !== "insert") {
    const result = await define(statement, deps, signal);
    return async () => result;
  }
  const source = deps.writes.source(statement.table);
  const { columns, from } = statement;
  const positions = columns ? source.reader.positions(columns) : [...source.table.columns.keys()];
  const target = { source, positions, deps, signal };
  const rows = "values" in from ? await fromValues(from.values, target) : await fromQuery(from.query, target);
  return async () => ({ type: "INSERT", object: source.name, rows: await deps.writes.insert(source, () => rows) });
}

async function define(
  statement: Exclude<Statement, { kind: "insert" }>,
  { definitions }: Dependencies,
  signal: AbortSignal,
): Promise<ExecuteResult> {
  switch (statement.kind) {
    case "create-source":
      await definitions.createSource(statement.source, statement.ifNotExists);
      return { type: "CREATE SOURCE", object: statement.source.name };
    case "create-stream":
      await definitions.createStream(statement.stream, statement.ifNotExists, signal);
      return { type: "CREATE STREAM", object: statement.stream.name };
    case "create-sink":
      await definitions.createSink(statement.name, statement.from, statement.options, statement.ifNotExists);
      return { type: "CREATE SINK", object: statement.name };
    case "drop":
      await definitions.drop(statement.object, statement.name, statement.ifExists);
      return {
        type: `DROP ${statement.object.toUpperCase() as Uppercase<typeof statement.object>}`,
        object: statement.name,
      };
    default:
      return assertNever(statement);
  }
}

interface Target {
  readonly source: Source;
  readonly positions: readonly number[];
  readonly deps: Dependencies;
  readonly signal: AbortSignal;
}

/** As with any other write, a value that would have to be rounded does not fit. */
const convert: Convert = (codec, value) => {
  const given = value as Given;
  if (given.kind === "constant") return codec.fromJson(given.value);
  if (given.kind !== "computed") return codec.fromText(given.value);
  if (given.type === codec.type || given.json === "null") return codec.fromWire(given.json);
  if (given.type === "VARCHAR") return codec.fromText(JSON.parse(given.json));
  return codec.type === "JSON" ? codec.fromWire(given.json) : codec.fromJson(parseJson(given.json));
};

async function* run(sql: string, { deps: { engine }, signal }: Target): AsyncGenerator<Computed[][]> {
  const statement = await engine.prepare({ query: sql, language: "sql", namespace: LIVE }, { use: "once" }, signal);
  const bound = await statement.bind([], signal);
  const cursor = bound.open();
  const computed = (json: string, at: number): Computed => ({
    kind: "computed",
    json,
    type: bound.columns[at]?.sqlType ?? "",
  });
  try {
    for (let exhausted = false; !exhausted; ) {
      const batch = await cursor.next(BATCH_ROWS, signal, { maxBytes: 1 << 20 });
      yield Array.from(batch.rows, (row) => elementsOf(row).map(computed));
      exhausted = batch.exhausted;
    }
  } finally {
    await cursor.close();
  }
}

async function fromQuery(query: string, target: Target): Promise<Row[]> {
  const { source, positions, deps } = target;
  // The query has to see the writes that were sent before it.
  await deps.pipeline.transact(() => {});
  const rows: Row[] = [];
  let bytes = 0;
  for await (const batch of run(query, target)) {
    for (const values of batch) {
      const row = source.reader.list(values, positions, rows.length + 1, convert);
      rows.push(row);
      bytes += bytesOfRow(row);
    }
    if (bytes > 0) deps.pipeline.checkMemory(bytes);
  }
  return rows;
}

/** Literals are read directly. The engine evaluates the rest, each as a column so that it keeps its own type. */
async function fromValues(values: readonly (readonly InsertedValue[])[], target: Target): Promise<Row[]> {
  const { source, positions, deps, signal } = target;
  const expressions = values.flatMap((row, at) =>
    row.flatMap((value, place) => (value.kind === "expression" ? [{ value, number: at + 1, place }] : [])),
  );
  const results = new Map<InsertedValue, Computed | undefined>();
  const evaluate = async (some: typeof expressions): Promise<void> => {
    const [first] = some;
    if (!first) return;
    try {
      // As subqueries, so that a function such as unnest cannot give further rows.
      for await (const [row] of run(`SELECT ${some.map(({ value }) => `(SELECT ${value.sql})`)}`, target)) {
        if (row) for (const [at, { value }] of some.entries()) results.set(value, row[at]);
      }
    } catch (error) {
      if (signal.aborted || !(error instanceof RpcError)) throw error;
      if (some.length > 1) {
        await evaluate(some.slice(0, some.length >> 1));
        return evaluate(some.slice(some.length >> 1));
      }
      const column = source.table.columns[positions[first.place] ?? -1]?.name;
      throw source.reader.error(first.number, column, messageOf(error).replace(/ \(line \d+, column \d+\)/, ""));
    }
  };
  if (expressions.length > 0) await deps.pipeline.transact(() => {});
  for (let at = 0; at < expressions.length; at += EXPRESSIONS_AT_ONCE) {
    await evaluate(expressions.slice(at, at + EXPRESSIONS_AT_ONCE));
  }
  return values.map((row, at) =>
    source.reader.list(
      row.map((value) => results.get(value) ?? value),
      positions,
      at + 1,
      convert,
    ),
  );
}
