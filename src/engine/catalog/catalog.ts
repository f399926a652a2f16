import type { Column, Table, TableName } from "../../connectors/contract.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { wireTypeOf } from "../../protocol/sql-types.js";
import type { TableListing } from "../../protocol/types.js";
import { untilAborted } from "../../util/abort.js";
import { memoize } from "../../util/memoize.js";
import { nearest } from "../../util/nearest.js";
import { Semaphore } from "../../util/semaphore.js";
import type { ActiveConnector, ActiveConnectors } from "../connectors/active-connectors.js";
import { Coalescer } from "./coalescer.js";
import { type Listed, matching, type NamePart, namesOfLength, sqlColumnNames, uniqueName } from "./names.js";

export type { NamePart };

export interface FoundTable {
  readonly connector: string;
  readonly table: Table;
  /** The activation that `table` came from. The name may since have been activated anew. */
  readonly describedBy: ActiveConnector;
  /** Quoted, and reaches this table alone in SQL. */
  readonly sqlName: string;
  /** `sqlName`, for a person to read. */
  readonly shownName: string;
  /** The columns' names in SQL. */
  readonly columnNames: readonly string[];
}

/** A list this old is refreshed in the background of the next query. A name that is not found never waits for that. */
const LIST_TTL_MS = 2000;
const LIST_TIMEOUT_MS = 30_000;
const MAX_CONCURRENT_DESCRIBES = 4;

interface Listing {
  tables?: readonly TableName[];
  fetchedAt: number;
  fetching?: Promise<void> | undefined;
  failure?: RpcError | undefined;
}

/** Resolves names to the active connectors' tables. */
export class Catalog {
  readonly #connectors: ActiveConnectors;
  readonly #listings = new WeakMap<ActiveConnector, Listing>();
  readonly #describing = memoize((_: ActiveConnector) => new Coalescer<Table | undefined>());

  constructor(connectors: ActiveConnectors) {
    this.#connectors = connectors;
  }

