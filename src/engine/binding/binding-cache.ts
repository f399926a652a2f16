import { LRUCache } from "lru-cache";
import type { Database } from "../../duckdb/database.js";
import type { ParsedQuery } from "../../sql/parse-query.js";
import { HEAP_SHARE } from "../../util/heap.js";
import type { TableFinder } from "../catalog/resolution.js";
import { type CacheRef, hold, sameFoundTable } from "../catalog/same-table.js";
import { type BindRequest, findTables, parseRequest } from "./bind-query.js";
import { bindTyped } from "./bind-typed.js";
import type { BoundQuery } from "./bound-query.js";

const CAPACITY_BYTES = Math.ceil((32 << 20) * HEAP_SHARE);

/** Estimates of an entry's size. */
const ENTRY_BYTES = 4096;
const CHARACTER_BYTES = 8;
const TOKEN_BYTES = 200;
const COLUMN_BYTES = 1000;

/**
 * An LRU cache of bound queries. Table names are resolved on every call, and an entry is valid while they resolve to
 * the same tables.
 */
export class BindingCache {
  readonly #known = new LRUCache<string, { query: ParsedQuery; bound: CacheRef<BoundQuery> }>({
    maxSize: CAPACITY_BYTES,
  });

  /** Checks a query against the catalog. It gives the same object for as long as that is right. */
  async bind(request: BindRequest, catalog: Pick<TableFinder, "find">, binder: Database, signal: AbortSignal) {
    const key = JSON.stringify(request);
    const query = this.#known.get(key)?.query ?? (await parseRequest(request, binder, signal));
    const tables = await findTables(query, request.namespace, catalog, signal);
    const current = () => {
      const bound = this.#known.get(key)?.bound.deref();
      return bound?.tables.every((found, slot) => tables[slot] && sameFoundTable(found, tables[slot]))
        ? bound
        : undefined;
    };
    const known = current();
    if (known) return known;

    const fresh = await bindTyped(request, query, tables, binder, signal);
    // Of concurrent bindings the first is kept, so that their callers share cached plans.
    const bound = current() ?? fresh;
    const columns = tables.reduce((sum, { table }) => sum + table.columns.length, bound.columns.length);
    const size = CHARACTER_BYTES * key.length + TOKEN_BYTES * query.tokens.length + COLUMN_BYTES * columns;
    this.#known.set(key, { query, bound: hold(bound, bound.tables) }, { size: ENTRY_BYTES + size });
    return bound;
  }
}
