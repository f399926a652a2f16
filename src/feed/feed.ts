import type { WireType } from "../protocol/types.js";
import type { DeltaPart } from "./delta.js";

// Every method that takes a signal throws `signal.reason` once that aborts.

/** A durable trigger's delta. It is the same, in the same order and the same parts, however often it is read. */
export interface NumberedDelta {
  readonly seq: number;
  /** When the data was looked at. */
  readonly time: Date;
  /** It is the trigger's initial report. */
  readonly initial: boolean;
  /** The number of rows. */
  readonly added: number;
  readonly deleted: number;
  /** Deletions come first, and no part is empty. It throws if the store is away, or the delta is acknowledged meanwhile. */
  parts(signal: AbortSignal): AsyncIterable<DeltaPart>;
}

/** A durable trigger's deltas, for its one reader. While the store is away, its methods wait and retry. */
export interface Feed {
  readonly name: string;
  /** Unique to the trigger, for ever. With `seq`, it names a delta. */
  readonly id: string;
  readonly columns: readonly Readonly<{ name: string; type: WireType }>[];
  /** The positions of the key columns. Empty if it has none. */
  readonly key: readonly number[];
  /** Waits for the first unacknowledged delta after `seq`. From then on it counts as sent, and is never merged. */
  next(seq: number, signal: AbortSignal): Promise<NumberedDelta>;
  /** Forgets the deltas up to `seq`. */
  acknowledge(seq: number, signal: AbortSignal): Promise<void>;
  /** Ask before each attempt, and stop if it says no: another server may have taken over. */
  mayPost(): boolean;
  /** Says why delivery is failing, for the list of triggers. Undefined says that it works again. */
  report(problem: string | undefined): void;
}

/** A webhook's checked settings, as JSON. They are stored as a secret. */
export type WebhookSettings = Readonly<Record<string, unknown>>;

/** Who wrote a webhook's settings. */
export type WebhookAuthor = "client" | "operator";

/** What durable triggers need of a webhook sender. */
export interface WebhookSender {
  /** Throws an `RpcError` with no secret in it. It also takes its own result, which is checked again at every start. */
  check(given: unknown, author: WebhookAuthor): WebhookSettings;
  /** Where it posts to, with no secret in it. */
  describe(webhook: WebhookSettings): string;
  /** Posts and acknowledges the feed's deltas until `signal` aborts. If it rejects earlier, it is called again. */
  run(webhook: WebhookSettings, feed: Feed, signal: AbortSignal): Promise<void>;
}