  /** Throws `invalidQuery` for a name that is unknown or ambiguous, and `connector` if its source cannot say. */
  async find(name: readonly NamePart[], namespace: string | undefined, signal: AbortSignal): Promise<FoundTable> {
    const named = name.length > 1 ? this.#connectors.get(name[0]?.text ?? "") : undefined;
    const searched = named && (name.length > 2 || namespace === undefined) ? [named] : this.#all();
    const down = this.#connectors.unavailable();
    const meant = (connector: string) => {
      const own = connector.toLowerCase();
      const first = name[0]?.text.toLowerCase() ?? "";
      return name.length > 1 ? first === own : first.startsWith(`${own}_`) || namespace?.toLowerCase() === own;
    };
    // Otherwise a table of the same name in another connector would stand in for this one's.
    const unavailable = down.find((connector) => meant(connector.name));
    if (unavailable) throw unavailable.error;

    let tables: Listed[] = [];
    for (const fresh of [false, true]) {
      tables = await this.#list(searched, fresh, signal);
      const unlisted = searched.find((connector) => meant(connector.name) && !this.#listings.get(connector)?.tables);
      if (unlisted) throw this.#listings.get(unlisted)?.failure;
      const found = matching(tables, name, namespace);
      const [only] = found;
      if (found.length > 1 && fresh) throw ambiguous(name, found, tables);
      if (!only || found.length > 1) continue;
      const describedBy = this.connector(only.connector);
      const table = await this.describe(only.connector, only.table, signal);
      if (!table) continue;
      const { sql: sqlName, shown: shownName } = uniqueName(only, tables);
      const columnNames = sqlColumnNames(table.columns);
      return { connector: only.connector, table, describedBy, sqlName, shownName, columnNames };
    }

    const failures = searched.flatMap((connector) => this.#listings.get(connector)?.failure ?? []);
    const own = failures.find((failure) => searched.length === 1 || meant(failure.data?.connector ?? ""));
    throw own ?? unknown(name, tables, searched.length === 0, [...failures, ...down.map(({ error }) => error)]);
  }

  /** The table as it is now, or undefined if it is gone. */
  async describe(
    connector: string,
    name: TableName,
    signal: AbortSignal,
    keep?: readonly Column[],
  ): Promise<Table | undefined> {
    const active = this.connector(connector);

    const { schema, inDefaultSchema, aliases } = name;
    const key = JSON.stringify([schema, name.name, inDefaultSchema, aliases, keep?.map((it) => [it.name, it.type])]);
    try {
      return await this.#describing(active).run(key, (signal) => active.source.describe(name, signal, keep), signal);
    } catch (error) {
      signal.throwIfAborted();
      throw active.failure(error, name.name);
    }
  }

  connector(name: string): ActiveConnector {
    const active = this.#connectors.get(name);
    if (active) return active;
    const down = this.#connectors.unavailable().find((connector) => connector.name === name);
    throw (
      down?.error ??
      new RpcError(ErrorCode.connector, `${name}: this connector is no longer active`, { connector: name })
    );
  }

  /** The connector's tables as they are now. */
  async tablesOf(name: string, signal: AbortSignal): Promise<TableName[]> {
    const connector = this.connector(name);
    const listed = await this.#list([connector], true, signal);
    const failure = this.#listings.get(connector)?.failure;
    if (failure) throw failure;
    return listed.map(({ table }) => table);
  }

  async listTables(signal: AbortSignal): Promise<TableListing[]> {
    await this.#connectors.settled(signal);
    const connectors = this.#all();
    const tables = await this.#list(connectors, true, signal);
    const failure = connectors.flatMap((connector) => this.#listings.get(connector)?.failure ?? [])[0];
    if (failure && tables.length === 0) throw failure;
    const slots = new Semaphore(MAX_CONCURRENT_DESCRIBES);
    const listings = tables.map(async ({ connector, table: name }): Promise<TableListing[]> => {
      const head = {
        connector,
        ...(name.schema === undefined || name.inDefaultSchema ? {} : { schema: name.schema }),
        name: name.name,
      };
      try {
        const table = await slots.use(() => this.describe(connector, name, signal), signal);
        return table ? [{ ...head, ...listingOf(table) }] : [];
      } catch (error) {
        signal.throwIfAborted();
        return [{ ...head, columns: [], required: [], error: messageOf(error) }];
      }
    });
    return (await Promise.all(listings)).flat();
  }

  #all(): readonly ActiveConnector[] {
    return this.#connectors.list().concat(this.#connectors.builtIn ?? []);
  }

  /** A source that cannot be listed contributes its last known tables, so that it fails only the queries that use it. */
  async #list(connectors: readonly ActiveConnector[], fresh: boolean, signal: AbortSignal): Promise<Listed[]> {
    const lists = connectors.map(async (connector) => {
      const listing = this.#listings.get(connector) ?? { fetchedAt: Number.NEGATIVE_INFINITY };
      this.#listings.set(connector, listing);
      const current = fresh || connector.source.local;
      // A fetch that is under way may have started before the table was made.
      if (current && listing.fetching) await untilAborted(listing.fetching, signal);
      if (current || performance.now() - listing.fetchedAt > LIST_TTL_MS)
        listing.fetching ??= fetchList(connector, listing);
      if (listing.fetching && (current || !(listing.tables ?? listing.failure)))
        await untilAborted(listing.fetching, signal);
      return (listing.tables ?? []).map((table) => ({ connector: connector.name, table }));
    });
    return (await Promise.all(lists)).flat();
  }
}

async function fetchList(connector: ActiveConnector, listing: Listing): Promise<void> {
  const signal = AbortSignal.timeout(LIST_TIMEOUT_MS);
  try {
    listing.tables = await untilAborted(
      Promise.resolve().then(() => connector.source.listTables(signal)),
      signal,
    );
    listing.failure = undefined;
  } catch (error) {
    listing.failure = connector.failure(error);
  }
  listing.fetchedAt = performance.now();
  listing.fetching = undefined;
}

function listingOf(table: Table): Pick<TableListing, "description" | "columns" | "required"> {
  const names = sqlColumnNames(table.columns);
  const columns = table.columns.map(({ name, type, description }, at) => ({
    name: names[at] ?? name,
    type: wireTypeOf(type),
    sqlType: type,
    ...(description ? { description } : {}),
  }));
  const required = columns.filter((_, at) => table.columns[at]?.required).map((column) => column.name);
  return { ...(table.description ? { description: table.description } : {}), columns, required };
}

const dotted = (name: readonly NamePart[]) => name.map((part) => part.text).join(".");

function ambiguous(name: readonly NamePart[], found: readonly Listed[], tables: readonly Listed[]): RpcError {
  const choices = found.map((listed) => uniqueName(listed, tables).shown).join(" or ");
  return new RpcError(ErrorCode.invalidQuery, `the table name ${dotted(name)} is ambiguous; write ${choices}`, {
    table: dotted(name),
  });
}

function unknown(
  name: readonly NamePart[],
  tables: readonly Listed[],
  noConnector: boolean,
  failures: readonly RpcError[],
): RpcError {
  const last = name.at(-1)?.text.toLowerCase();
  const elsewhere = tables.find(({ table }) => table.name.toLowerCase() === last);
  const suggestion = elsewhere
    ? uniqueName(elsewhere, tables).shown
    : nearest(dotted(name), namesOfLength(tables, name.length));
  const hints = [
    ...(suggestion ? [`did you mean ${suggestion}?`] : []),
    ...(noConnector ? ["no connector is active"] : []),
    ...failures.map((failure) => `it may be in a source that is down: ${failure.message}`),
  ];
  const message = [`unknown table ${dotted(name)}`, ...hints].join("; ");
  return new RpcError(ErrorCode.invalidQuery, message, { table: dotted(name), ...(suggestion ? { suggestion } : {}) });
}
