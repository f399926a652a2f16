import { setImmediate } from "node:timers/promises";
import { showValue } from "../../protocol/records/exact.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import type { Batch, ScanRequest } from "../contract.js";
import { cellWriter } from "./cells.js";
import type { KitColumn, Rows, TableDefinition } from "./table.js";
import { inputCell, whereOf } from "./where.js";

const BATCH_ROWS = 2048;
/** Rows that trickle in are passed on after this long, so that a query that has enough can stop the function. */
const BATCH_MS = 50;

type Cell = (row: object) => string | null;

function cellOf(table: TableDefinition, column: KitColumn): Cell {
  const write = cellWriter(table.name, column);
  const { key } = column;
  const inherited = key in Object.prototype;
  return (row) => (inherited && !Object.hasOwn(row, key) ? null : write((row as Record<string, unknown>)[key]));
}

/** Gathers rows into columns. Each is converted as it arrives, since a function may reuse its row object. */
class BatchBuilder {
  readonly #table: string;
  readonly #cells: readonly Cell[];
  /** Whether a row belongs to the inputs, for a function that may yield the rows of others too. */
  readonly #checks: readonly ((row: object) => boolean)[];
  #columns: (string | null)[][];

  constructor(table: TableDefinition, wanted: readonly KitColumn[], inputs: ScanRequest["inputs"]) {
    this.#table = table.name;
    this.#cells = wanted.map((column) => {
      const input = column.required ? inputCell(column, inputs) : undefined;
      return input === undefined ? cellOf(table, column) : () => input;
    });
    this.#checks = inexactInputs(table).map((column) => {
      const [cell, input] = [cellOf(table, column), inputCell(column, inputs)];
      return (row) => Reflect.get(row, column.key) === undefined || cell(row) === input;
    });
    this.#columns = wanted.map(() => []);
  }

  get size(): number {
    return this.#columns[0]?.length ?? 0;
  }

  add(row: unknown): void {
    if (typeof row !== "object" || row === null || Array.isArray(row) || row instanceof Promise) {
      throw new Error(`table "${this.#table}" gave ${showValue(row)} as a row, which must be an object`);
    }
    if (!this.#checks.every((check) => check(row))) return;
    for (const [index, cell] of this.#cells.entries()) this.#columns[index]?.push(cell(row));
  }

  take(): Batch {
    const columns = this.#columns;
    this.#columns = columns.map(() => []);
    return { kind: "columns", columns };
  }
}

function inexactInputs(table: TableDefinition): KitColumn[] {
  return table.columns.filter(({ filter }) => filter?.required && filter["="] === "inexact");
}

function checkRows(table: TableDefinition, rows: unknown): Rows<unknown> {
  if (typeof rows === "object" && rows !== null && (Symbol.iterator in rows || Symbol.asyncIterator in rows)) {
    return rows as Rows<unknown>;
  }
  throw new Error(`the function of table "${table.name}" gave ${showValue(rows)}, not an array or iterable of rows`);
}

/** May yield an empty batch, so that the consumer regains control even while every row is being dropped. */
async function* batchesOf(rows: Rows<unknown>, builder: BatchBuilder, limit: number): AsyncGenerator<Batch> {
  let left = limit;
  let seen = 0;
  let due = performance.now() + BATCH_MS;
  const take = () => {
    left -= builder.size;
    seen = 0;
    due = performance.now() + BATCH_MS;
    return builder.take();
  };
  // An array is one page, which spares a turn of the promise queue for each row.
  const flat = Array.isArray(rows) && !rows.some((item) => Array.isArray(item) || item instanceof Promise);
  for await (const item of flat ? [rows] : rows) {
    const isPage = Array.isArray(item);
    for (const row of isPage ? item : [item]) {
      builder.add(row);
      if (builder.size >= left) return yield take();
      if (++seen >= BATCH_ROWS) yield take();
    }
    if (isPage || performance.now() >= due) yield take();
  }
  yield take();
}

/** Calls a table's function for one scan. It ends as soon as a signal aborts, whether or not the function does. */
export async function* scanTable(
  table: TableDefinition,
  config: unknown,
  request: ScanRequest,
  ...signals: AbortSignal[]
): AsyncGenerator<Batch> {
  const where = whereOf(table, request);
  if (!where || request.limit === 0) return;
  const wanted = request.columns.map(({ name }) => {
    const column = table.columns.find((each) => each.name === name);
    if (!column) throw new Error(`table "${table.name}" no longer has the column "${name}"`);
    return column;
  });
  const inexact = inexactInputs(table);
  const columns = [...new Set([...wanted, ...inexact])].map(({ key }) => key);
  // Rows that are dropped here would count towards the function's limit.
  const limit = inexact.length > 0 ? undefined : request.limit;
  const builder = new BatchBuilder(table, wanted, request.inputs);

  const controller = linkedController(...signals);
  const { signal } = controller;
  let batches: AsyncGenerator<Batch> | undefined;
  try {
    signal.throwIfAborted();
    const rows = await untilAborted(Promise.resolve(table.rows({ config, where, columns, limit, signal })), signal);
    batches = batchesOf(checkRows(table, rows), builder, request.limit ?? Number.POSITIVE_INFINITY);
    for (;;) {
      const next = await untilAborted(batches.next(), signal);
      // A function that returns when it is aborted has not given every row.
      signal.throwIfAborted();
      if (next.done) return;
      if (next.value.kind === "columns" && next.value.columns[0]?.length) yield next.value;
      // A function that never waits would otherwise keep the server from everything else.
      await setImmediate();
      signal.throwIfAborted();
    }
  } finally {
    controller.abort(new Error("the rows are no longer wanted"));
    controller.detach();
    batches?.return(undefined).catch(() => {});
  }
}
