import { LRUCache } from "lru-cache";
import type { Column, TableName } from "../contract.js";
import type { Samples } from "../database/driver.js";
import { type DatabaseTable, describedTable } from "../database/sql/dialect.js";
import type { PostgresConnection } from "./connection.js";
import { NumericScales } from "./numeric-scales.js";
import { preparable } from "./pipeline.js";
import { IS_INDIRECT, type PostgresTable, quotedName } from "./table.js";
import { isUnconstrained, mappingOf, type NumericSettings, type PostgresType } from "./types.js";

const MAX_INDIRECT_TABLES = 10_000;
const MAX_TRIES = 10;

const READABLE = "c.relkind IN ('r', 'p', 'v', 'm', 'f')";

const TABLES = `SELECT n.nspname AS schema, c.relname AS name, pg_table_is_visible(c.oid) AS "inDefaultSchema"
  FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
  WHERE ${READABLE} AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema' ORDER BY 1, 2`;

// Subqueries in place of joins, since planning is most of what this costs.
const TABLE = preparable(`SELECT c.relkind AS kind, c.relhassubclass AS inherited, ${IS_INDIRECT} AS indirect,
    has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(c.relnamespace, 'USAGE') AS whole,
    obj_description(c.oid, 'pg_class') AS description,
    CASE WHEN c.reltuples > 0 THEN greatest(c.reltuples, pg_stat_get_live_tuples(c.oid))
      WHEN c.relkind IN ('r', 'm') THEN greatest(pg_relation_size(c.oid) / 64, pg_stat_get_live_tuples(c.oid))
      WHEN c.relkind = 'p' THEN (SELECT nullif(sum(greatest(part.reltuples, pg_stat_get_live_tuples(part.oid))), 0)
        FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class part ON part.oid = inhrelid WHERE inhparent = c.oid)
    END AS rows,
    (SELECT json_agg(json_build_array(a.attnum, a.attname, a.atttypid, a.atttypmod, a.attndims, a.attcollation,
        a.attnotnull, has_column_privilege(c.oid, a.attnum, 'SELECT'), col_description(c.oid, a.attnum))
        ORDER BY a.attnum)
      FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) AS columns,
    (SELECT json_agg(json_build_array(i.indisprimary, (i.indkey::int2[])[0:i.indnkeyatts - 1]))
      FROM pg_catalog.pg_index i WHERE i.indrelid = c.oid AND i.indisvalid AND i.indpred IS NULL) AS indexes
  FROM pg_catalog.pg_class c WHERE c.relname = $2 AND ${READABLE}
    AND c.relnamespace = (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = $1)`);

const TYPE = `SELECT typname AS name, typnamespace = 'pg_catalog'::regnamespace AS "builtIn", typtype AS kind,
    typbasetype::text AS base, typtypmod AS modifier, typndims AS dimensions,
    CASE WHEN typcategory = 'A' AND typstorage <> 'p' THEN typelem ELSE 0::oid END::text AS element,
    scale(0::money::numeric) AS "moneyScale"
  FROM pg_catalog.pg_type WHERE oid = $1`;

type ColumnRow = [
  number: number,
  name: string,
  type: string,
  modifier: number,
  dimensions: number,
  collation: string,
  notNull: boolean,
  readable: boolean | null,
  description: string | null,
];

interface TableRow {
  kind: string;
  inherited: boolean;
  indirect: boolean;
  whole: boolean | null;
  description: string | null;
  rows: number | null;
  columns: ColumnRow[] | null;
  indexes: [primary: boolean, columns: number[]][] | null;
}

interface TypeRow {
  name: string;
  builtIn: boolean;
  kind: string;
  base: string;
  modifier: number;
  dimensions: number;
  element: string;
  moneyScale: number;
}

/** Privileges are unknown on a table that was dropped while the statement ran. Its name may lead to a successor. */
const wasDropped = ({ whole, columns }: TableRow) => whole === null || !!columns?.some((column) => column[7] === null);

export const listTables = (connection: PostgresConnection) => connection.query<TableName>(TABLES);

