import type { ResultColumn } from "../../engine/statement.js";
import type { Session } from "../session.js";
import { type SubscriptionRecipient, Subscriptions } from "../subscriptions.js";
import type { Method } from "./dialect.js";
import * as p from "./params.js";

const SUBSCRIBE = { ...p.QUERY, label: p.text, method: p.text, combine: p.flag.default(false), ...p.DIALECT };
/** It is sent the parameters of `subscribe`, of which only the label matters. */
const UNSUBSCRIBE = { query: p.anything, language: p.anything, namespace: p.anything, label: p.text };

/** What a dialect decides about subscriptions. */
export interface SubscriptionSpelling extends SubscriptionRecipient {
  headingOf(columns: readonly ResultColumn[]): object;
  /** Called right after the reply to `subscribe`. Notifications wait for `release`. */
  hold(release: () => void): void;
}

export function subscriptionMethods(session: Session, spelling: SubscriptionSpelling): Record<string, Method> {
  const subscriptions = new Subscriptions(session.live, spelling, session.limits.handles);
  session.atEnd(() => subscriptions.close());
  return {
    subscribe: p.method(SUBSCRIBE, async (params, call) => {
      const { label, method, combine } = params;
      const ready = new Promise<void>((resolve) => call.afterReply(() => spelling.hold(resolve)));
      const request = { query: session.queryOf(params), label, method, combine };
      return spelling.headingOf(await subscriptions.add(request, ready, (work) => session.run(call, work)));
    }),
    unsubscribe: p.method(UNSUBSCRIBE, ({ label }) => subscriptions.remove(label)),
  };
}
