import { RawJson, rawArray, writeJson } from "../../../protocol/messages.js";
import { errorForClient } from "../../log.js";
import type { Dialect, Link } from "../dialect.js";
import type { SubscriptionSpelling } from "../subscription-methods.js";

export function nativeSubscriptions(
  { outbox, log }: Link,
  send: Dialect["send"],
  headingOf: SubscriptionSpelling["headingOf"],
): SubscriptionSpelling {
  return {
    headingOf,
    hold: (release) => release(),
    room: (signal) => outbox.drained(signal),
    row: (method, update, { label, rows }) =>
      send({ method, params: { "update#": update, label, tuple: new RawJson(rows.join()) } }),
    combined(method, update, matches) {
      const written = matches.map(({ label, rows }) => writeJson({ label, tuples: rawArray(rows) }));
      send({ method, params: { "update#": update, matches: rawArray(written) } });
    },
    failed({ method, label }, cause, closed) {
      const { message, code, data } = errorForClient(cause, log);
      send({ method, params: { label, error: message, code, data, closed: closed || undefined } });
    },
  };
}
