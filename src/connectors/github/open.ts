import { bearer } from "../http/auth.js";
import { HttpClient } from "../http/client.js";
import { serviceAddress } from "../http/settings.js";
import type { Activation } from "../kit/define-connector.js";
import type { TableDefinition } from "../kit/table.js";
import { Api, rateLimit } from "./api.js";
import type { GithubSettings } from "./settings.js";
import { githubTables } from "./tables.js";

const HEADERS = { accept: "application/vnd.github+json", "x-github-api-version": "2022-11-28" };

export function openGithub({ config, onClose }: Activation<GithubSettings>): readonly TableDefinition[] {
  const authenticator = config.token ? bearer(config.token, "token") : undefined;
  const baseUrl = serviceAddress(config.baseUrl, "baseUrl");
  const http = new HttpClient({ baseUrl, limits: config, headers: HEADERS, authenticator, rateLimit });
  onClose(() => http.close());
  return githubTables(new Api(http, { signedIn: !!authenticator, missingIsEmpty: config.notFound === "empty" }));
}
