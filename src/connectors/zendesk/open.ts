import { basicCredentials, bearer, chooseAuthMethod, OAuth, staticAuth } from "../http/auth.js";
import { type Authenticator, HttpClient } from "../http/client.js";
import { serviceAddress } from "../http/settings.js";
import type { Activation } from "../kit/define-connector.js";
import { SettingsError } from "../settings.js";
import { Api } from "./api.js";
import type { ZendeskSettings } from "./settings.js";
import { zendeskTables } from "./tables.js";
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
