// How PostgreSQL tells what has changed: a version of all its data, and hashes of rows.
import { createHash } from "node:crypto";
import { sql } from "kysely";
import pg from "pg";
import { integerRange } from "../../protocol/sql-types.js";
import type { TableName } from "../contract.js";
import type { HashedColumn, Hashing } from "../database/checksums/hashing.js";
import type { Sql } from "../database/sql/dialect.js";
import type { PostgresConnection } from "./connection.js";
import { preparable } from "./pipeline.js";
import { type PostgresTable, quotedName } from "./table.js";

/**
 * Transaction ids are comparable only within one incarnation of a database. A crash may reuse those of lost commits, and
 * empties unlogged tables. It need not restart the postmaster, but it does reset the statistics.
 */
const INCARNATION = `concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
  extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()))`;

/** Rows are in this server's own heap, and so change only by its transactions. `c` is a row of `pg_class`. */
const IN_OWN_HEAP = `(c.relkind IN ('r', 'p', 'm') AND c.relam IN (0, 2)
  AND version() !~ 'YB-|Cockroach|Greenplum|Redshift'
  AND NOT EXISTS (SELECT FROM pg_catalog.pg_extension WHERE extname = 'citus'))`;

/** The tables of some quoted names, with all their partitions and child tables. */
const inheritanceTree = (names: string) => `WITH RECURSIVE family(oid) AS (
  SELECT to_regclass(name)::oid FROM unnest(${names}::text[]) name
  UNION SELECT inhrelid FROM pg_catalog.pg_inherits JOIN family ON inhparent = family.oid)`;

/**
 * Every commit changes the snapshot, also one of a transaction that began long ago, and a GRANT or an ALTER. A replica's
 * snapshot does not show running transactions, so there the position in the log counts too. A view or a policy may
 * call anything.
 */
const VERSION = preparable(`${inheritanceTree("$1")}
  SELECT CASE WHEN bool_and(coalesce(${IN_OWN_HEAP} AND NOT row_security_active(c.oid), false))
    THEN concat_ws(' ', ${INCARNATION}, txid_current_snapshot(), CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() END)
    END AS version
  FROM family LEFT JOIN LATERAL (SELECT * FROM pg_catalog.pg_class WHERE oid = family.oid OFFSET 0) c ON true`);

export async function versionOf(connection: PostgresConnection, tables: readonly TableName[]) {
  const names = [(tables as readonly PostgresTable[]).map(quotedName)];
  const [row] = await connection.prepared<{ version: string | null }>(VERSION, names);
  return row?.version ?? undefined;
}

const textArray = (texts: readonly string[]) => sql`ARRAY[${sql.join(texts.map((text) => sql.lit(text)))}]`;

/**
 * The generation; whether a row's `ctid` and `xmin` stand for its values; the positions in `columns` of those that
 * can change without the row, as when an enum's label is renamed; and the oldest transaction that is still running,
 * unless a policy can bring old rows into view.
 */
function probe(table: PostgresTable, columns: readonly HashedColumn[]): Sql {
  const names = textArray(columns.map(({ name }) => name));
  const self = sql`${sql.lit(quotedName(table))}::regclass`;
  return sql`${sql.raw(inheritanceTree(`ARRAY[${pg.escapeLiteral(quotedName(table))}]`))}
    SELECT concat_ws(' ', ${sql.raw(INCARNATION)}, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()),
        string_agg(concat(c.oid, (SELECT array_agg(a.xmin ORDER BY attnum) FROM pg_catalog.pg_attribute a
          WHERE attrelid = c.oid AND attnum > 0)), ' ' ORDER BY c.oid)),
      bool_and(${sql.raw(IN_OWN_HEAP)}) AND has_table_privilege(${self}, 'SELECT'),
      (SELECT array_agg(DISTINCT array_position(${names}, attname::text)) FROM pg_catalog.pg_attribute
        WHERE attrelid = ${self} AND (atttypid >= 10000 OR attgenerated = 'v' OR atttypid::regtype::text ~ '^(reg|aclitem)')),
      CASE WHEN NOT row_security_active(${self}) THEN txid_snapshot_xmin(txid_current_snapshot()) END
    FROM family, LATERAL (SELECT * FROM pg_catalog.pg_class WHERE oid = family.oid OFFSET 0) c`;
}

/** Most of PostgreSQL's hashes of other types drop something, such as a number's sign or half of a `bigint`. */
const hashText = (value: Sql, seed: Sql) => sql`hashtextextended((${value})::text COLLATE "C", ${seed})`;

function hashKey(key: readonly HashedColumn[]): Sql {
  return key.reduce((seed, { type, term }): Sql => {
    if (type === "UUID") return sql`uuid_hash_extended(${term.sql}, ${seed})`;
    return type === "INTEGER" ? sql`hashint4extended(${term.sql}, ${seed})` : hashText(term.sql, seed);
  }, sql`1` as Sql);
}

/**
 * Each horizon is the oldest transaction that was then running, so whatever had not committed is no older. Rows keep only
 * 32 bits of an id, by which a very old row may pass too.
 */
function writtenBetween(earlier: bigint, now: bigint): Sql | undefined {
  if (now < earlier || now - earlier > 2n ** 30n) return undefined;
  return sql`age(xmin) <= (SELECT age(${sql.lit(String(BigInt.asUintN(32, earlier)))}::xid))`;
}

export const postgresHashing: Hashing = {
  async hashes(table, key, others, run) {
    const columns = [...key, ...others];
    const [[incarnation, byTid, positions, oldest] = []] = await run(probe(table as PostgresTable, columns));
    const unversioned = positions?.match(/\d+/g)?.map(Number) ?? [];
    const byValue = columns.filter((_, at) => byTid !== "t" || unversioned.includes(at + 1));

    const [only, another] = key;
    const keyHash = hashKey(key);
    let row = only && !another && integerRange(only.type) ? only.term.sql : keyHash;
    // Each hash is the seed of the next. Hashes that were only added up would miss two rows swapping a value.
    if (byTid === "t") row = sql`hash_array_extended(ARRAY[xmin], hashtidextended(ctid, ${row}))`;
    if (byValue.length > 0) row = hashText(sql`ROW(${sql.join(byValue.map(({ term }) => term.sql))})`, row);
    const generation = createHash("sha256").update(`${incarnation} ${byTid} ${positions}`).digest("base64");
    const horizon = byValue.length === 0 ? oldest : undefined;
    const writtenSince = (earlier: string) => (horizon ? writtenBetween(BigInt(earlier), BigInt(horizon)) : undefined);
    return { generation, key: sql`(${keyHash} & 2147483647)`, row, horizon, writtenSince };
  },
  // The planner expects as many ranges as keys, and then spills and works alone. The empty branch hides the key from it.
  sums: (range, row, table, where) => sql`SELECT part, count(*), sum(hash) FROM (
      SELECT (${range})::int8, ${row} FROM ${table} WHERE ${where}
      UNION ALL SELECT NULL::int8, NULL::int8 FROM ${table} WHERE false) AS hashed(part, hash) GROUP BY 1`,
};
