import { messageOf } from "../../protocol/errors.js";
import { NEVER, untilAborted } from "../../util/abort.js";
import { SettingsError } from "../settings.js";
import { type Authenticator, type Credentials, HttpClient } from "./client.js";
import { type Json, textAt } from "./json.js";
import { HEADER_VALUE, type HttpLimits, serviceAddress } from "./settings.js";

export function staticAuth(credentials: Credentials): Authenticator {
  return { credentials: async () => credentials };
}

function bearerCredentials(token: string): Credentials {
  return { headers: { authorization: `Bearer ${token}` }, secrets: [token] };
}

/** `key` is the setting that holds the token. The line end of a token that was read from a file is dropped. */
export function bearer(token: string, key: string): Authenticator {
  if (!HEADER_VALUE.test(token.trim())) throw new SettingsError(`"${key}" has a character that a header cannot hold`);
  return staticAuth(bearerCredentials(token.trim()));
}

export function basicCredentials(username: string, password: string): Credentials {
  const encoded = Buffer.from(`${username}:${password}`).toString("base64");
  return { headers: { authorization: `Basic ${encoded}` }, secrets: [password, encoded] };
}

export interface Grant extends Credentials {
  readonly parameters: Readonly<Record<string, string>>;
  /** Send the parameters as JSON, not as a form. */
  readonly json?: boolean;
}

interface Token extends Credentials {
  readonly reply: Json;
  readonly renewAt: number;
}

/** The share of a token's lifetime after which it is replaced. */
const RENEW_AFTER = 0.9;

/** An OAuth access token, fetched once for all the requests that wait for it, and again when it runs out. */
export class OAuth implements Authenticator {
  readonly #http: HttpClient;
  readonly #url: URL;
  readonly #grant: () => Grant;
  #token: Token | undefined;
  #fetching: Promise<Token> | undefined;

  constructor(tokenUrl: string, limits: HttpLimits, grant: () => Grant) {
    this.#url = new URL(tokenUrl);
    const baseUrl = serviceAddress(tokenUrl.replace(/\?.*/s, ""), "tokenUrl");
    this.#http = new HttpClient({ baseUrl, limits });
    this.#grant = grant;
  }

  async credentials(signal: AbortSignal): Promise<Token> {
    if (this.#token && Date.now() < this.#token.renewAt) return this.#token;
    this.#fetching ??= this.#fetch().finally(() => {
      this.#fetching = undefined;
    });
    return untilAborted(this.#fetching, signal);
  }

  expire(refused: Credentials): void {
    if (this.#token === refused) this.#token = undefined;
  }

  close(): void {
    this.#http.close();
  }

  async #fetch(): Promise<Token> {
    const { parameters, json, headers, secrets } = this.#grant();
    const request = {
      url: this.#url,
      headers: { "content-type": json ? "application/json" : "application/x-www-form-urlencoded", ...headers },
      body: json ? JSON.stringify(parameters) : new URLSearchParams(parameters).toString(),
    };
    const asked = Date.now();
    // Not under the signal of the query that came first: others may be waiting too.
    const reply = await this.#http.post(request, secrets, NEVER).catch((error: unknown) => {
      throw new Error(`sign-in failed: ${messageOf(error)}`);
    });
    const token = textAt(reply, "access_token");
    if (!token || !HEADER_VALUE.test(token)) throw new Error('sign-in failed: the reply has no usable "access_token"');
    const seconds = Number(textAt(reply, "expires_in")) || Number.POSITIVE_INFINITY;
    this.#token = { ...bearerCredentials(token), reply, renewAt: asked + seconds * 1000 * RENEW_AFTER };
    return this.#token;
  }
}

/**
 * The one authentication method whose first setting is given. Each lists the settings that it needs. An empty
 * value counts as none, which lets a client switch off a fallback from the environment.
 */
export function chooseAuthMethod<Method extends string>(
  config: Readonly<Record<string, unknown>>,
  methods: Readonly<Record<Method, readonly string[]>>,
): Method {
  const all = Object.entries(methods) as [Method, readonly string[]][];
  const [chosen, ...others] = all.filter(([, [first = ""]]) => config[first]);
  const show = (keys: readonly string[]) => keys.map((key) => `"${key}"`).join(" with ");
  if (!chosen) throw new SettingsError(`it needs a way to sign in: ${all.map(([, keys]) => show(keys)).join(", or ")}`);
  if (others.length > 0) {
    const given = [chosen, ...others].map(([, keys]) => `"${keys[0]}"`).join(" and ");
    throw new SettingsError(`${given} are different ways to sign in: give one, or set the others to ""`);
  }
  const [method, keys] = chosen;
  const missing = keys.filter((key) => !config[key]);
  if (missing.length > 0) throw new SettingsError(missing.map((key) => `"${keys[0]}" needs "${key}"`));
  return method;
}
