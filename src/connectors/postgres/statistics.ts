import type { DatabaseTable } from "../database/dialect.js";
import type { Samples } from "../database/statistics.js";
import type { PostgresConnection } from "./connection.js";

/** Values of wide columns are left out. A table's rows include those of its children, so that line comes last. */
const SAMPLES = `SELECT attname AS name, null_frac AS nulls, n_distinct AS "distinct",
    CASE WHEN avg_width <= 100 THEN (most_common_vals::text::text[])[1:100] END AS common,
    most_common_freqs[1:100] AS shares,
    CASE WHEN avg_width <= 100 THEN histogram_bounds::text::text[] END AS bounds
  FROM pg_catalog.pg_stats WHERE schemaname = $1 AND tablename = $2 ORDER BY inherited`;

const MAX_BOUNDS = 101;

interface SampleRow {
  name: string;
  nulls: number;
  /** If negative, the share of the rows. */
  distinct: number;
  common: string[] | null;
  shares: number[] | null;
  bounds: string[] | null;
}

/** What the last ANALYZE found, in the columns that the account may read. It takes no lock on the table. */
export async function sampleTable(connection: PostgresConnection, table: DatabaseTable): Promise<Samples> {
  const rows = await connection.query<SampleRow>(SAMPLES, [table.schema, table.name]);
  return new Map(
    rows.map(({ name, nulls, distinct, common, shares, bounds }) => [
      name,
      {
        nulls,
        distinct: (distinct < 0 ? -distinct * (table.estimatedRows ?? 0) : distinct) || undefined,
        common: new Map(common?.map((value, at) => [value, shares?.[at] ?? 0])),
        bounds: bounds?.filter((_, at) => at % Math.ceil(bounds.length / MAX_BOUNDS) === 0),
      },
    ]),
  );
}
