import { urlToHttpOptions } from "node:url";
import { ErrorCode, RpcError } from "../../../protocol/errors.js";

/** A webhook's settings, ready for use. Beyond its origin, the URL may be as secret as the keys are. */
export interface Endpoint {
  readonly url: URL;
  /** Each key signs every message, so that a receiver can change its secret with no gap. */
  readonly keys: readonly Buffer[];
  readonly timeoutSeconds: number;
  readonly maxBytes: number;
}

export const OPTIONS: [string, ...string[]] = ["url", "secret", "timeout", "max-bytes"];
const TIMEOUT_SECONDS = 15;
const MAX_TIMEOUT_SECONDS = 600;
/** Below the 100 kB that Express accepts by default. */
const BODY_BYTES = { min: 1000, default: 64_000, max: 16_000_000 };
const KEY_BYTES = { min: 24, max: 64 };
const MAX_SECRETS = 4;
const SECRET = /^(?:whsec_)?([A-Za-z\d+/]+={0,2})$/;

/** `problem` must not quote the input, since a secret may have been put in any wrong place. */
export function webhookError(problem: string): RpcError {
  return new RpcError(ErrorCode.invalidParams, `webhook: ${problem}`);
}

export function parseEndpoint(input: unknown): Endpoint {
  if (typeof input !== "object" || input === null || Array.isArray(input)) {
    throw webhookError('expected an object with "url" and "secret"');
  }
  if (Object.keys(input).some((member) => !OPTIONS.includes(member))) {
    throw webhookError(`it has an unknown member: use ${OPTIONS.join(", ")}`);
  }
  const members = input as Readonly<Record<string, unknown>>;
  const timeoutSeconds = members.timeout ?? TIMEOUT_SECONDS;
  if (typeof timeoutSeconds !== "number" || !(timeoutSeconds > 0 && timeoutSeconds <= MAX_TIMEOUT_SECONDS)) {
    throw webhookError(`"timeout" must be a number of seconds above 0, and at most ${MAX_TIMEOUT_SECONDS}`);
  }
  const maxBytes = members["max-bytes"] ?? BODY_BYTES.default;
  if (typeof maxBytes !== "number" || !(maxBytes >= BODY_BYTES.min && maxBytes <= BODY_BYTES.max)) {
    throw webhookError(`"max-bytes" must be a number from ${BODY_BYTES.min} to ${BODY_BYTES.max}`);
  }
  return { url: parseUrl(members.url), keys: parseKeys(members.secret), timeoutSeconds, maxBytes };
}

function parseUrl(input: unknown): URL {
  const url = typeof input === "string" && URL.canParse(input) ? new URL(input) : undefined;
  if (url?.protocol !== "http:" && url?.protocol !== "https:") {
    throw webhookError('"url" must be an http:// or https:// URL');
  }
  // Node would connect to the default port instead.
  if (url.port === "0") throw webhookError('the port of "url" cannot be 0');
  try {
    urlToHttpOptions(url);
  } catch {
    throw webhookError('the user and password in "url" must be percent-encoded');
  }
  return url;
}

function parseKeys(input: unknown): Buffer[] {
  const secrets: unknown[] = Array.isArray(input) ? input : [input];
  if (secrets.length === 0 || secrets.length > MAX_SECRETS) {
    throw webhookError(`a list in "secret" must have 1 to ${MAX_SECRETS} secrets`);
  }
  return secrets.map((secret) => {
    const key = Buffer.from((typeof secret === "string" && SECRET.exec(secret)?.[1]) || "", "base64");
    if (key.length >= KEY_BYTES.min && key.length <= KEY_BYTES.max) return key;
    throw webhookError(
      `"secret" must be whsec_ and then ${KEY_BYTES.min} to ${KEY_BYTES.max} random bytes in base64, ` +
        "as `openssl rand -base64 32` prints them",
    );
  });
}
