import { basicCredentials, bearer, chooseAuthMethod, OAuth, staticAuth } from "../http/auth.js";
import { type Authenticator, HttpClient } from "../http/client.js";
import { rowReader } from "../http/rows.js";
import { serviceAddress } from "../http/settings.js";
import type { Activation } from "../kit/define-connector.js";
import { defineTable, type TableDefinition } from "../kit/table.js";
import { SettingsError } from "../settings.js";
import { Api, isGone } from "./api.js";
import { commentColumns, groupColumns, organizationColumns, ticketColumns, userColumns } from "./columns.js";
import type { ZendeskSettings } from "./settings.js";
import { Tickets } from "./tickets.js";

function addressOf({ baseUrl, subdomain }: ZendeskSettings): string {
  if (baseUrl) return serviceAddress(baseUrl, "baseUrl").replace(/\/api\/v2$/, "");
  if (!subdomain) throw new SettingsError('"subdomain" or "baseUrl" is required');
  if (/^[a-z\d][a-z\d-]*$/i.test(subdomain)) return `https://${subdomain}.zendesk.com`;
  throw new SettingsError('"subdomain" has only letters, digits and "-": it is acme for acme.zendesk.com');
}

function authenticatorOf(config: ZendeskSettings, address: string): Authenticator {
  const { clientId = "", clientSecret = "", scope, token = "", email, apiToken = "" } = config;
  const method = chooseAuthMethod(config, {
    oauth: ["clientSecret", "clientId"],
    token: ["token"],
    basic: ["apiToken", "email"],
  });
  if (method === "token") return bearer(token, "token");
  if (method === "basic") return staticAuth(basicCredentials(`${email}/token`, apiToken.trim()));
  const parameters = { grant_type: "client_credentials", client_id: clientId, client_secret: clientSecret, scope };
  return new OAuth(`${address}/oauth/tokens`, config, () => ({ parameters, json: true, secrets: [clientSecret] }));
}

export async function openZendesk({ config, signal, onClose }: Activation<ZendeskSettings>) {
  const address = addressOf(config);
  const authenticator = authenticatorOf(config, address);
  const connect = () => {
    const http = new HttpClient({ baseUrl: `${address}/api/v2`, limits: config, authenticator });
    onClose(() => http.close());
    return http;
  };
  const [api, exporter] = [new Api(connect()), connect()];
  await authenticator.credentials(signal);
  return zendeskTables(api, new Tickets(api, exporter, config.exportEvery));
}

const BY_ID = { in: "exact" } as const;

/** No record has any other id, and Zendesk may refuse to look for one. */
const possibleIds = (ids: readonly bigint[]) => ids.filter((id) => id > 0n).map(String);

type DirectoryColumns = typeof userColumns | typeof organizationColumns;

function directoryTable(api: Api, name: string, description: string, declared: DirectoryColumns) {
  return defineTable({
    name,
    description,
    columns: declared as Pick<typeof declared, "id">,
    filters: { id: BY_ID },
    primaryKey: ["id"],
    async rows({ where, columns, limit, signal }) {
      const row = rowReader(declared, columns);
      if (!where.id.in) return api.list(`/${name}`, name, { row, limit }, signal);
      return (await api.showMany(name, possibleIds(where.id.in), signal)).map(row);
    },
  });
}

function zendeskTables(api: Api, tickets: Tickets): TableDefinition[] {
  return [
    defineTable({
      name: "tickets",
      description: "Every ticket, archived ones included.",
      columns: ticketColumns,
      filters: { id: BY_ID, status: { in: "inexact" } },
      primaryKey: ["id"],
      rows({ where: { id, status }, limit, signal }) {
        if (id.in) return tickets.withIds(possibleIds(id.in), signal);
        return status.in?.includes("closed") === false ? tickets.listed(limit, signal) : tickets.all(limit, signal);
      },
    }),
    directoryTable(api, "users", "End users and agents.", userColumns),
    directoryTable(api, "organizations", "The organizations that end users belong to.", organizationColumns),
    defineTable({
      name: "groups",
      description: "The groups of agents.",
      columns: groupColumns,
      primaryKey: ["id"],
      rows: ({ columns, limit, signal }) =>
        api.list("/groups", "groups", { row: rowReader(groupColumns, columns), limit }, signal),
    }),
    defineTable({
      name: "comments",
      description: "The comments of one ticket.",
      columns: commentColumns,
      filters: { ticket_id: { required: true } },
      primaryKey: ["ticket_id", "id"],
      rows({ where, columns, limit, signal }) {
        if (where.ticket_id <= 0n) return [];
        const listing = { row: rowReader(commentColumns, columns), limit, absent: isGone };
        return api.list(`/tickets/${where.ticket_id}/comments`, "comments", listing, signal);
      },
    }),
  ];
}
