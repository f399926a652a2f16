import { LRUCache } from "lru-cache";
import type { Database } from "../../duckdb/database.js";
import type { ParsedQuery } from "../../sql/parse-query.js";
import { HEAP_SHARE } from "../../util/heap.js";
import type { TableFinder } from "../catalog/resolution.js";
import { type Held, hold, sameFound } from "../catalog/same-table.js";
import { type BindRequest, findTables, parseRequest } from "./bind-query.js";
import { bindTyped } from "./bind-typed.js";
import type { BoundQuery } from "./placeholders.js";

const CAPACITY_BYTES = Math.ceil((32 << 20) * HEAP_SHARE);

/** Estimates of what an entry holds. */
const ENTRY_BYTES = 4096;
const CHARACTER_BYTES = 8;
const TOKEN_BYTES = 200;
const COLUMN_BYTES = 1000;

/** The queries that were bound lately. Their names are looked up each time, and all else is kept while those agree. */
export class Bindings {
  readonly #binder: Database;
  readonly #known = new LRUCache<string, { query: ParsedQuery; bound: Held<BoundQuery> }>({ maxSize: CAPACITY_BYTES });

  constructor(binder: Database) {
    this.#binder = binder;
  }

  /** Checks a query against the catalog. It gives the same object for as long as that is right. */
  async bind(request: BindRequest, catalog: Pick<TableFinder, "find">, signal: AbortSignal): Promise<BoundQuery> {
    const key = JSON.stringify(request);
    const query = this.#known.get(key)?.query ?? (await parseRequest(request, this.#binder, signal));
    const tables = await findTables(query, request.namespace, catalog, signal);
    const current = () => {
      const bound = this.#known.get(key)?.bound.deref();
      return bound?.tables.every((found, slot) => tables[slot] && sameFound(found, tables[slot])) ? bound : undefined;
    };
    const known = current();
    if (known) return known;

    const fresh = await bindTyped(request, query, tables, this.#binder, signal);
    // Of those who bound it side by side, the first one's is kept, so that they share their plans.
    const bound = current() ?? fresh;
    const columns = tables.reduce((sum, { table }) => sum + table.columns.length, bound.columns.length);
    const size = CHARACTER_BYTES * key.length + TOKEN_BYTES * query.tokens.length + COLUMN_BYTES * columns;
    this.#known.set(key, { query, bound: hold(bound, bound.tables) }, { size: ENTRY_BYTES + size });
    return bound;
  }
}
