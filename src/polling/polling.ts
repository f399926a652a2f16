import type { Structure } from "../duckdb/structure.js";
import type { BoundQuery } from "../engine/binding/bind-query.js";
import type { Run } from "../engine/execution/run.js";

export interface PollingSettings {
  /** `plain` makes every poll read all that its query needs. Default: `fast`. */
  readonly polling?: "fast" | "plain" | undefined;
  /** The most that polls keep of databases' tables, by the size of their rows as text. */
  readonly pollCopiesBytes?: number | undefined;
  warn(message: string): void;
}

/** What all of an engine's polls share. */
export interface Polling {
  readonly fast: boolean;
  /** The bytes that copies of tables may take, and how many of those are left. */
  readonly limit: number;
  room: number;
  warn(message: string): void;
}

export function pollingOf({ polling, pollCopiesBytes = 1e9, warn }: PollingSettings): Polling {
  return { fast: polling !== "plain", limit: pollCopiesBytes, room: pollCopiesBytes, warn };
}

export type Start = (signal: AbortSignal) => Promise<Run>;

/** A query with its parameters' values, as a watch needs it. */
export interface WatchedQuery {
  readonly bound: BoundQuery;
  /** The SQL of each parameter's value. */
  readonly parameters: readonly string[];
  readonly columns: readonly Structure[];
  /** Plans a run against the sources as they are now. */
  readonly start: Start;
  /** Starts a run and gives `use` the query over its fetched rows. It starts again if a file changed meanwhile. */
  whole<T>(start: Start, signal: AbortSignal, use: (run: Run, sql: string) => Promise<T>): Promise<T>;
}