export class PostgresCatalog {
  readonly #numerics: NumericSettings;
  readonly #scales: NumericScales;
  /** By OID. The cached attributes of a type never change. */
  readonly #types = new Map<string, TypeRow>();
  /** `PostgresTable.baseTables`, by quoted name. */
  readonly #baseTables = new LRUCache<string, Set<string>>({ max: MAX_INDIRECT_TABLES, memoMethod: () => new Set() });

  constructor({ numericScale, roundNumerics }: NumericSettings) {
    this.#numerics = { numericScale, roundNumerics };
    this.#scales = new NumericScales(roundNumerics);
  }

  async describe(
    connection: PostgresConnection,
    name: TableName,
    keep?: readonly Column[],
  ): Promise<PostgresTable | undefined> {
    const fetchRow = async () => (await connection.prepared<TableRow>(TABLE, [name.schema, name.name]))[0];
    let row = await fetchRow();
    for (let tries = 1; row && wasDropped(row) && tries < MAX_TRIES; tries++) row = await fetchRow();
    if (!row) return undefined;
    const readable = (row.columns ?? []).filter((column) => column[7]);
    if (readable.length === 0)
      throw new Error(row.columns ? `permission denied for table ${name.name}` : `${name.name} has no columns`);

    const indexes = row.indexes ?? [];
    const typed: [ColumnRow, PostgresType][] = [];
    for (const each of readable) typed.push([each, await this.#resolve(connection, each[2], each[3], each[4])]);
    const unconstrained = typed.flatMap(([[, column], type]) => (isUnconstrained(type) ? [column] : []));
    const isView = row.kind === "v" || row.kind === "f";
    const scales =
      this.#numerics.numericScale === undefined
        ? await this.#scales.choose(connection, { ...name, isView }, unconstrained, keep)
        : undefined;
    const columns = [];
    for (const [[number, column, , , , collation, notNull, , description], type] of typed) {
      const label = `${name.name}.${column}`;
      columns.push({
        ...mappingOf(type, { label, collation, ...this.#numerics, chosenScale: scales?.get(column) }),
        name: column,
        description,
        // Nothing enforces the constraints of a foreign table.
        notNull: notNull && row.kind !== "f",
        indexed: indexes.some(([, [first]]) => first === number),
      });
    }

    const key = indexes.find(([primary]) => primary)?.[1] ?? [];
    const primaryKey = key.flatMap((number) => readable.find((column) => column[0] === number)?.[1] ?? []);
    // A key does not hold across the tables that inherit from this one.
    const hasKey = key.length > 0 && primaryKey.length === key.length && !(row.inherited && row.kind === "r");
    const head = {
      name: name.name,
      schema: name.schema,
      inDefaultSchema: name.inDefaultSchema,
      isView,
      definition: JSON.stringify([readable, row.indirect]),
      ...(row.description ? { description: row.description } : {}),
      ...(row.rows === null ? {} : { estimatedRows: Math.round(row.rows) }),
      ...(hasKey ? { primaryKey } : {}),
    };
    const declared = new Map(readable.map(([, column, oid, modifier]) => [column, `${oid} ${modifier}`]));
    const layout = (row.columns ?? []).map(([, column, oid, modifier, dimensions, collation, notNull]) =>
      [column, oid, modifier, dimensions, collation, notNull ? "t" : "f"].join(" "),
    );
    const lockable = !!row.whole && "rpv".includes(row.kind);
    const baseTables = row.indirect ? this.#baseTables.memo(quotedName(name)) : undefined;
    return { ...describedTable(head, columns), declared, layout, lockable, baseTables };
  }

  /** The type under any domains. */
  async #resolve(connection: PostgresConnection, oid: string, modifier: number, dims: number): Promise<PostgresType> {
    const row = this.#types.get(oid) ?? (await connection.query<TypeRow>(TYPE, [oid]))[0];
    if (!row) throw new Error("a column's type was dropped while the table was being described");
    this.#types.set(oid, row);
    if (row.kind === "d") return this.#resolve(connection, row.base, row.modifier, row.dimensions);
    const element = row.element === "0" ? undefined : await this.#resolve(connection, row.element, modifier, 0);
    const name = row.kind === "e" ? "enum" : row.builtIn || row.name === "citext" ? row.name : "other";
    return { name, modifier: name === "money" ? row.moneyScale : modifier, element, dimensions: Math.max(dims, 1) };
  }
}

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
