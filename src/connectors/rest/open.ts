import { assertNever } from "../../protocol/errors.js";
import { basicCredentials, bearer, fixed, type Grant, OAuth } from "../http/auth.js";
import type { SignIn } from "../http/client.js";
import { HttpClient } from "../http/client.js";
import { Pager } from "../http/pager.js";
import type { HttpLimits } from "../http/settings.js";
import { serviceAddress } from "../http/settings.js";
import type { Activation } from "../kit/define-connector.js";
import type { TableDefinition } from "../kit/table.js";
import { SettingsError } from "../settings.js";
import type { RestAuth } from "./declaration.js";
import type { RestSettings } from "./settings.js";
import { restTable } from "./table.js";

export function openRest({ config, onClose }: Activation<RestSettings>): readonly TableDefinition[] {
  const baseUrl = serviceAddress(config.baseUrl, "baseUrl");
  const signIn = config.auth && signInOf(config.auth, config);
  const http = new HttpClient({ baseUrl, limits: config, headers: config.headers, signIn });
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

function signInOf(auth: RestAuth, limits: HttpLimits): SignIn {
  switch (auth.type) {
    case "bearer":
      return bearer(auth.token, "auth.token");
    case "basic":
      return fixed(basicCredentials(auth.username, auth.password));
    case "header":
      return fixed({ headers: { [auth.name]: auth.value }, secrets: [auth.value] });
    case "query":
      return fixed({ query: { [auth.name]: auth.value }, secrets: [auth.value] });
    case "oauth":
      return new OAuth(auth.tokenUrl, limits, () => grantOf(auth));
    default:
      return assertNever(auth);
  }
}
