import pg from "pg";
import type { TableName } from "../contract.js";
import type { DatabaseTable } from "../database/sql/dialect.js";

export interface PostgresTable extends DatabaseTable {
  /** Whether the account may LOCK the table. */
  readonly lockable: boolean;
  /** Each column's type and modifier, as they were when it was described. */
  readonly declared: ReadonlyMap<string, string>;
  /** For each column, the attributes that a statement over the table relies on. */
  readonly layout: readonly string[];
  /**
   * Only for a view, a parent of other tables or a table under a policy: the quoted names of tables that a read of it
   * has found reloaded. Later reads lock them before their snapshot. All descriptions of the table share this set.
   */
  readonly baseTables: Set<string> | undefined;
}

export const quotedName = ({ schema = "", name }: TableName) => [schema, name].map(pg.escapeIdentifier).join(".");

/** Whether reading a relation may read others that LOCK TABLE does not reach for certain. `c` is a row of `pg_class`. */
export const IS_INDIRECT = `(c.relkind = 'v' OR (c.relkind = 'r' AND c.relhassubclass)
  OR (c.relrowsecurity AND pg_catalog.row_security_active(c.oid)))`;
