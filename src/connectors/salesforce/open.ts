import type { Source, SourceContext } from "../contract.js";
import { HttpClient } from "../http/client.js";
import { scanTable } from "../kit/scan.js";
import { supportOf } from "../kit/where.js";
import { authenticate } from "./auth.js";
import { type ObjectTable, Org, showSoql } from "./org.js";
import type { SalesforceSettings } from "./settings.js";
import { SHORT_ID } from "./soql.js";

/** Makes the kit's tables on first use, whereas `defineConnector` wants them all at the start. */
export async function openSalesforce(config: SalesforceSettings, context: SourceContext): Promise<Source> {
  const { authenticator, instance } = await authenticate(config, context.signal);
  const http = new HttpClient({
    baseUrl: `${instance}/services/data/v${config.apiVersion}.0`,
    limits: config,
    authenticator,
  });
  const org = new Org(http, config);
  await org.check(context.signal).catch((error: unknown) => {
    http.close();
    throw error;
  });
  return {
    listTables: (signal) => org.list(signal),
    describe: (name, signal) => org.describe(name, signal),
    support: (table, predicate) => supportOf(table as ObjectTable, predicate),
    keyAliases(table, column) {
      const field = Object.values((table as ObjectTable).fields).find(({ name }) => name === column);
      return field?.literal === "id" && field.filter ? SHORT_ID : undefined;
    },
    showScan: showSoql,
    read: async () => ({
      scan: (request, signal) => scanTable(request.table as ObjectTable, config, request, signal),
      close: async () => {},
    }),
    close: async () => http.close(),
  };
}
