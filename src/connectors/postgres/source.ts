import { parsePostgresUrl, showHosts } from "../../address/postgres.js";
import { connectPostgres } from "../../address/postgres-connect.js";
import type { Source, SourceContext } from "../contract.js";
import { cannotConnect, openDatabase, parseAddress } from "../database/source.js";
import { listTables, PostgresCatalog, sampleTable } from "./catalog.js";
import { postgresHashing, versionOf } from "./changes.js";
import { PostgresConnection } from "./connection.js";
import { postgresDialect } from "./dialect.js";
import { prepareLookup } from "./lookup.js";
import type { PostgresSettings } from "./settings.js";

export async function openPostgres(settings: PostgresSettings, context: SourceContext): Promise<Source> {
  const defaults = { applicationName: "triggerware", timeoutMs: settings.connectTimeout, password: settings.password };
  const address = await parseAddress(context, (urlContext) => parsePostgresUrl(settings.url, urlContext, defaults));
  const server = { isUtf8: false };
  const catalog = new PostgresCatalog(settings);
  const connect = async () => {
    const connection = new PostgresConnection(await connectPostgres(address).catch(cannotConnect(showHosts(address))));
    server.isUtf8 = connection.encoding === "UTF8";
    return connection;
  };
  return openDatabase(
    {
      dialect: postgresDialect(server),
      // For many keys it reads the whole table, and would do so again for each request.
      maxKeysPerRequest: 50_000,
      connect,
      prepare: prepareLookup,
      listTables,
      describe: (connection, name, keep) => catalog.describe(connection, name, keep),
      sample: sampleTable,
      version: versionOf,
      hashing: postgresHashing,
    },
    settings,
    context.signal,
  );
}
