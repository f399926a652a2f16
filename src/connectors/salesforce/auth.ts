import { createPrivateKey, type KeyObject, sign } from "node:crypto";
import { bearer, chooseAuthMethod, type Grant, OAuth } from "../http/auth.js";
import type { Authenticator } from "../http/client.js";
import { textAt } from "../http/json.js";
import { serviceAddress } from "../http/settings.js";
import { SettingsError } from "../settings.js";
import type { SalesforceSettings } from "./settings.js";

/** Salesforce refuses an assertion that lasts much longer. */
const ASSERTION_SECONDS = 180;

function readKey(pem: string): KeyObject {
  try {
    const key = createPrivateKey(pem.replaceAll("\\n", "\n"));
    if (key.asymmetricKeyType === "rsa") return key;
  } catch {
    // OpenSSL's message is of no help.
  }
  throw new SettingsError('"privateKey" must be the PEM text of an RSA key that has no passphrase');
}

function jwtGrant({ clientId, username, audience, privateKey = "" }: SalesforceSettings): () => Grant {
  const key = readKey(privateKey);
  return () => {
    const claims = {
      iss: clientId,
      sub: username,
      aud: audience,
      exp: Math.floor(Date.now() / 1000) + ASSERTION_SECONDS,
    };
    const signed = [{ alg: "RS256" }, claims]
      .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
      .join(".");
    const assertion = `${signed}.${sign("sha256", Buffer.from(signed), key).toString("base64url")}`;
    return {
      parameters: { grant_type: "urn:ietf:params:oauth:grant-type:jwt-bearer", assertion },
      secrets: [assertion],
    };
  };
}

function secretGrant({ clientId = "", clientSecret = "" }: SalesforceSettings): () => Grant {
  const parameters = { grant_type: "client_credentials", client_id: clientId, client_secret: clientSecret };
  return () => ({ parameters, secrets: [clientSecret] });
}

/** Signs in, and gives the address of the org's API, which is the one that issued tokens are meant for. */
export async function authenticate(
  config: SalesforceSettings,
  signal: AbortSignal,
): Promise<{ authenticator: Authenticator; instance: string }> {
  const baseUrl = serviceAddress(config.baseUrl, "baseUrl");
  const method = chooseAuthMethod(config, {
    secret: ["clientSecret", "clientId"],
    jwt: ["privateKey", "clientId", "username"],
    token: ["api_key"],
  });
  if (method === "token") return { authenticator: bearer(config.api_key ?? "", "api_key"), instance: baseUrl };

  const grant = method === "jwt" ? jwtGrant(config) : secretGrant(config);
  const authenticator = new OAuth(`${baseUrl}/services/oauth2/token`, config, grant);
  try {
    const instance = textAt((await authenticator.credentials(signal)).reply, "instance_url") ?? baseUrl;
    const protocol = URL.canParse(instance) && new URL(instance).protocol;
    if (protocol !== "https:" && protocol !== new URL(baseUrl).protocol) {
      throw new Error('sign-in failed: the "instance_url" of the reply is not an https:// address');
    }
    return { authenticator, instance: new URL(instance).origin };
  } catch (error) {
    authenticator.close();
    throw error;
  }
}
