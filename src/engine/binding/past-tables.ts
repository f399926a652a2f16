import type { Table } from "../../connectors/contract.js";
import { quoteName } from "../../duckdb/quote.js";
import type { Catalog, FoundTable, NamePart } from "../catalog/catalog.js";
import type { BoundStatement } from "../statement.js";

/** A subscription's condition. No connector has its past tables, so run it with a substitute for each. */
export interface BoundCondition {
  readonly bound: BoundStatement;
  /** Whether a table of the plan stands for its rows before a transaction. */
  isPast(table: Table): boolean;
}

/** The catalog, plus for each table that is added a past table, which stands for its rows before a transaction. */
export class PastTables implements Pick<Catalog, "find"> {
  readonly #catalog: Catalog;
  readonly #pastTables = new Map<string, FoundTable>();

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
  }

  /** Returns the past table's name in SQL. */
  add(found: FoundTable): string {
    const name = `previously ${found.sqlName}`;
    const table = { ...found.table, past: true };
    const pastTable = this.#pastTables.get(name) ?? { ...found, table, sqlName: quoteName(name) };
    this.#pastTables.set(name, pastTable);
    return pastTable.sqlName;
  }

  async find(name: readonly NamePart[], namespace: string | undefined, signal: AbortSignal): Promise<FoundTable> {
    const pastTable = name.length === 1 ? this.#pastTables.get(name[0]?.text ?? "") : undefined;
    return pastTable ?? this.#catalog.find(name, namespace, signal);
  }
}

export const isPast = (table: Table) => "past" in table;
