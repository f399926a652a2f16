import type { JsonRow, ResultColumn } from "../engine/statement.js";
import { inPieces } from "../feed/delta.js";
import { watchCondition } from "../live/subscriptions/condition.js";
import { SubscriberBuffer } from "../live/subscriptions/subscriber-buffer.js";
import { partsOf } from "../live/tables/delta-parts.js";
import type { Commit } from "../live/transactions/transaction.js";
import { type Change, RowCodec } from "../live/values/index.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { QueryText } from "../protocol/types.js";
import { untilAborted } from "../util/abort.js";
import { HEAP_SHARE } from "../util/heap.js";
import type { Context } from "./context.js";
import type { Session } from "./session.js";

/** Beyond this, the matches of one transaction are cut into several notifications. */
const COMBINED_BYTES = (32 << 20) * Math.min(1, 4 * HEAP_SHARE);

export interface SubscriptionRequest {
  readonly query: QueryText;
  readonly label: string;
  readonly method: string;
  readonly combine: boolean;
}

/** Rows of one subscription. */
export type Match = Readonly<{ label: string; columns: readonly ResultColumn[]; rows: readonly JsonRow[] }>;

/** How an adapter notifies its client. Nothing here waits. */
export interface SubscriptionRecipient {
  /** `match` has one row. */
  row(method: string, update: number, match: Match): void;
  combined(method: string, update: number, matches: readonly Match[]): void;
  failed(request: SubscriptionRequest, error: unknown, closed: boolean): void;
}

interface Subscription extends SubscriptionRequest {
  /** Resolves once its client is ready for notifications. */
  readonly ready: Promise<void>;
  isOpen: boolean;
  release?(): void;
}

type Pending = Readonly<{ subscription: Subscription; columns: readonly ResultColumn[]; added: readonly Change[] }>;

type Message = Readonly<
  | { kind: "rows"; update: number; pending: Pending }
  | { kind: "combined"; update: number; method: string; all: readonly Pending[] }
  | { kind: "failure"; subscription: Subscription; error: RpcError; closed: boolean }
>;

/** One connection's subscriptions, whose notifications go out in the order of their transactions. */
export class Subscriptions {
  readonly #session: Session;
  readonly #recipient: SubscriptionRecipient;
  readonly #open = new Map<string, Subscription>();
  /** By method, what the transaction that is being published has matched so far. */
  readonly #combining = new Map<string, Pending[]>();
  #feed: Readonly<{ buffer: SubscriberBuffer<Message>; stop(): void }> | undefined;

  constructor(session: Session, recipient: SubscriptionRecipient) {
    this.#session = session;
    this.#recipient = recipient;
    session.onClose(() => void this.close());
  }

  /**
   * Takes the label at once, so that a client may send this and `remove` back to back. Nothing is sent before `ready` resolves.
   */
  async add(request: SubscriptionRequest, ready: Promise<void>, context: Context): Promise<readonly ResultColumn[]> {
    const { label } = request;
    if (this.#open.has(label)) {
      throw new RpcError(
        ErrorCode.subscription,
        `a subscription with the label "${label.slice(0, 100)}" is already active`,
      );
    }
    if (this.#open.size >= this.#session.deps.limits.handles) {
      throw new RpcError(
        ErrorCode.limit,
        `this connection has ${this.#open.size} subscriptions, the most it may (max-handles)`,
      );
    }
    const subscription: Subscription = { ...request, ready, isOpen: true };
    this.#open.set(label, subscription);
    try {
      return await this.#session.run(context, (signal) => this.#watch(subscription, signal));
    } catch (error) {
      this.#end(subscription);
      throw error;
    }
  }

  /** Succeeds for any label. Nothing more is sent for it. */
  remove(label: string): void {
    const subscription = this.#open.get(label);
    if (subscription) this.#end(subscription);
  }

