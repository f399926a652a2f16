import { sql } from "kysely";
import type { Column, TableName } from "../contract.js";
import { type DatabaseTable, describedTable, type Sql } from "../database/sql/dialect.js";
import type { SqliteConnection } from "./connection.js";
import { compile } from "./dialect.js";
import { declaredType, inferredType, termOf } from "./types.js";

const TABLES = `SELECT name FROM pragma_table_list
  WHERE schema = 'main' AND type <> 'shadow' AND name NOT GLOB 'sqlite_*' ORDER BY name`;
/** How many rows are looked at, for the type of a column that declares none and for the size of a small table. */
const SAMPLE = 1000;
/** The fewest bytes that a row is likely to take. */
const SMALLEST_ROW = 16;

export async function listTables(connection: SqliteConnection): Promise<TableName[]> {
  await connection.refresh();
  return (await connection.query(TABLES)).map(([name]) => ({ name: String(name), inDefaultSchema: true }));
}

export async function describe(
  connection: SqliteConnection,
  { name }: TableName,
  numericScale: number,
  keep: readonly Column[] = [],
): Promise<DatabaseTable | undefined> {
  await connection.refresh();
  const run = (statement: Sql) => connection.queryCatalog(compile(statement));
  const table = sql.lit(name);
  const [[kind, withoutRowid] = []] = await run(sql`SELECT type, wr FROM pragma_table_list(${table})`);
  if (!kind) return undefined;
  const declared = await run(sql`SELECT name, type, "notnull", pk FROM pragma_table_xinfo(${table}) WHERE hidden <> 1`);
  const indexes = await run(sql`SELECT part.name, list.origin FROM pragma_index_list(${table}) AS list,
    pragma_index_info(list.name) AS part WHERE part.seqno = 0 AND NOT list.partial`);
  const definitions = await run(sql`SELECT sql FROM sqlite_schema WHERE sql LIKE '%COLLATE%'`);
  const comparable = !/COLLATE\s+(?!\s|\W?(BINARY|NOCASE|RTRIM)\b)/i.test(definitions.join(" "));

  const key = declared.filter(([, , , position]) => position).sort((a, b) => Number(a[3]) - Number(b[3]));
  const keyIsRowid = kind === "table" && key.length === 1 && !indexes.some(([, origin]) => origin === "pk");
  const columns = [];
  for (const [field, given, notNull, position] of declared) {
    const [column, declaration] = [String(field), String(given)];
    const infer = async () => {
      const kept = keep.find((each) => each.name === column)?.type;
      if (kept && ["BIGINT", "DOUBLE", "BLOB", "VARCHAR"].includes(kept)) return kept;
      const classes = await run(sql`SELECT DISTINCT typeof(value) FROM (SELECT ${sql.id(column)} AS value
        FROM ${sql.id(name)} WHERE ${sql.id(column)} IS NOT NULL LIMIT ${sql.lit(SAMPLE)})`);
      return inferredType(classes.map(String));
    };
    // A view reports BLOB for a column that has no affinity, as it does for a real one.
    const type =
      (kind === "view" && declaration === "BLOB" ? undefined : declaredType(declaration, numericScale)) ??
      (await infer());
    columns.push({
      name: column,
      type,
      term: (stored: Sql) => termOf(stored, type, { label: `${name}.${column}`, declaration, comparable }),
      notNull: kind === "table" && (!!notNull || (!!position && (keyIsRowid || !!withoutRowid))),
      indexed: comparable && ((!!position && keyIsRowid) || indexes.some(([first]) => first === column)),
    });
  }

  const primaryKey = key.map(([field]) => String(field));
  // Other keys may hold NULLs, or two stored forms of one value.
  const keyable = columns.filter(({ notNull, term }) => notNull && !term(sql``).opaque).map((column) => column.name);
  return describedTable(
    {
      name,
      inDefaultSchema: true,
      isView: kind === "view",
      definition: JSON.stringify([declared.map(String), comparable]),
      ...(kind === "table" ? { estimatedRows: await estimateRows(run, name, !withoutRowid) } : {}),
      ...(key.length > 0 && primaryKey.every((column) => keyable.includes(column)) ? { primaryKey } : {}),
    },
    columns,
  );
}

/** SQLite counts rows only when told to ANALYZE. Without that, the span of the row ids and the file's size bound them. */
async function estimateRows(run: (statement: Sql) => Promise<unknown[][]>, name: string, hasRowid: boolean) {
  const number = async (statement: Sql) => Number.parseInt(String((await run(statement))[0]?.[0]), 10);
  const table = sql.id(name);
  const few = await number(sql`SELECT count(*) FROM (SELECT 1 FROM ${table} LIMIT ${sql.lit(SAMPLE)})`);
  if (few < SAMPLE) return few;
  if (await number(sql`SELECT count(*) FROM sqlite_schema WHERE name = 'sqlite_stat1'`)) {
    const analyzed = await number(
      sql`SELECT max(CAST(stat AS INTEGER)) FROM sqlite_stat1 WHERE tbl = ${sql.lit(name)}`,
    );
    if (analyzed >= SAMPLE) return analyzed;
  }
  const bytes = await number(sql`SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`);
  const span =
    hasRowid &&
    (await number(sql`SELECT (SELECT max(_rowid_) FROM ${table}) - (SELECT min(_rowid_) FROM ${table}) + 1`));
  return Math.max(SAMPLE, Math.min(span || Infinity, Math.round(bytes / SMALLEST_ROW)));
}

/** A view may call `random()`, and a virtual table may read anything. */
const PLAIN_TABLES = "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'table'";

/** Data versions of two connections cannot be compared, so this counts the changes that any of them has seen. */
export function versionCounter() {
  let changes = 0;
  return async (connection: SqliteConnection, tables: readonly TableName[]): Promise<string | undefined> => {
    if (await connection.mayHaveChanged()) changes++;
    const plain = await connection.queryCatalog(PLAIN_TABLES);
    return tables.every(({ name }) => plain.some(([each]) => each === name)) ? String(changes) : undefined;
  };
}
