import type { SignatureElement } from "../protocol/types.js";
import type { TriggerwareClient } from "./client.js";
import { connectionOf } from "./connection-manager.js";
import { asError, reportError, SubscriptionException, warn } from "./errors.js";
import { type Abortable, type Query, wireQuery } from "./query.js";
import type { Heading, Row } from "./results/rows.js";
import { type Member, SubscriptionChannel } from "./subscription-channel.js";

type AnySubscription = Subscription<readonly unknown[]>;

/** A subscription's current or last activation. */
interface Activation {
  readonly channel: SubscriptionChannel<AnySubscription>;
  readonly member: Member<AnySubscription>;
  readonly batch: BatchSubscription | undefined;
  /** The application has deactivated it. */
  unsubscribed?: boolean;
}

const activations = new WeakMap<object, Activation>();

function activationOf(subscription: AnySubscription): Activation | undefined {
  const activation = activations.get(subscription);
  return activation?.member.ended ? undefined : activation;
}

function activate(
  subscription: AnySubscription,
  channel: Activation["channel"],
  batch: Activation["batch"],
  signal?: AbortSignal,
) {
  const { client, query } = subscription;
  if (typeof subscription.handleNotification !== "function") {
    throw new SubscriptionException("a subclass of Subscription must define handleNotification(row)");
  }
  const present = activationOf(subscription);
  if (present)
    throw new SubscriptionException(`the subscription is already ${present.batch ? "in a batch" : "active"}`);
  const { member, accepted } = channel.join(connectionOf(client), subscription, wireQuery(client, query), signal);
  activations.set(subscription, { channel, member, batch });
  return accepted;
}

async function unsubscribe(subscription: AnySubscription): Promise<void> {
  const activation = activations.get(subscription);
  if (!activation) return;
  activation.unsubscribed = true;
  await activation.channel.leave(activation.member);
}

const report = (target: AnySubscription, error: Error) => reportError(target, Subscription.prototype, error);

async function handleEach(subscription: AnySubscription, rows: readonly (readonly unknown[])[]): Promise<void> {
  const activation = activations.get(subscription);
  for (const row of rows) {
    if (activation?.unsubscribed) return;
    try {
      await subscription.handleNotification(row);
    } catch (thrown) {
      await report(subscription, asError(thrown));
    }
  }
}

/**
 * A condition that the server checks across every transaction on sources, streams and cached tables. Subclass it with
 * a {@link handleNotification}, and `activate()` an instance or add it to a {@link BatchSubscription}. A lost connection
 * ends it, even with `reconnect`, since the transactions in between cannot be checked afterwards.
 *
 * @typeParam T What the caller knows a row to be. It is not checked.
 */
