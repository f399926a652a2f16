// PostgreSQL finds a table and its storage by the newest catalog, and its rows by the snapshot. A table that was swapped
// or truncated and refilled after the snapshot so seems empty. These statements find that out after a read, by comparing
// the catalog's rows, which a SELECT sees as of the snapshot, with its functions, which see the present.
import pg from "pg";
import type { PostgresTable } from "./table.js";

const FIRST_USER_OID = 16384;

/**
 * Renaming a schema waits for no lock on its tables. This takes the OID that each schema's name led to before a read,
 * and gives one row with a value for each. NULL: the name meant another schema in the snapshot. True: nobody has begun
 * to change it since. False: only `reloadedTables` can tell.
 */
export function untouchedSchemas(oids: ReadonlyMap<string, number>): string {
  const tests = [...oids].map(
    ([name, oid]) =>
      `(SELECT xmax = 0 FROM pg_catalog.pg_namespace WHERE oid = '${Number(oid)}' AND nspname = ${pg.escapeLiteral(name)})`,
  );
  return `SELECT ${tests.join(", ")}`;
}

/** Whether a row that the snapshot sees has since been updated or deleted for good. `xmax` has only 32 bits of an id. */
function isSuperseded(row: string): string {
  const ahead = `((${row}.xmax::text::int8 - oldest) & 4294967295)`;
  return `CASE WHEN NOT ${row}.xmax = 0 AND ${ahead} < 2147483648 THEN txid_status(oldest + ${ahead}) = 'committed' END`;
}

/**
 * The relations that the transaction has used, by whatever route, and that are not what they were in its snapshot: new,
 * renamed, given new storage, or with other child tables, policies, definitions or functions. Each row has a quoted
 * name, and whether the account may lock it. A statement's only table may have been renamed, since it was then read as
 * it was.
 */
export function reloadedTables(tables: readonly PostgresTable[]): string {
  const [only, another] = tables;
  const names = only && !another ? [only.schema ?? "", only.name].map(pg.escapeLiteral) : undefined;
  return `WITH snapshot AS (SELECT txid_snapshot_xmin(txid_current_snapshot()) AS oldest),
    used AS (SELECT DISTINCT relation FROM pg_catalog.pg_lock_status()
      WHERE pid = pg_backend_pid() AND relation >= ${FIRST_USER_OID} AND pg_table_is_visible(relation) IS NOT NULL),
    moved AS (SELECT n.oid FROM snapshot, pg_catalog.pg_namespace n WHERE ${isSuperseded("n")})
  SELECT now.identity, now.type = 'table' AND has_table_privilege(relation, 'SELECT')
    AND has_schema_privilege(to_regnamespace(now.schema), 'USAGE')
  FROM snapshot, used, pg_identify_object('pg_catalog.pg_class'::regclass, relation, 0) now
  WHERE now.type NOT IN ('index', 'sequence', 'toast table') AND (coalesce((
      SELECT c.relfilenode NOT IN (0, pg_relation_filenode(relation)) AND c.relkind IN ('r', 'm') OR (
        SELECT ${names ? `(nspname, relname) <> (${names.join(", ")})` : "true"} AND (
          format('%I.%I', nspname, relname) <> now.identity
          OR n.oid IN (TABLE moved) AND (SELECT count(*) FROM moved) > 1)
        FROM pg_catalog.pg_namespace n WHERE n.oid = c.relnamespace)
      FROM pg_catalog.pg_class c WHERE c.oid = relation), true)
    OR true IN (SELECT ${isSuperseded("part")} FROM (
      SELECT xmax FROM pg_catalog.pg_inherits WHERE inhparent = relation
      UNION ALL SELECT unnest(ARRAY[rule.xmax] || ARRAY(
          SELECT (SELECT xmax FROM pg_catalog.pg_proc WHERE oid = refobjid) FROM pg_catalog.pg_depend
          WHERE classid = rule.tableoid AND objid = rule.oid AND refclassid = 'pg_catalog.pg_proc'::regclass))
        FROM (SELECT tableoid, oid, xmax FROM pg_catalog.pg_rewrite WHERE ev_class = relation
          UNION ALL SELECT tableoid, oid, xmax FROM pg_catalog.pg_policy WHERE polrelid = relation) rule) part))`;
}
