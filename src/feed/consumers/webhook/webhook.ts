import type { ConsumerSettings, ConsumerType } from "../consumer.js";
import { OPTIONS, parseEndpoint, webhookError } from "./endpoint.js";
import { isAllowed } from "./hosts.js";
import { messagesOf } from "./messages.js";
import { post } from "./post.js";

/** Posts each delta to a URL, as signed messages of bounded size. */
export const webhook: ConsumerType = {
  options: OPTIONS,

  check(input, { author, policy }) {
    const { url } = parseEndpoint(input);
    if (author === "client" && !isAllowed(url, policy.webhookHosts)) {
      throw webhookError(`clients may not post to ${url.host}; the server's operator can allow it with --webhook-host`);
    }
    return { ...(input as ConsumerSettings), url: url.href };
  },

  describe: (settings) => parseEndpoint(settings).url.origin,

  open(settings, feed, { kind }) {
    const endpoint = parseEndpoint(settings);
    const type = kind === "sink" ? "stream.delta" : "trigger.delta";
    return {
      async send(deltas, delivery) {
        const { signal } = delivery;
        for (const delta of deltas) {
          const { seq, time, initial } = delta;
          const posted = { ...feed, type, seq, time, initial, read: () => delta.parts(signal) };
          for await (const message of messagesOf(posted, endpoint.maxBytes)) {
            await delivery.retry(() => post(endpoint, message, signal));
          }
        }
      },
    };
  },
};
