import { LRUCache } from "lru-cache";
import pg from "pg";
import { decimalShape, NUMERIC_SCALE } from "../../protocol/sql-types.js";
import type { Column, TableName } from "../contract.js";
import type { PostgresConnection } from "./connection.js";
import { quotedName } from "./table.js";

const SAMPLE_ROWS = 10_000;
const SAMPLE_TIMEOUT_MS = 1000;
/** A view's sample that takes this long is reused for a while. */
const SLOW_SAMPLE_MS = 50;
const REUSE_MS = 600_000;
const MAX_TABLES = 10_000;
const TIMED_OUT = "57014";
/** In order of preference. */
const DEFAULT_SCALES = [NUMERIC_SCALE, 16];

type Scales = ReadonlyMap<string, number>;

/** Chooses how many of 38 digits follow the point in the `numeric` columns that declare no size. */
export class NumericScales {
  readonly #last = new LRUCache<string, Readonly<{ scales: Scales; reuseUntil: number }>>({ max: MAX_TABLES });
  readonly #rounds: boolean;

  /** If values are rounded, only their whole digits count. */
  constructor(rounds: boolean) {
    this.#rounds = rounds;
  }

  /** By column name. A column that a query is already bound to, in `keep`, stays as it is. */
  async choose(
    connection: PostgresConnection,
    table: TableName & Readonly<{ isView: boolean }>,
    columns: readonly string[],
    keep: readonly Column[] | undefined,
  ): Promise<Scales> {
    if (keep) {
      const wide = keep.flatMap(({ name, type }) => {
        const shape = decimalShape(type);
        return shape?.width === 38 ? [[name, shape.scale] as const] : [];
      });
      return new Map(wide);
    }
    if (columns.length === 0) return new Map();
    const key = JSON.stringify([table.schema, table.name, columns]);
    const last = this.#last.get(key);
    if (last && performance.now() < last.reuseUntil) return last.scales;

    const name = quotedName(table);
    // The time limit is for the sample alone: a table that is being reloaded is waited for, unless it was seen before.
    const lock = `SET LOCAL lock_timeout = ${last ? SLOW_SAMPLE_MS : 0}; SELECT FROM ${name} LIMIT 0`;
    const started = performance.now();
    try {
      const [sample] = await connection.query<Record<string, number | null>>(sampleSql(lock, name, columns));
      const scaleAt = (at: number) =>
        scaleFor(sample?.[`whole${at}`] ?? 0, this.#rounds ? 0 : (sample?.[`fraction${at}`] ?? 0));
      const scales = new Map(columns.map((column, at) => [column, scaleAt(at)]));
      return this.#store(key, scales, performance.now() - started > SLOW_SAMPLE_MS && table.isView);
    } catch (error) {
      if (!(error instanceof pg.DatabaseError)) throw error;
      // Without a sample the usual scale holds, under which a value that does not fit is an error when it is read.
      const scales = last?.scales ?? new Map();
      return error.code === TIMED_OUT && table.isView ? this.#store(key, scales, true) : scales;
    }
  }

  #store(key: string, scales: Scales, isSlow: boolean): Scales {
    this.#last.set(key, { scales, reuseUntil: isSlow ? performance.now() + REUSE_MS : 0 });
    return scales;
  }
}

/** The statements are one transaction, which the settings end with. */
function sampleSql(lock: string, table: string, columns: readonly string[]): string {
  const names = columns.map(pg.escapeIdentifier);
  const digits = names.map(
    (column, at) => `length(trunc(max(abs(${column})) FILTER (WHERE scale(${column}) IS NOT NULL))::text) AS whole${at},
      max(min_scale(${column})) AS fraction${at}`,
  );
  return `SET TRANSACTION READ ONLY; ${lock}; SET LOCAL statement_timeout = ${SAMPLE_TIMEOUT_MS}; SET LOCAL jit = off;
    SELECT ${digits.join(", ")} FROM (SELECT ${names.join(", ")} FROM ${table} LIMIT ${SAMPLE_ROWS}) AS sample`;
}

/** A scale that holds so many digits before and after the point, with equal headroom on both sides if no default does. */
function scaleFor(whole: number, fraction: number): number {
  if (whole + fraction > 38) return NUMERIC_SCALE;
  return DEFAULT_SCALES.find((scale) => fraction <= scale && whole <= 38 - scale) ?? (38 - whole + fraction) >> 1;
}