export abstract class Subscription<T extends readonly unknown[] = Row> implements AsyncDisposable {
  readonly client: TriggerwareClient;
  readonly query: Query;
  readonly #channel = new SubscriptionChannel<AnySubscription>(false, {
    onMatches: ([match]) => handleEach(this, match?.rows ?? []),
    onError: report,
  });

  /** A `FolQuery` may use START and PREVIOUSLY. Any other query reports the rows that are added to its answer. */
  constructor(client: TriggerwareClient, query: Query) {
    connectionOf(client);
    this.client = client;
    this.query = query;
  }

  /** Gets each row, in order. It may be async, and is never run twice at once. What it throws goes to {@link handleError}. */
  abstract handleNotification(row: T): unknown;

  /**
   * Gets what {@link handleNotification} throws, a failure of the condition, and the error that ends the subscription,
   * after which it is no longer {@link active}. It may be async. By default it emits a process warning.
   */
  handleError(error: Error): unknown {
    return warn(`${this.constructor.name || "Subscription"}: ${error.message}`);
  }

  /** Whether the server is reporting to it, alone or in a batch. */
  get active(): boolean {
    return activationOf(this)?.member.heading !== undefined;
  }

  /** Each column's name, in upper case, and its type. */
  get signature(): readonly SignatureElement[] {
    return this.#heading().signature;
  }

  /** The column names as the query or the table spells them. */
  get columns(): readonly string[] {
    return this.#heading().columns;
  }

  /**
   * Once this resolves, every later transaction is checked. It can be activated again after it has ended.
   *
   * @throws {@link InvalidQueryException} if the condition cannot be watched.
   * @throws {@link SubscriptionException} if it is active already.
   */
  async activate({ signal }: Abortable = {}): Promise<this> {
    await activate(this, this.#channel, undefined, signal);
    return this;
  }

  /**
   * No handler starts after this call; one that is running is not waited for.
   *
   * @throws {@link SubscriptionException} if it is not active, or is in a batch.
   */
  async deactivate(): Promise<void> {
    const present = activationOf(this);
    if (!present) throw new SubscriptionException("the subscription is not active");
    if (present.batch) throw new SubscriptionException("the subscription is in a batch: use its removeSubscription()");
    await unsubscribe(this);
  }

  /** Ends it, whether or not it is active or in a batch. */
  [Symbol.asyncDispose](): Promise<void> {
    return unsubscribe(this);
  }

  #heading(): Heading {
    const heading = activations.get(this)?.member.heading;
    if (!heading) throw new SubscriptionException("the subscription is not active: await activate() first");
    return heading;
  }
}

/** The rows that one transaction gave for one subscription of a batch. */
export interface SubscriptionMatch {
  readonly subscription: Subscription<readonly unknown[]>;
  readonly rows: readonly Row[];
}

/** Subscriptions whose rows arrive together, once for each transaction. */
export class BatchSubscription implements AsyncDisposable {
  readonly client: TriggerwareClient;
  readonly #added = new Set<AnySubscription>();
  readonly #channel = new SubscriptionChannel<AnySubscription>(true, {
    onMatches: async (matches, update) => {
      await this.handleNotification(
        matches.map(({ owner, rows }) => ({ subscription: owner, rows })),
        update,
      );
    },
    onError: report,
  });

  constructor(client: TriggerwareClient) {
    connectionOf(client);
    this.client = client;
  }

  /** Its subscriptions, in the order in which they were added. */
  get subscriptions(): Subscription<readonly unknown[]>[] {
    return [...this.#added].filter((subscription) => activationOf(subscription)?.batch === this);
  }

  /**
   * Gets all that one transaction matched, with its number. By default it hands each row to its subscription. It may
   * be async, and is never run twice at once. What it throws goes to the `handleError` of those subscriptions.
   */
  handleNotification(matches: readonly SubscriptionMatch[], _update: number): unknown {
    return matches.reduce(
      (turn, { subscription, rows }) => turn.then(() => handleEach(subscription, rows)),
      Promise.resolve(),
    );
  }

  /**
   * Activates the subscription as a part of this batch.
   *
   * @throws {@link SubscriptionException} if it is active already, or belongs to another client.
   */
  async addSubscription(subscription: Subscription<readonly unknown[]>, { signal }: Abortable = {}): Promise<void> {
    if (subscription?.client !== this.client) {
      throw new SubscriptionException("a batch takes only subscriptions that were made with its own client");
    }
    const accepted = activate(subscription, this.#channel, this, signal);
    this.#added.delete(subscription);
    this.#added.add(subscription);
    await accepted;
  }

  /**
   * Deactivates the subscription.
   *
   * @throws {@link SubscriptionException} if it is not in this batch.
   */
  async removeSubscription(subscription: Subscription<readonly unknown[]>): Promise<void> {
    if (activationOf(subscription)?.batch !== this)
      throw new SubscriptionException("the subscription is not in this batch");
    this.#added.delete(subscription);
    await unsubscribe(subscription);
  }

  /** Removes every subscription. Never rejects. */
  async close(): Promise<void> {
    await Promise.all(this.subscriptions.map(unsubscribe));
    this.#added.clear();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
