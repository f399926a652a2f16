import { urlToHttpOptions } from "node:url";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";

/** A webhook's settings, ready for use. Beyond its origin, the URL may be as secret as the keys are. */
export interface Endpoint {
  readonly url: URL;
  /** Each one signs every message, so that a receiver can change its secret with no gap. */
  readonly keys: readonly Buffer[];
  readonly timeoutSeconds: number;
  readonly maxBytes: number;
}

export const MEMBERS: [string, ...string[]] = ["url", "secret", "timeout", "max-bytes"];
const TIMEOUT_SECONDS = 15;
const MAX_TIMEOUT_SECONDS = 600;
/** Below the 100 kB that Express takes by default. */
const BODY_BYTES = { min: 1000, default: 64_000, max: 16_000_000 };
const KEY_BYTES = { min: 24, max: 64 };
const MAX_SECRETS = 4;
const SECRET = /^(?:whsec_)?([A-Za-z\d+/]+={0,2})$/;

/** No refusal repeats what it was given: a secret may stand in any wrong place. */
export function badWebhook(problem: string): RpcError {
  return new RpcError(ErrorCode.invalidParams, `webhook: ${problem}`);
}

export function parseEndpoint(given: unknown): Endpoint {
  if (typeof given !== "object" || given === null || Array.isArray(given)) {
    throw badWebhook('expected an object with "url" and "secret"');
  }
  if (Object.keys(given).some((member) => !MEMBERS.includes(member))) {
    throw badWebhook(`it has an unknown member: use ${MEMBERS.join(", ")}`);
  }
  const members = given as Readonly<Record<string, unknown>>;
  const timeoutSeconds = members.timeout ?? TIMEOUT_SECONDS;
  if (typeof timeoutSeconds !== "number" || !(timeoutSeconds > 0 && timeoutSeconds <= MAX_TIMEOUT_SECONDS)) {
    throw badWebhook(`"timeout" must be a number of seconds above 0, and at most ${MAX_TIMEOUT_SECONDS}`);
  }
  const maxBytes = members["max-bytes"] ?? BODY_BYTES.default;
  if (typeof maxBytes !== "number" || !(maxBytes >= BODY_BYTES.min && maxBytes <= BODY_BYTES.max)) {
    throw badWebhook(`"max-bytes" must be a number from ${BODY_BYTES.min} to ${BODY_BYTES.max}`);
  }
  return { url: parseUrl(members.url), keys: parseKeys(members.secret), timeoutSeconds, maxBytes };
}

function parseUrl(given: unknown): URL {
  const url = typeof given === "string" && URL.canParse(given) ? new URL(given) : undefined;
  if (url?.protocol !== "http:" && url?.protocol !== "https:") {
    throw badWebhook('"url" must be an http:// or https:// URL');
  }
  // Node would connect to the default port instead.
  if (url.port === "0") throw badWebhook('the port of "url" cannot be 0');
  try {
    urlToHttpOptions(url);
  } catch {
    throw badWebhook('the user and password in "url" must be percent-encoded');
  }
  return url;
}

function parseKeys(given: unknown): Buffer[] {
  const secrets: unknown[] = Array.isArray(given) ? given : [given];
  if (secrets.length === 0 || secrets.length > MAX_SECRETS) {
    throw badWebhook(`a list in "secret" must have 1 to ${MAX_SECRETS} secrets`);
  }
  return secrets.map((secret) => {
    const key = Buffer.from((typeof secret === "string" && SECRET.exec(secret)?.[1]) || "", "base64");
    if (key.length >= KEY_BYTES.min && key.length <= KEY_BYTES.max) return key;
    throw badWebhook(
      `"secret" must be whsec_ and then ${KEY_BYTES.min} to ${KEY_BYTES.max} random bytes in base64, ` +
        "as `openssl rand -base64 32` prints them",
    );
  });
}
