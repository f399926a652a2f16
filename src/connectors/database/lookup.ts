import type { Semaphore } from "../../util/semaphore.js";
import type { Declined, Found, Lookup } from "../lookup.js";
import type { Connection } from "./driver.js";
import type { Pool } from "./pool.js";

/** Runs a lookup, and leaves no transaction open. It is safe to repeat on another connection. */
export type ConnectionLookup<C> = (connection: C, values: readonly string[]) => Promise<Found | Declined>;

/** A lookup waits for its turn among the `readers`, as any read does. */
export function pooledLookup<C extends Connection>(
  lookup: ConnectionLookup<C> | undefined,
  pool: Pool<C>,
  readers: Semaphore,
): Lookup | undefined {
  if (!lookup) return undefined;
  return (values, signal) => readers.use(() => pool.use((connection) => lookup(connection, values), signal), signal);
}
