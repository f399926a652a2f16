import type { Column, Table, TableStatistics } from "../../connectors/contract.js";
import { constant, type Needed } from "../../plan/expressions.js";
import { columnsOf, nodesOf, type Plan, type PlanOf, type Query } from "../../plan/plan.js";
import type { Catalog, FoundTable } from "../catalog/catalog.js";
import type { ActiveConnector } from "../connectors/active-connectors.js";
import type { Substitute } from "../statement.js";

/** A table for the length of one run. All uses of a table in a query share one of these. */
export interface UsedTable {
  /** The table as the query was bound to it. */
  readonly found: FoundTable;
  readonly active: ActiveConnector;
  /** The table as it is now. */
  readonly table: Table;
  readonly statistics?: TableStatistics | undefined;
}

/** One for each slot. Unless `again`, the descriptions that the query was bound to are taken to be current. */
export function useTables(
  tables: readonly FoundTable[],
  again: boolean,
  catalog: Catalog,
  signal: AbortSignal,
  substitute?: Substitute,
): Promise<UsedTable[]> {
  const use = async (found: FoundTable): Promise<UsedTable> => {
    const source = substitute?.(found);
    if (source) return { found, active: { ...found.describedBy, source }, table: found.table };
    const active = catalog.connector(found.connector);
    const current = !again && active === found.describedBy;
    const table = current ? found.table : await catalog.describe(active.name, found.table, signal, found.table.columns);
    if (table) return { found, active, table };
    throw active.failure(new Error(`the table ${found.table.name} no longer exists`), found.table.name);
  };
  const uses = new Map<string, Promise<UsedTable>>();
  return Promise.all(
    tables.map((found) => {
      const used = uses.get(found.sqlName) ?? use(found);
      uses.set(found.sqlName, used);
      return used;
    }),
  );
}

/** The same uses, with what their sources have sampled. */
export function withStatistics(tables: readonly UsedTable[], signal: AbortSignal): Promise<UsedTable[]> {
  const sample = async (used: UsedTable) => ({
    ...used,
    statistics: await used.active.source.statistics?.(used.table, signal),
  });
  const sampled = new Map([...new Set(tables)].map((used) => [used, sample(used)]));
  return Promise.all(tables.map((used) => sampled.get(used) ?? used));
}

/** The column of this name as it is now. */
export function currentColumn({ active, table }: UsedTable, name: string): Column {
  const column = table.columns.find((each) => each.name === name);
  if (column) return column;
  throw active.failure(new Error(`the table ${table.name} no longer has the column ${name}`), table.name);
}

/** Whether the column still has the type that the query was bound to. If not, its source cannot be asked about it. */
export function keepsType(used: UsedTable, name: string): boolean {
  return currentColumn(used, name).type === used.found.table.columns.find((each) => each.name === name)?.type;
}

export function requiredColumns({ table }: UsedTable): Column[] {
  return table.columns.filter((column) => column.required);
}

/** One use of a table. Rules keep it as the same object, so it can be looked up by identity. */
export type TableLeaf = PlanOf<"scan"> & Readonly<{ slot: number; used: UsedTable }>;

/** A part of the plan that one source runs. Its columns are named by the ids of the query's outputs. */
export type RemoteLeaf = PlanOf<"scan"> & Readonly<{ active: ActiveConnector; query: Query }>;

/** Every scan in the planner is one of these. */
export type Leaf = TableLeaf | RemoteLeaf;

export function leavesOf(plan: Plan): Leaf[] {
  return nodesOf(plan).filter((node) => node.kind === "scan") as Leaf[];
}

export function isTable(leaf: Leaf): leaf is TableLeaf {
  return "used" in leaf;
}

/** The one source that has all the plan's tables as the query was bound to them, if it runs queries. */
export function soleSource(plan: Plan): ActiveConnector | undefined {
  const sources = leavesOf(plan).map((leaf) =>
    isTable(leaf) &&
    leaf.used.active.source.translate &&
    requiredColumns(leaf.used).length === 0 &&
    leaf.columns.every(({ name }) => keepsType(leaf.used, name))
      ? leaf.used.active
      : undefined,
  );
  return sources.every((active) => active === sources[0]) ? sources[0] : undefined;
}

/** The plan as a leaf that its source runs, if it does. `refused` is called with the reason if not. */
export function remoteLeaf(
  plan: Plan,
  needed: Needed,
  refused?: (active: ActiveConnector, reason: string) => void,
): RemoteLeaf | undefined {
  const active = soleSource(plan);
  const columns = columnsOf(plan).filter((column) => needed.has(column.name));
  const query = { plan, outputs: columns.length > 0 ? columns : [constant("INTEGER", "1")] };
  const translation = active?.source.translate?.(query);
  if (!active || !translation) return undefined;
  if (!translation.ok) return void refused?.(active, translation.reason);
  const table = { name: active.name, columns: [] };
  return { kind: "scan", table, columns: columns.map((as) => ({ as, name: as.name })), active, query };
}
