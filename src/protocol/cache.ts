/** A database table that is in the server's memory. */
export interface CachedTableListing {
  /** With its connector, as in `shop.orders`. */
  readonly name: string;
  readonly connector: string;
  readonly rows: number;
  /** An estimate. */
  readonly memoryBytes: number;
  /** When it was last read whole from the database, in ISO 8601. */
  readonly loaded: string;
  readonly lastUsed: string;
  /** Whether a stream, a live query or a subscription follows it, or a query is reading it. It is then not evicted. */
  readonly inUse: boolean;
  /** Why its rows are out of date. */
  readonly error?: string;
}

/** The result of `list-cached-tables`. */
export interface CacheListing {
  /** The least recently used comes first. */
  readonly tables: readonly CachedTableListing[];
  readonly memoryBytes: number;
}
