import { sql } from "kysely";
import pg from "pg";
import type { Query } from "../../plan/plan.js";
import type { ConnectionLookup } from "../database/driver.js";
import { type Dialect, NotPushable } from "../database/sql/dialect.js";
import { queryStatement } from "../database/sql/queries.js";
import { tryPushdown } from "../database/sql/statement.js";
import { PARAMETER_MARK } from "../lookup.js";
import { type PostgresConnection, SETTINGS } from "./connection.js";
import { preparable, TooManyBytes } from "./pipeline.js";
import { IS_INDIRECT, type PostgresTable, quotedName } from "./table.js";

const MAX_ROWS = 1000;
const MAX_BYTES = 4 << 20;

/** At this level a statement takes its snapshot after its locks, so it sees a TRUNCATE that it waited for. */
const BEGIN = { statement: preparable("BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY") };
const SET_ALL = Object.entries(SETTINGS).map(([name, value]) => `pg_catalog.set_config('${name}', '${value}', true)`);
const SET = { statement: preparable(`SELECT pg_catalog.num_nulls(${SET_ALL.join(", ")})`) };
const ROLLBACK = { statement: preparable("ROLLBACK") };

/** The session's own settings. Reading them costs much less than setting ours. */
const SHOWN = ["DateStyle", "TimeZone", "extra_float_digits", "standard_conforming_strings", "transform_null_equals"];
const SHOW = `pg_catalog.concat_ws(' ', ${SHOWN.map((name) => `pg_catalog.current_setting('${name}')`).join(", ")})`;
/** Session settings that give the same rows as `SETTINGS`. */
const COMPATIBLE_SETTINGS = /^ISO, [A-Z]+ (Etc\/)?UTC [123] on off$/;
/** The connections whose settings have been seen to differ, or could not be seen. */
const needsSettings = new WeakSet<PostgresConnection>();

/** Cancelled or out of time, in a statement or in the wait for a lock. A second try would wait as long again. */
const STOPPED = ["57014", "55P03"];

/** Reads `PostgresTable.layout`, a column a line and in any order. It gives NULL if the table has become indirect. */
function layoutCommand(table: PostgresTable) {
  const oid = `${pg.escapeLiteral(quotedName(table))}::pg_catalog.regclass`;
  const text = `SELECT pg_catalog.string_agg(pg_catalog.concat_ws(' ', attname, atttypid, atttypmod, attndims,
      attcollation, attnotnull), E'\\n'), ${SHOW} FROM pg_catalog.pg_attribute
    WHERE attrelid = ${oid} AND attnum > 0 AND NOT attisdropped
      AND (SELECT NOT ${IS_INDIRECT} FROM pg_catalog.pg_class c WHERE c.oid = ${oid})`;
  return { statement: preparable(text) };
}

const sorted = (lines: string) => lines.split("\n").sort().join("\n");

/**
 * One round trip starts a read-only transaction, runs the prepared statement, reads the layout of its tables while it
 * still has their locks, and rolls back. The rows count only if that layout is the one that they were planned for.
 */
export function prepareLookup(query: Query, dialect: Dialect): ConnectionLookup<PostgresConnection> | undefined {
  const constant: Dialect["constant"] = (type, value) => {
    if (!value?.startsWith(PARAMETER_MARK)) return dialect.constant(type, value);
    // Text takes the type of the column beside it. Any other value gets its type from the NULL.
    if (type === "VARCHAR") return sql.raw(`${value} text`);
    return sql`coalesce(${sql.raw(value)}, ${dialect.constant(type, null)})`;
  };
  const written = tryPushdown(() => queryStatement({ ...dialect, constant }, query));
  if (written instanceof NotPushable) return undefined;
  const tables = [...new Set(written.tables)] as PostgresTable[];
  // A view or a policy can call functions, which lock their tables after the snapshot or take snapshots of their own.
  if (written.joinsWithoutIndex || tables.some((table) => table.isView || table.baseTables)) return undefined;

  // Numbered from the text, since the writer may drop a part that it has written, or repeat one.
  const places: { index: number; isText: boolean }[] = [];
  const text = written.text.replace(
    new RegExp(`${PARAMETER_MARK}(\\d+)( text)?`, "g"),
    (_, index, isText) => `$${places.push({ index: Number(index), isText: !!isText })}`,
  );
  // A statement keeps the meaning that the settings gave its constants, so each set of settings has its own.
  const [withOurs, withOwn] = [preparable(text), preparable(`${text} /* the session's settings */`)];
  const after = [...tables.map(layoutCommand), ROLLBACK];
  const layouts = tables.map((table) => table.layout.join("\n"));
  const isAsPlanned = (layout: string, now: string) => now === layout || sorted(now) === sorted(layout);
  const isSendable = (text: string) => !(tryPushdown(() => dialect.constant("VARCHAR", text)) instanceof NotPushable);

  const run: ConnectionLookup<PostgresConnection> = async (connection, given) => {
    if (places.some(({ index, isText }) => isText && !isSendable(given[index] ?? ""))) return "unfit";
    const sets = needsSettings.has(connection) || !connection.hasStandardStrings;
    const values = places.map(({ index }) => given[index]);
    const lookup = { statement: sets ? withOurs : withOwn, values, maxRows: MAX_ROWS + 1 };
    try {
      const results = await connection.pipeline([BEGIN, ...(sets ? [SET] : []), lookup, ...after], MAX_BYTES);
      const [rows = [], ...now] = results.slice(sets ? 2 : 1);
      if (!sets && !COMPATIBLE_SETTINGS.test(now[0]?.[0]?.[1] ?? "")) {
        needsSettings.add(connection);
        return await run(connection, given);
      }
      if (!layouts.every((layout, at) => isAsPlanned(layout, now[at]?.[0]?.[0] ?? ""))) return "changed";
      return rows.length > MAX_ROWS ? "large" : written.columns.map((_, at) => rows.map((row) => row[at] ?? null));
    } catch (error) {
      if (error instanceof TooManyBytes) return "large";
      if (!(error instanceof pg.DatabaseError)) throw error;
      needsSettings.add(connection);
      await connection.end().catch(() => connection.close());
      if (STOPPED.includes(error.code ?? "")) throw error;
      return "changed";
    }
  };
  return run;
}
