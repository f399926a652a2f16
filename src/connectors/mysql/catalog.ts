import { sql } from "kysely";
import type { TableName } from "../contract.js";
import { type DatabaseTable, describedTable, type Sql } from "../database/sql/dialect.js";
import { tableName } from "../database/sql/statement.js";
import { codeOf, type MysqlConnection } from "./connection.js";
import { mysqlDialect } from "./dialect.js";
import type { MysqlSettings } from "./settings.js";
import { mappingOf } from "./types.js";

const TABLES = `SELECT table_schema AS \`schema\`, table_name AS name,
    CAST(table_schema AS BINARY) = DATABASE() OR (@@lower_case_table_names AND table_schema = DATABASE()) AS own
  FROM information_schema.tables
  WHERE table_schema = DATABASE() OR table_schema NOT IN ('information_schema', 'mysql', 'performance_schema', 'sys')`;

export interface MysqlTable extends DatabaseTable {
  readonly engine: string;
}

/** Some versions of MySQL send the text of SHOW as bytes. */
type Shown<Name extends string> = Record<Name, string | Buffer | number | null>;

export async function listTables(connection: MysqlConnection): Promise<TableName[]> {
  const { rows } = await connection.query<Shown<"schema" | "name" | "own">>(TABLES);
  return rows.map((row) => ({ schema: String(row.schema), name: String(row.name), inDefaultSchema: !!row.own }));
}

export async function describe(
  connection: MysqlConnection,
  name: TableName,
  settings: MysqlSettings,
): Promise<MysqlTable | undefined> {
  const run = <Name extends string>(statement: Sql) => connection.query<Shown<Name>>(mysqlDialect.compile(statement));
  const table = tableName(name);
  const shown = await run<"Field" | "Type" | "Collation" | "Null" | "Privileges" | "Comment">(
    sql`SHOW FULL COLUMNS FROM ${table}`,
  ).catch((error) => {
    if (codeOf(error) !== "ER_NO_SUCH_TABLE" && codeOf(error) !== "ER_BAD_DB_ERROR") throw error;
  });
  if (!shown) return undefined;
  const readable = shown.rows.filter((column) => String(column.Privileges).includes("select"));
  if (readable.length === 0) throw new Error(`permission denied for table ${name.name}`);

  const [status] = (
    await run<"kind" | "storage" | "size" | "note">(
      sql`SELECT table_type AS kind, engine AS storage, table_rows AS size, table_comment AS note
        FROM information_schema.tables WHERE table_schema = ${sql.lit(name.schema ?? "")} AND table_name = ${sql.lit(name.name)}`,
    )
  ).rows;
  const isView = String(status?.kind).includes("VIEW");
  const { rows: indexes } = await run<"Key_name" | "Seq_in_index" | "Column_name" | "Index_type">(
    sql`SHOW INDEX FROM ${table}`,
  ).catch((error) => {
    // SHOW INDEX needs a privilege on the whole table.
    if (codeOf(error) !== "ER_TABLEACCESS_DENIED_ERROR") throw error;
    return { rows: [] };
  });
  const leading = indexes.filter((part) => Number(part.Seq_in_index) === 1 && String(part.Index_type) === "BTREE");

  // MariaDB's JSON is a LONGTEXT that only a result's metadata tells apart.
  const texts = readable
    .filter((column) => String(column.Type) === "longtext")
    .map(({ Field }) => sql.id(String(Field)));
  const { fields } =
    texts.length > 0 ? await run(sql`SELECT ${sql.join(texts)} FROM ${table} LIMIT 0`) : { fields: [] };
  const json = fields.filter((field) => field.extendedFormat === "json").map((field) => field.name);

  const columns = readable.map((column) => {
    const field = String(column.Field);
    const declared = json.includes(field) ? "json" : String(column.Type);
    return {
      ...mappingOf(declared, String(column.Collation ?? ""), `${name.name}.${field}`, settings),
      name: field,
      description: String(column.Comment ?? ""),
      notNull: !isView && String(column.Null) === "NO",
      indexed: leading.some((part) => String(part.Column_name) === field),
    };
  });
  const primaryKey = indexes
    .filter((part) => String(part.Key_name) === "PRIMARY")
    .map((part) => String(part.Column_name));
  const identifies = (field: string) => {
    const column = columns.find((each) => each.name === field);
    return column && column.term(sql.id(field)).notNull !== false;
  };
  const described = describedTable(
    {
      name: name.name,
      schema: name.schema,
      inDefaultSchema: name.inDefaultSchema,
      isView,
      definition: JSON.stringify([readable, json]),
      ...(status?.note && !isView ? { description: String(status.note) } : {}),
      ...(status && status.size !== null ? { estimatedRows: Number(status.size) } : {}),
      ...(primaryKey.length > 0 && primaryKey.every(identifies) ? { primaryKey } : {}),
    },
    columns,
  );
  return { ...described, engine: String(status?.storage) };
}
