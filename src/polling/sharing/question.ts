import type { Shape } from "../../duckdb/database.js";
import type { BoundQuery } from "../../engine/binding/bind-query.js";
import { slotName } from "../../engine/binding/placeholders.js";
import type { CountedRow, Watch } from "../../engine/statement.js";

/** A watch that can hand its baseline on. */
export interface MovableWatch extends Watch {
  /** What `restore` takes. Read it while no poll is running and no changes are open. */
  baseline(signal: AbortSignal): AsyncIterable<readonly CountedRow[]>;
}

/** A watched query with its parameters' values. */
export interface Question {
  readonly bound: BoundQuery;
  /** The SQL of each value. */
  readonly values: readonly string[];
  readonly columns: Shape["columns"];
  /** A new watch that shares nothing. */
  plainWatch(): MovableWatch;
}

/** The query with a slot for each table, and by default `$1`, `$2`, ... for its parameters. */
export function templateText({ template, tables, parameters }: BoundQuery, parameter = (at: number) => `$${at + 1}`) {
  return template.fill(
    tables.map((_, slot) => slotName(slot)),
    parameters.map((_, at) => parameter(at)),
  );
}
