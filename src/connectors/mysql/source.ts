import { sql } from "kysely";
import { parseMysqlUrl } from "../../address/mysql.js";
import { showHost } from "../../address/url.js";
import type { Source, SourceContext } from "../contract.js";
import type { HashedColumn, Hashing } from "../database/checksums/hashing.js";
import { cannotConnect, openDatabase, parseAddress } from "../database/source.js";
import type { Sql } from "../database/sql/dialect.js";
import { describe, listTables, type MysqlTable } from "./catalog.js";
import { connectMysql } from "./connect.js";
import { MysqlConnection } from "./connection.js";
import { mysqlDialect } from "./dialect.js";
import type { MysqlSettings } from "./settings.js";

export async function openMysql(settings: MysqlSettings, context: SourceContext): Promise<Source> {
  const parsed = await parseAddress(context, (urlContext) => parseMysqlUrl(settings.url, urlContext));
  const address = { ...parsed, password: parsed.password ?? settings.password };
  const connect = () =>
    connectMysql(address, address.timeoutMs ?? settings.connectTimeout).catch(cannotConnect(showHost(address)));
  return openDatabase(
    {
      dialect: mysqlDialect,
      connect: () => MysqlConnection.open(connect),
      listTables,
      hashing: mysqlHashing,
      describe: (connection, name) => describe(connection, name, settings),
    },
    settings,
    context.signal,
  );
}

/** QUOTE keeps values apart, and NULL from any text. Long ones are hashed first, since too long a text becomes NULL. */
function joined(columns: readonly HashedColumn[]): Sql {
  const parts = columns.map(({ term }) =>
    term.long || term.opaque ? sql`QUOTE(SHA2(${term.output ?? term.sql}, 256))` : sql`QUOTE(${term.sql})`,
  );
  return sql`CONCAT(${sql.join(parts)})`;
}

/** MySQL exposes no row version, so the values are hashed. MD5 is all zeros on a server in FIPS mode. */
const mysqlHashing: Hashing = {
  whyNot: (table) =>
    (table as MysqlTable).engine === "InnoDB" ? undefined : `${table.name} is not InnoDB, and so has no snapshots`,
  async hashes(_table, key, others) {
    const row = sql`CAST(CONV(LEFT(SHA2(${joined([...key, ...others])}, 256), 16), 16, 10) AS UNSIGNED)`;
    return { generation: "", key: sql`CRC32(${joined(key)})`, row };
  },
  sums: (range, row, table, where) =>
    sql`SELECT ${range}, count(*), BIT_XOR(${row}) FROM ${table} WHERE ${where} GROUP BY 1 ORDER BY NULL`,
};
