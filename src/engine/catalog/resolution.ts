import type { TableName } from "../../connectors/contract.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { SqlType } from "../../protocol/sql-types.js";
import type { Catalog, FoundTable, NamePart } from "./catalog.js";
import { sqlColumnNames } from "./names.js";

/** What binding a query needs of the catalog. */
export type TableFinder = Pick<Catalog, "find" | "connector">;

/** What one name in a query resolved to. Durable triggers store it as JSON, so its members cannot change. */
export interface ResolvedTable {
  /** The parts of the name as the query has it. */
  readonly written: readonly string[];
  readonly connector: string;
  readonly schema?: string | undefined;
  readonly name: string;
  readonly aliases: readonly string[];
  readonly sqlName: string;
  readonly shownName: string;
  readonly columns: readonly Readonly<{ name: string; type: SqlType }>[];
}

const partsOf = (name: readonly NamePart[]) => name.map(({ text, quoted }) => (quoted ? `"${text}"` : text));
const sameParts = (one: readonly string[], other: readonly string[]) => JSON.stringify(one) === JSON.stringify(other);

/** Finds tables in the catalog, and adds each to `resolved`. */
export function recordingFinder(catalog: Catalog, resolved: ResolvedTable[]): TableFinder {
  return {
    connector: (name) => catalog.connector(name),
    async find(name, namespace, signal) {
      const found = await catalog.find(name, namespace, signal);
      const { connector, table, sqlName, shownName } = found;
      const written = partsOf(name);
      if (resolved.some((known) => sameParts(known.written, written))) return found;
      const columns = table.columns.map(({ name, type }) => ({ name, type }));
      const { schema, aliases = [] } = table;
      resolved.push({ written, connector, schema, name: table.name, aliases, sqlName, shownName, columns });
      return found;
    },
  };
}

/** Finds the tables, columns and types that a query once resolved to, whatever its names would reach now. */
export function pinnedFinder(catalog: Catalog, resolved: readonly ResolvedTable[]): TableFinder {
  return {
    connector: (name) => catalog.connector(name),
    async find(name, _namespace, signal) {
      const pinned = resolved.find(({ written }) => sameParts(written, partsOf(name)));
      if (pinned) return findAgain(pinned, catalog, signal);
      // FOL tries several spellings of a name, and follows the suggestion of the first.
      const fold = (part = "") => part.toLowerCase().replaceAll("-", "_");
      const suggestion = resolved
        .map(({ written }) => written.at(-1))
        .find((last) => fold(last) === fold(name.at(-1)?.text));
      const table = partsOf(name).join(".");
      throw new RpcError(ErrorCode.invalidQuery, `unknown table ${table}`, {
        table,
        ...(suggestion && { suggestion }),
      });
    },
  };
}

async function findAgain(pinned: ResolvedTable, catalog: Catalog, signal: AbortSignal): Promise<FoundTable> {
  const { connector, sqlName, shownName } = pinned;
  const describedBy = catalog.connector(connector);
  // `a.csv` and `a.json` share a name, and differ in an alias.
  const isIt = ({ schema, name, aliases = [] }: TableName) =>
    schema === pinned.schema &&
    [pinned.name, ...pinned.aliases].every((each) => each === name || aliases.includes(each));
  const listed = await catalog.tablesOf(connector, signal);
  const named = listed.filter(({ schema, name }) => schema === pinned.schema && name === pinned.name);
  const name = listed.find(isIt) ?? (named.length === 1 ? named[0] : undefined);
  const current = name && (await catalog.describe(connector, name, signal, pinned.columns));
  if (!current) throw describedBy.failure(new Error(`the table ${pinned.name} no longer exists`), pinned.name);

  const columns = pinned.columns.map((column) => ({
    ...current.columns.find((each) => each.name === column.name),
    ...column,
  }));
  const table = { ...current, columns };
  return { connector, table, describedBy, sqlName, shownName, columnNames: sqlColumnNames(columns) };
}
