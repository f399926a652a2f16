import type { ResultColumn } from "../../engine/statement.js";
import type { SubscriptionRecipient } from "../../service/subscriptions.js";
import type { Link, Method, QueryDefaults } from "./dialect.js";
import * as p from "./params.js";

const SUBSCRIBE = { ...p.QUERY, label: p.text, method: p.text, combine: p.flag.default(false), ...p.DIALECT };
/** It is sent the parameters of `subscribe`, of which only the label matters. */
const UNSUBSCRIBE = { query: p.anything, language: p.anything, namespace: p.anything, label: p.text };

/** What a dialect decides about subscriptions. */
export interface SubscriptionEncoding extends SubscriptionRecipient {
  headingOf(columns: readonly ResultColumn[]): object;
  /** Called right after the reply to `subscribe`. Notifications wait for `release`. */
  hold(release: () => void): void;
}

export function subscriptionMethods(
  { service }: Link,
  defaults: QueryDefaults,
  encoding: SubscriptionEncoding,
): Record<string, Method> {
  const subscriptions = service.subscriptions(encoding);
  return {
    subscribe: p.method(SUBSCRIBE, async (params, context) => {
      const { label, method, combine } = params;
      const ready = new Promise<void>((resolve) => context.afterReply(() => encoding.hold(resolve)));
      const request = { query: defaults.queryOf(params), label, method, combine };
      return encoding.headingOf(await subscriptions.add(request, ready, context));
    }),
    unsubscribe: p.method(UNSUBSCRIBE, ({ label }) => subscriptions.remove(label)),
  };
}
