import type { FileAccess } from "../../connectors/contract.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Delta } from "../delta.js";

/** Where a pump sends the entries of a log. No call overlaps another. */
export interface Consumer<Entry = Delta> {
  /** The most entries that `send` takes at once. Default: 1. */
  readonly batch?: number;
  /**
   * With a window, the receiver acknowledges to the log by itself, and is sent at most this many entries ahead of that.
   * Without one, entries are acknowledged once `send` resolves.
   */
  readonly window?: number;
  /** After a failure it is called again, with the same first entry. Undefined says that they are sent already. */
  send(entries: readonly Entry[], delivery: Delivery): Promise<void> | undefined;
  /** There is nothing to send now. */
  idle?(delivery: Delivery): Promise<void> | undefined;
}

/** What a pump offers its consumer. */
export interface Delivery {
  /** Aborts when the pump stops. */
  readonly signal: AbortSignal;
  /** Repeats one request until it succeeds, so that a delta of many requests is not sent again from its start. */
  retry(request: () => Promise<void>): Promise<void>;
}

/** A receiver did not take a delta. The message is shown to users, so it holds no secret. */
export class DeliveryError extends RpcError {
  /** The wait that the receiver asked for. */
  readonly retryAfterMs: number;

  constructor(message: string, retryAfterMs = 0) {
    super(ErrorCode.trigger, message);
    this.retryAfterMs = retryAfterMs;
  }
}

/** What the operator lets consumers reach. */
export interface ConsumerPolicy {
  /** The hosts that clients may name. The operator may name any. */
  readonly webhookHosts: readonly string[];
  readonly files: FileAccess;
  readonly onlyConfiguredConnectors: boolean;
}

/** The trigger or sink that a consumer is for. */
export interface ConsumerContext {
  readonly kind: "trigger" | "sink";
  /** Who wrote the consumer's settings. */
  readonly author: "client" | "operator";
  readonly policy: ConsumerPolicy;
}

/** The watched query's name, columns and key. */
export interface FeedInfo {
  readonly name: string;
  /** Unique for ever, in letters, digits and dashes. With its `seq` and `time`, it names a delta. */
  readonly id: string;
  readonly columns: readonly string[];
  /** The positions of the key columns. Empty if there are none. */
  readonly key: readonly number[];
}

/** A consumer's checked settings, as JSON. */
export type ConsumerSettings = Readonly<Record<string, unknown>>;

/** A type of consumer that users can name, for triggers and sinks alike. */
export interface ConsumerType {
  /** The names of its settings. The first says where deltas go, and selects this type in `CREATE SINK`. */
  readonly options: readonly [string, ...string[]];
  /** Throws an error with no secret in it. Its own result is checked again at each start, as the policy may change. */
  check(given: unknown, context: ConsumerContext): ConsumerSettings;
  /** Tries the destination when the trigger or sink is made, and gives the settings to keep. */
  prepare?(settings: ConsumerSettings, context: ConsumerContext): Promise<ConsumerSettings>;
  /** The destination, with no secret in it. */
  describe(settings: ConsumerSettings): string;
  open(settings: ConsumerSettings, feed: FeedInfo, context: ConsumerContext): Consumer;
}
