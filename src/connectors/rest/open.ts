import { assertNever } from "../../protocol/errors.js";
import { basicCredentials, bearer, type Grant, OAuth, staticAuth } from "../http/auth.js";
import { type Authenticator, HttpClient } from "../http/client.js";
import { Pager } from "../http/pager.js";
import { type HttpLimits, serviceAddress } from "../http/settings.js";
import type { Activation } from "../kit/define-connector.js";
import type { TableDefinition } from "../kit/table.js";
import { SettingsError } from "../settings.js";
import type { RestAuth, RestSettings } from "./settings.js";
import { restTable } from "./table.js";

export function openRest({ config, onClose }: Activation<RestSettings>): readonly TableDefinition[] {
  const baseUrl = serviceAddress(config.baseUrl, "baseUrl");
  const authenticator = config.auth && authenticatorOf(config.auth, config);
  const http = new HttpClient({ baseUrl, limits: config, headers: config.headers, authenticator });
  onClose(() => http.close());
  const pager = new Pager(http);
  const problems: string[] = [];
  const tables = Object.entries(config.tables).flatMap(([name, table]) => {
    try {
      return [restTable(name, table, http, pager)];
    } catch (error) {
      if (!(error instanceof TypeError)) throw error;
      problems.push(error.message);
      return [];
    }
  });
  if (problems.length > 0) throw new SettingsError(problems);
  return tables;
}

function grantOf({ clientId, clientSecret, scope, audience, style }: Extract<RestAuth, { type: "oauth" }>): Grant {
  const parameters = { grant_type: "client_credentials", ...(scope && { scope }), ...(audience && { audience }) };
  if (style === "body") {
    return { parameters: { ...parameters, client_id: clientId, client_secret: clientSecret }, secrets: [clientSecret] };
  }
  // RFC 6749 has both encoded before they are joined.
  return { parameters, ...basicCredentials(encodeURIComponent(clientId), encodeURIComponent(clientSecret)) };
}

function authenticatorOf(auth: RestAuth, limits: HttpLimits): Authenticator {
  switch (auth.type) {
    case "bearer":
      return bearer(auth.token, "auth.token");
    case "basic":
      return staticAuth(basicCredentials(auth.username, auth.password));
    case "header":
      return staticAuth({ headers: { [auth.name]: auth.value }, secrets: [auth.value] });
    case "query":
      return staticAuth({ query: { [auth.name]: auth.value }, secrets: [auth.value] });
    case "oauth":
      return new OAuth(auth.tokenUrl, limits, () => grantOf(auth));
    default:
      return assertNever(auth);
  }
}
