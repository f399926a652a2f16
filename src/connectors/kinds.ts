import { type Connector, defineSource } from "./connector.js";
import { filesSettings } from "./files/settings.js";
import { githubSettings } from "./github/settings.js";
import { defineConnector } from "./kit/define-connector.js";
import { mysqlSettings } from "./mysql/settings.js";
import { postgresSettings } from "./postgres/settings.js";
import { restSettings } from "./rest/settings.js";
import { salesforceSettings } from "./salesforce/settings.js";
import { sqliteSettings } from "./sqlite/settings.js";
import { zendeskSettings } from "./zendesk/settings.js";

/** The kinds that every server has. Each loads its code and its driver when it is first opened. */
export const builtInKinds: readonly Connector[] = [
  defineSource({
    kind: "files",
    description:
      "A file or a folder of files: CSV, TSV, JSON, JSON Lines, Parquet and Excel. Each file or sheet is a table.",
    settings: filesSettings,
    open: async (values, context) => (await import("./files/source.js")).openFiles(values, context),
  }),
  defineSource({
    kind: "postgres",
    description: "The tables and views of a PostgreSQL database, in all its schemas.",
    settings: postgresSettings,
    open: async (values, context) => (await import("./postgres/source.js")).openPostgres(values, context),
  }),
  defineSource({
    kind: "mysql",
    description: "The tables and views of a MySQL or MariaDB server. Its other databases are schemas.",
    settings: mysqlSettings,
    open: async (values, context) => (await import("./mysql/source.js")).openMysql(values, context),
  }),
  defineSource({
    kind: "sqlite",
    description: "The tables and views of a SQLite file.",
    settings: sqliteSettings,
    open: async (values, context) => (await import("./sqlite/source.js")).openSqlite(values, context),
  }),
  defineConnector({
    kind: "rest",
    description: "Any JSON service over HTTP, from settings alone.",
    config: restSettings,
    concurrency: (config) => config.concurrency,
    tables: async (activation) => (await import("./rest/open.js")).openRest(activation),
  }),
  defineSource({
    kind: "salesforce",
    description: "Every object of a Salesforce org.",
    settings: salesforceSettings,
    open: async (values, context) => (await import("./salesforce/open.js")).openSalesforce(values, context),
  }),
  defineConnector({
    kind: "zendesk",
    description: "The tickets, comments, users, organizations and groups of a Zendesk account.",
    config: zendeskSettings,
    concurrency: (config) => config.concurrency,
    tables: async (activation) => (await import("./zendesk/open.js")).openZendesk(activation),
  }),
  defineConnector({
    kind: "github",
    description: "Repositories, issues, pull requests, releases and workflow runs on GitHub.",
    config: githubSettings,
    concurrency: (config) => config.concurrency,
    tables: async (activation) => (await import("./github/open.js")).openGithub(activation),
  }),
];

/** The built-in kinds and `own`, by name in lower case. Throws if two share a name. */
export function allKinds(own: readonly Connector[]): ReadonlyMap<string, Connector> {
  const kinds = new Map<string, Connector>();
  for (const connector of new Set([...builtInKinds, ...own])) {
    if (!isConnector(connector)) throw new TypeError("a connector kind must be the result of defineConnector");
    const key = connector.kind.toLowerCase();
    if (kinds.has(key)) throw new TypeError(`two connector kinds are named "${connector.kind}"`);
    kinds.set(key, connector);
  }
  return kinds;
}

/** Checks the shape, since a connector's package may bring its own copy of the kit. */
export function isConnector(value: unknown): value is Connector {
  const { kind, settings, open } = Object(value) as Partial<Connector>;
  return typeof kind === "string" && typeof settings === "object" && typeof open === "function";
}
