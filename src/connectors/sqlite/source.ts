import type { Source, SourceContext } from "../contract.js";
import { openDatabase } from "../database/source.js";
import { describe, listTables, versionCounter } from "./catalog.js";
import { SqliteConnection } from "./connection.js";
import { sqliteDialect } from "./dialect.js";
import type { SqliteSettings } from "./settings.js";

/** Longer than the wait for a writer's lock. */
const TIMEOUT_MS = 60_000;

export function openSqlite(settings: SqliteSettings, context: SourceContext): Promise<Source> {
  const file = { isUtf8: false };
  const connect = async () => {
    const connection = await SqliteConnection.open(settings.path, context.files);
    file.isUtf8 = connection.encoding === "UTF-8";
    return connection;
  };
  return openDatabase(
    {
      dialect: sqliteDialect(file),
      connect,
      listTables,
      version: versionCounter(),
      describe: (connection, name, keep) => describe(connection, name, settings.numericScale, keep),
    },
    { maxConnections: settings.maxConnections, connectTimeout: TIMEOUT_MS, cache: settings.cache },
    context.signal,
  );
}
