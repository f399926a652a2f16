import type { ConsumerContext, ConsumerSettings, FeedInfo } from "../../feed/consumers/consumer.js";
import { CONSUMERS, type ConsumerName } from "../../feed/consumers/index.js";
import type { StoreLog } from "../../feed/logs/store.js";
import { Pump } from "../../feed/pump.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import type { Dependencies } from "./dependencies.js";

/** Where a trigger's deltas go in the place of a client. */
export interface Destination extends Pick<ConsumerContext, "author"> {
  readonly type: ConsumerName;
  readonly settings: ConsumerSettings;
}

/** Pumps a trigger's log to its destination, while this server owns the trigger. */
export class TriggerDelivery {
  /** Why delivery is failing. */
  problem: string | undefined;
  readonly #life = linkedController();
  readonly #pump: Pump;

  constructor(deps: Dependencies, log: StoreLog, { type, settings, author }: Destination, feed: FeedInfo) {
    const { consumerPolicy: policy, forClient, peers, warn } = deps;
    const consumer = CONSUMERS[type].open(settings, feed, { kind: "trigger", author, policy });
    this.#pump = new Pump(log, consumer, {
      signal: this.#life.signal,
      obstacle: () =>
        peers?.mayDeliver() === false
          ? new RpcError(ErrorCode.store, `another server may have taken the ${type} over`)
          : undefined,
      onError: (error) => {
        const { message } = forClient(error);
        if (message !== this.problem) warn(`trigger ${JSON.stringify(feed.name)}: ${message}`, { trigger: feed.name });
        this.problem = message;
      },
      onSuccess: () => {
        this.problem = undefined;
      },
    });
  }

  stop(): Promise<void> {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the delivery was stopped"));
    return this.#pump.close();
  }
}