  close(): void {
    for (const subscription of [...this.#open.values()]) this.#end(subscription);
  }

  async #watch(subscription: Subscription, signal: AbortSignal): Promise<readonly ResultColumn[]> {
    const { query } = subscription;
    let columns: readonly ResultColumn[] = [];
    const listen = (found: readonly ResultColumn[]) => {
      columns = found;
      return {
        onChange: (delta: readonly Change[], commit: Commit) =>
          this.#matched({ subscription, columns, added: delta.filter(({ weight }) => weight > 0) }, commit),
        onError: (error: RpcError) => this.#failed(subscription, error, false),
      };
    };
    this.#openBuffer(subscription);
    const condition = await watchCondition(query, listen, this.#session.deps.live, signal);
    const { incremental, inputs } = condition;
    const cancel = (reason: RpcError) => this.#failed(subscription, reason, true);
    const listed = this.#session.deps.running.add({
      kind: "subscription",
      query,
      columns,
      incremental,
      inputs,
      cancel,
    });
    subscription.release = () => {
      listed.remove();
      condition.close();
    };
    if (!subscription.isOpen) subscription.release();
    return columns;
  }

  #openBuffer({ isOpen }: Subscription): void {
    if (this.#feed || !isOpen) return;
    const { pipeline } = this.#session.deps.live;
    const buffer = new SubscriberBuffer<Message>(pipeline, [], {
      send: (message, signal) => this.#send(message, signal),
      onDisconnect: (reason) => {
        const all = [...this.#open.values()];
        this.close();
        for (const each of all) this.#recipient.failed(each, reason, true);
      },
    });
    buffer.start();
    this.#feed = { buffer, stop: pipeline.onPublished((commit) => this.#flush(commit)) };
  }

  #end(subscription: Subscription): void {
    if (!subscription.isOpen) return;
    subscription.isOpen = false;
    subscription.release?.();
    this.#open.delete(subscription.label);
    if (this.#open.size > 0) return;
    this.#feed?.buffer.close();
    this.#feed?.stop();
    this.#feed = undefined;
    this.#combining.clear();
  }

  #matched(pending: Pending, commit: Commit): void {
    const { subscription, added } = pending;
    const { method } = subscription;
    if (added.length === 0 || !subscription.isOpen) return;
    if (subscription.combine) {
      this.#combining.set(method, [...(this.#combining.get(method) ?? []), pending]);
      return;
    }
    this.#feed?.buffer.push({ kind: "rows", update: commit.number, pending }, added);
  }

  #flush({ number }: Commit): void {
    for (const [method, all] of this.#combining) {
      const added = all.flatMap((pending) => pending.added);
      this.#feed?.buffer.push({ kind: "combined", update: number, method, all }, added);
    }
    this.#combining.clear();
  }

  async #send(message: Message, signal: AbortSignal): Promise<void> {
    if (message.kind === "combined") return this.#sendCombined(message.method, message.update, message.all, signal);
    if (message.kind === "rows") return this.#sendRows(message.update, message.pending, signal);
    const { subscription, error, closed } = message;
    await untilAborted(subscription.ready, signal);
    if (!subscription.isOpen) return;
    this.#recipient.failed(subscription, error, closed);
    if (closed) this.#end(subscription);
  }

  async #sendRows(update: number, pending: Pending, signal: AbortSignal): Promise<void> {
    const { subscription, columns } = pending;
    await untilAborted(subscription.ready, signal);
    for (const part of addedParts(pending)) {
      for (const row of part.added) {
        await this.#session.outbox.drained(signal);
        if (!subscription.isOpen) return;
        this.#recipient.row(subscription.method, update, { label: subscription.label, columns, rows: [row] });
      }
    }
  }

  async #sendCombined(method: string, update: number, all: readonly Pending[], signal: AbortSignal): Promise<void> {
    await untilAborted(Promise.all(all.map(({ subscription }) => subscription.ready)), signal);
    const gathered: (Match & Pick<Pending, "subscription">)[] = [];
    const send = async () => {
      await this.#session.outbox.drained(signal);
      const matches = gathered.splice(0).filter(({ subscription }) => subscription.isOpen);
      if (matches.length > 0) this.#recipient.combined(method, update, matches);
    };
    for (const pending of all) {
      const { subscription, columns } = pending;
      for await (const { added, more } of inPieces(addedParts(pending), COMBINED_BYTES)) {
        gathered.push({ subscription, label: subscription.label, columns, rows: added });
        if (more) await send();
      }
    }
    await send();
  }

  /** The client is told after the rows that came before. */
  #failed(subscription: Subscription, error: RpcError, closed: boolean): void {
    if (closed) subscription.release?.();
    this.#feed?.buffer.push({ kind: "failure", subscription, error, closed }, []);
  }
}

function addedParts({ columns, added }: Pending) {
  return partsOf(added, new RowCodec(columns.map(({ sqlType }) => sqlType)), [1]);
}
