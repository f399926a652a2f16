import type { Table } from "../connectors/contract.js";
import { quoteName } from "../duckdb/quote.js";
import type { Catalog, FoundTable, NamePart } from "./catalog/catalog.js";
import type { BoundStatement } from "./statement.js";

/** A subscription's condition. No connector has its past tables, so run it with a substitute for each. */
export interface BoundCondition {
  readonly bound: BoundStatement;
  /** Whether a table of the plan stands for its rows before a transaction. */
  isPast(table: Table): boolean;
}

/** The catalog, and beside each table that is added to it a twin that stands for its rows before a transaction. */
export class PastTables implements Pick<Catalog, "find"> {
  readonly #catalog: Catalog;
  readonly #twins = new Map<string, FoundTable>();

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
  }

  /** Returns the name of the twin in SQL. */
  add(found: FoundTable): string {
    const name = `previously ${found.sqlName}`;
    const table = { ...found.table, past: true };
    const twin = this.#twins.get(name) ?? { ...found, table, sqlName: quoteName(name) };
    this.#twins.set(name, twin);
    return twin.sqlName;
  }

  async find(name: readonly NamePart[], namespace: string | undefined, signal: AbortSignal): Promise<FoundTable> {
    const twin = name.length === 1 ? this.#twins.get(name[0]?.text ?? "") : undefined;
    return twin ?? this.#catalog.find(name, namespace, signal);
  }

  isPast(table: Table): boolean {
    return "past" in table;
  }
}
