import type { Table } from "../../../connectors/contract.js";
import type { ActiveConnector } from "../../../engine/connectors/active-connectors.js";
import type { Engine } from "../../../engine/engine.js";
import type { Expr } from "../../../plan/expr.js";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";
import { integerRange } from "../../../protocol/sql-types.js";
import { MemoryLimitError } from "../../memory.js";
import { MemoryTable, type TableColumn } from "../../tables/table.js";
import { bytesOfRow, ConversionError, type Row, RowCodec } from "../../values/index.js";
import { loadRows } from "../replica.js";

/** A table that does not fit the memory that it may take. */
export class TooLarge extends RpcError {
  constructor(name: string, bytes: number) {
    const problem = `${name} does not fit the ${Math.floor(bytes / 1e6)} MB of live memory that are free`;
    super(ErrorCode.limit, `${problem}; raise --live-memory`, { table: name });
  }
}

export interface Fetch {
  readonly name: string;
  /** The connector, with no cache around it. */
  readonly database: ActiveConnector;
  readonly table: Table;
  readonly maxBytes: number;
  /** The keys to fetch, as rows. Other rows may then be left out. */
  readonly keys?: readonly Row[] | undefined;
}

export function emptyTable(name: string, { columns, primaryKey }: Table): MemoryTable {
  return new MemoryTable({ name, columns, primaryKey });
}

export function sameColumns(a: readonly TableColumn[], b: readonly TableColumn[]): boolean {
  return a.length === b.length && a.every(({ name, type }, at) => b[at]?.name === name && b[at].type === type);
}

/** Reads a table from its database, in one snapshot. Throws `TooLarge` as soon as that is clear. */
export async function fetchTable(engine: Engine, fetch: Fetch, signal: AbortSignal): Promise<MemoryTable> {
  const { name, database, table, maxBytes, keys } = fetch;
  const loaded = emptyTable(name, table);
  const codec = new RowCodec(table.columns.map(({ type }) => (type === "JSON" ? "VARCHAR" : type)));
  const check = (bytes: number) => {
    if (bytes > maxBytes) throw new TooLarge(name, maxBytes);
  };
  const leastRowBytes = bytesOfRow(table.columns.map(() => null));
  const predicates = keys ? keyPredicates(loaded, keys) : [];
  const progress = (rows: number) => check(rows * leastRowBytes);
  try {
    for await (const rows of engine.readTable({ active: database, table, predicates, progress }, signal)) {
      loadRows(
        loaded,
        rows.map((row) => codec.fromWire(row)),
      );
      check(loaded.bytes);
    }
  } catch (error) {
    if (error instanceof MemoryLimitError) throw new TooLarge(name, loaded.bytes);
    if (!(error instanceof ConversionError)) throw error;
    throw database.failure(new Error(`it cannot be cached: ${error.message}`), table.name);
  }
  return loaded;
}

/** Only for the types in which a value's text is also how a constant is spelled. */
function keyPredicates({ key, columns, codec }: MemoryTable, keys: readonly Row[]): Expr[] {
  return key.flatMap((at): Expr[] => {
    const { name, type } = columns[at] as TableColumn;
    if (type !== "VARCHAR" && type !== "UUID" && !integerRange(type)) return [];
    const texts = new Set(keys.map((row) => codec.columns[at]?.toText(row[at] ?? null) ?? null));
    const values = [...texts].map((value): Expr => ({ kind: "constant", type, value }));
    return [{ kind: "in", type: "BOOLEAN", args: [{ kind: "column", type, name }, ...values] }];
  });
}
