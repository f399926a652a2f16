import { createHmac } from "node:crypto";
import { request as httpRequest, type IncomingMessage, STATUS_CODES } from "node:http";
import { request as httpsRequest } from "node:https";
import { messageOf } from "../../../protocol/errors.js";
import { onAbort } from "../../../util/abort.js";
import { DeliveryError } from "../consumer.js";
import type { Endpoint } from "./endpoint.js";

export interface WebhookMessage {
  /** The same on every attempt. It has no full stop. */
  readonly id: string;
  readonly body: string;
}

type Failure = { problem: string; retryAfterMs?: number };

/** A reply is read only so that its connection can be used again. */
const MAX_REPLY_BYTES = 65_536;
const MAX_RETRY_AFTER_MS = 3_600_000;

/** One attempt, signed by the Standard Webhooks scheme. Rejects unless the receiver accepted the message. */
export async function post(endpoint: Endpoint, message: WebhookMessage, signal: AbortSignal): Promise<void> {
  signal.throwIfAborted();
  const { url, timeoutSeconds } = endpoint;
  const send = url.protocol === "https:" ? httpsRequest : httpRequest;
  const request = send(url, { method: "POST", headers: headersOf(endpoint, message) });
  let reply: IncomingMessage | undefined;
  let problem: string | undefined;
  request.on("error", (error) => {
    problem ??= messageOf(error).trim();
  });
  request.on("response", (response) => {
    reply = response;
    let bytes = 0;
    response.on("data", (chunk: Buffer) => {
      bytes += chunk.length;
      if (bytes > MAX_REPLY_BYTES) request.destroy();
    });
  });
  const timer = setTimeout(() => {
    problem ??= `no answer within ${timeoutSeconds} s`;
    request.destroy();
  }, timeoutSeconds * 1000);
  const stop = onAbort(signal, () => request.destroy());
  await new Promise((resolve) => request.once("close", resolve).end(message.body));
  clearTimeout(timer);
  stop();
  signal.throwIfAborted();
  const failure = reply ? failureOf(reply) : { problem: problem ?? "the connection was closed with no answer" };
  if (failure) throw new DeliveryError(`webhook ${url.origin}: ${failure.problem}`, failure.retryAfterMs);
}

function headersOf({ keys }: Endpoint, { id, body }: WebhookMessage) {
  const timestamp = Math.floor(Date.now() / 1000);
  const sign = (key: Buffer) => createHmac("sha256", key).update(`${id}.${timestamp}.`).update(body).digest("base64");
  return {
    "content-type": "application/json",
    "content-length": Buffer.byteLength(body),
    "user-agent": "triggerware-ts",
    "webhook-id": id,
    "webhook-timestamp": timestamp,
    "webhook-signature": keys.map((key) => `v1,${sign(key)}`).join(" "),
  };
}

/** Why the reply is a failure, if it is. The receiver's own text is left out, since it might repeat the URL. */
function failureOf({ statusCode = 0, headers }: IncomingMessage): Failure | undefined {
  if (statusCode >= 200 && statusCode < 300) return undefined;
  const status = `${statusCode} ${STATUS_CODES[statusCode] ?? ""}`.trim();
  const redirected = statusCode >= 300 && statusCode < 400;
  const hint = redirected ? "; redirects are not followed" : statusCode === 413 ? '; lower "max-bytes"' : "";
  const after = headers["retry-after"] ?? "";
  const ms = /^\d+$/.test(after) ? Number(after) * 1000 : Date.parse(after) - Date.now();
  return { problem: `it answered ${status}${hint}`, retryAfterMs: Math.min(ms || 0, MAX_RETRY_AFTER_MS) };
}
