import { Backoff } from "../../../util/backoff.js";
import type { Feed, WebhookAuthor, WebhookSender, WebhookSettings } from "../../feed.js";
import { badWebhook, parseEndpoint } from "./endpoint.js";
import { isAllowed } from "./hosts.js";
import { messagesOf, type WebhookDelta } from "./messages.js";
import { post } from "./post.js";

const FIRST_RETRY_MS = 250;
const MAX_RETRY_MS = 60_000;

/** Posts deltas to URLs. It never gives one up, since the later ones mean nothing without it. */
export class Webhooks implements WebhookSender {
  readonly #allowedHosts: readonly string[];

  /** @param allowedHosts The hosts that clients may name. The operator may name any. */
  constructor(allowedHosts: readonly string[]) {
    this.#allowedHosts = allowedHosts;
  }

  check(given: unknown, author: WebhookAuthor): WebhookSettings {
    const { url } = parseEndpoint(given);
    if (author === "client" && !isAllowed(url, this.#allowedHosts)) {
      throw badWebhook(`clients may not post to ${url.host}; the server's operator can allow it with --webhook-host`);
    }
    return { ...(given as WebhookSettings), url: url.href };
  }

  describe(webhook: WebhookSettings): string {
    return parseEndpoint(webhook).url.origin;
  }

  /**
   * Resolves once the receiver has taken all of `delta`. Rejects only when `signal` aborts or the delta cannot be read.
   *
   * @param webhook A result of `check`.
   * @param report Gets the reason of each failed attempt, with no secret in it, and undefined after each success.
   * @param mayPost Is asked before each attempt. If it says no, the call rejects.
   */
  async send(
    webhook: WebhookSettings,
    delta: WebhookDelta,
    report: Feed["report"],
    signal: AbortSignal,
    mayPost = () => true,
  ) {
    const endpoint = parseEndpoint(webhook);
    for await (const message of messagesOf(delta, endpoint.maxBytes)) {
      const backoff = new Backoff(FIRST_RETRY_MS, MAX_RETRY_MS);
      for (;;) {
        if (!mayPost()) throw new Error("another server may have taken the webhook over");
        const refusal = await post(endpoint, message, signal);
        report(refusal && `webhook ${endpoint.url.origin}: ${refusal.problem}`);
        if (!refusal) break;
        await backoff.wait(signal, refusal.retryAfterMs);
      }
    }
  }

  async run(webhook: WebhookSettings, feed: Feed, signal: AbortSignal): Promise<void> {
    for (let seq = 0; ; ) {
      const delta = await feed.next(seq, signal);
      const { name, id, key } = feed;
      const { time, initial } = delta;
      seq = delta.seq;
      const origin = { type: "trigger.delta", name, id, key, columns: feed.columns.map((column) => column.name) };
      const read = () => delta.parts(signal);
      const report = (problem: string | undefined) => feed.report(problem);
      await this.send(webhook, { ...origin, seq, time, initial, read }, report, signal, () => feed.mayPost());
      await feed.acknowledge(seq, signal);
    }
  }
}
