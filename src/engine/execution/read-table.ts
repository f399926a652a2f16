import type { Table } from "../../connectors/contract.js";
import type { Expr } from "../../plan/expr.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import { encodeRow, encodeValue } from "./encode.js";
import { retryUntilFirst, runError } from "./failures.js";
import type { EngineDeps } from "./run.js";
import { emptyRelation, Stage, scanColumns } from "./stage.js";

export interface TableRead {
  readonly active: ActiveConnector;
  readonly table: Table;
  /** Rows that fail these predicates may be left out. */
  readonly predicates: readonly Expr[];
  /** Called with how many rows have been fetched, before any is yielded. It may throw. */
  progress(rows: number): void;
}

/** Every column, with the values that a query would see. A JSON value comes as its text, so its `null` is not NULL. */
export function readTable(request: TableRead, deps: EngineDeps, signal: AbortSignal) {
  return retryUntilFirst(() => readOnce(request, deps, signal), signal);
}

async function* readOnce(request: TableRead, deps: EngineDeps, signal: AbortSignal) {
  const { binder, database } = deps;
  const columns = scanColumns(request.active, request.table, request.table.columns);
  const stage = new Stage(columns, deps);
  try {
    await fetchRows(request, stage, signal);
    const shape = await binder.describe(emptyRelation(columns.map(({ type }) => type)), signal);
    const values = shape.columns.map(({ structure }, at) =>
      encodeValue(`c${at}`, structure.type === "JSON" ? { kind: "scalar", type: "VARCHAR" } : structure),
    );
    yield* database.stream(`SELECT ${encodeRow(values)} FROM (${await stage.relation()})`, { signal });
  } catch (error) {
    throw runError(error);
  } finally {
    await stage.close();
  }
}

async function fetchRows({ active, table, predicates, progress }: TableRead, stage: Stage, signal: AbortSignal) {
  const { source } = active;
  const sent = predicates.filter((predicate) => source.support(table, predicate).level !== "unsupported");
  let stopped: unknown;
  const onBatch = async () => {
    try {
      progress(stage.rows);
    } catch (error) {
      stopped = error;
      throw error;
    }
  };
  try {
    const reader = await source.read(signal);
    const batches = reader.scan({ table, columns: table.columns, predicates: sent, inputs: {} }, signal);
    await stage.drain(batches, onBatch).finally(() => reader.close());
  } catch (error) {
    signal.throwIfAborted();
    throw stopped ?? active.failure(error, table.name);
  }
  signal.throwIfAborted();
}
