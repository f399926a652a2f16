import type { ConsumerContext, ConsumerSettings, FeedInfo } from "../../feed/consumers/consumer.js";
import { CONSUMERS, type ConsumerName } from "../../feed/consumers/index.js";
import type { StoreLog } from "../../feed/logs/store.js";
import { Pump } from "../../feed/pump.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import type { Dependencies } from "./dependencies.js";

/** Where a trigger's deltas go in the place of a client. */
export interface Destination {
  readonly type: ConsumerName;
  readonly settings: ConsumerSettings;
  readonly context: ConsumerContext;
}

/** Pumps a trigger's log to its destination, for as long as no other server may have taken the trigger over. */
export function deliver(deps: Dependencies, log: StoreLog, destination: Destination, feed: FeedInfo): Pump {
  const { type, settings, context } = destination;
  const takenOver = () => new RpcError(ErrorCode.store, `another server may have taken the ${type} over`);
  return new Pump(log, CONSUMERS[type].open(settings, feed, context), {
    obstacle: () => (deps.peers?.mayDeliver() === false ? takenOver() : undefined),
    onError(error, isNew) {
      if (isNew) deps.warn(`trigger ${JSON.stringify(feed.name)}: ${messageOf(error)}`, { trigger: feed.name });
    },
  });
}
