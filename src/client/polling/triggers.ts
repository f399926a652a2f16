import type { TriggerListing } from "../../protocol/triggers.js";
import type { Connection } from "../connection.js";
import { connectionOf } from "../connection-manager.js";
import { PolledQueryException, warn } from "../errors.js";
import type { ClientDefaults } from "../query.js";
import { checkName, type PolledQueryOptions, pollRequest } from "./poll-request.js";
import { checkKeys } from "./schedule.js";

/** Where a trigger posts its deltas. The server's operator has to allow the host. */
export interface WebhookOptions {
  readonly url: string | URL;
  /** `whsec_` and then 24 to 64 random bytes in base64. With several, each one signs every message. */
  readonly secret: string | readonly string[];
  /** The seconds that one attempt may take; 15 by default. */
  readonly timeout?: number | undefined;
  /** A larger delta is posted in several bodies; 64,000 by default. */
  readonly maxBytes?: number | undefined;
}

/** What {@link TriggerwareClient.createTrigger} registers. */
export interface TriggerOptions extends PolledQueryOptions {
  readonly name: string;
  /** Without this or a `file`, the deltas wait for a {@link PolledQuery} of the same name. */
  readonly webhook?: WebhookOptions | undefined;
  /** A `.jsonl` file under the server's files roots, to which each delta is appended as a line. */
  readonly file?: string | undefined;
}

export async function createTrigger(client: ClientDefaults, given: TriggerOptions, signal: AbortSignal | undefined) {
  const { webhook, file, ...options } = { ...given };
  const name = checkName(options.name);
  if (options.query === undefined) throw new PolledQueryException("a trigger needs a query");
  const target = { webhook: webhook === undefined ? undefined : wireWebhook(webhook), file };
  const params = { ...(await pollRequest(client, options, signal)), ...target };
  const reply = await connectionOf(client).request<{ temporary: boolean }>("create-polled-query", params, { signal });
  if (reply.temporary) warnOfTemporary(name);
}

function wireWebhook(webhook: WebhookOptions) {
  // Whatever it is instead may hold a secret, so it is not shown.
  if (Object.prototype.toString.call(webhook) !== "[object Object]") {
    throw new PolledQueryException("a webhook is an object with a url and a secret");
  }
  checkKeys("a webhook", webhook, ["url", "secret", "timeout", "maxBytes"]);
  const { url, secret, timeout, maxBytes } = webhook;
  return { url: url instanceof URL ? url.href : url, secret, timeout, "max-bytes": maxBytes };
}

export async function listTriggers(connection: Connection, signal?: AbortSignal): Promise<TriggerListing[]> {
  return (await connection.request<{ triggers: TriggerListing[] }>("list-triggers", {}, { signal })).triggers;
}

export function warnOfTemporary(name: string): void {
  warn(`the trigger "${name}" will not outlive its server, which has neither --data-dir nor --store`);
}
