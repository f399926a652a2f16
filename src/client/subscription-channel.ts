import { setImmediate as nextTurn } from "node:timers/promises";
import type { QueryText } from "../protocol/types.js";
import type { Connection } from "./connection.js";
import { asError, ErrorCode, type Failure, notifiedException, SubscriptionException } from "./errors.js";
import { decodeRows, type Heading, type Row } from "./results/rows.js";

const MAX_QUEUED_ROWS = 1_000_000;

let lastLabel = 0;

/** One activation of a subscription. */
export interface Member<Owner> {
  readonly label: string;
  readonly owner: Owner;
  /** Set once the server has accepted it. */
  heading?: Heading;
  /** The server sends no further rows for it. */
  ended: boolean;
}

export interface ChannelEvents<Owner> {
  onMatches(matches: { owner: Owner; rows: Row[] }[], update: number): Promise<void>;
  /** Never rejects. */
  onError(owner: Owner, error: Error): Promise<void>;
}

interface Notification extends Failure {
  readonly "update#": number;
  readonly label?: string;
  readonly tuple?: Row;
  readonly matches?: readonly { readonly label: string; readonly tuples: Row[] }[];
}

/** The subscriptions that share a notification method. Their handlers run one at a time, in the server's order. */
export class SubscriptionChannel<Owner> {
  readonly #combine: boolean;
  readonly #events: ChannelEvents<Owner>;
  readonly #members = new Map<string, Member<Owner>>();
  /** The members whose handlers must not start any more, not even for rows that have arrived. */
  readonly #removed = new WeakSet<Member<Owner>>();
  #listener: Readonly<{ connection: Connection; method: string; stop(): void }> | undefined;
  #queue: (() => Promise<void>)[] = [];
  #queuedRows = 0;
  #delivering = false;

  constructor(combine: boolean, events: ChannelEvents<Owner>) {
    this.#combine = combine;
    this.#events = events;
  }

  join(connection: Connection, owner: Owner, query: QueryText, signal: AbortSignal | undefined) {
    const member: Member<Owner> = { label: `sub${++lastLabel}`, owner, ended: false };
    this.#listener ??= {
      connection,
      ...connection.listen({
        onNotification: (notification) => this.#receive(notification as Notification),
        onEnd: (error, lost) => {
          for (const each of [...this.#members.values()]) lost ? this.#fail(each, error) : void this.leave(each);
        },
      }),
    };
    this.#members.set(member.label, member);
    const params = { ...query, label: member.label, method: this.#listener.method, combine: this.#combine };
    const accepted = connection.request<Heading>("subscribe", params, { signal }).then(
      (heading) => {
        member.heading = heading;
      },
      (error: unknown) => {
        void this.leave(member);
        throw error;
      },
    );
    return { member, accepted };
  }

  /** Never rejects: a connection that has ended holds nothing. */
  async leave(member: Member<Owner>): Promise<void> {
    this.#removed.add(member);
    await this.#end(member);
  }

  async #end(member: Member<Owner>): Promise<void> {
    const listener = this.#listener;
    member.ended = true;
    if (!this.#members.delete(member.label)) return;
    if (this.#members.size === 0) {
      listener?.stop();
      this.#listener = undefined;
    }
    await listener?.connection.request("unsubscribe", { label: member.label }).catch(() => {});
  }

  /** The rows that have arrived are still handled, and then the error. */
  #fail(member: Member<Owner>, error: Error): void {
    void this.#end(member);
    this.#report(member, error);
  }

  #report(member: Member<Owner>, error: Error): void {
    this.#enqueue(async () => {
      if (member.heading && !this.#removed.has(member)) await this.#events.onError(member.owner, error);
    });
  }

  #receive(notification: Notification): void {
    const { label = "", tuple, error, closed } = notification;
    if (error !== undefined) {
      const [member, exception] = [this.#members.get(label), notifiedException(notification)];
      if (member && closed) this.#fail(member, exception);
      else if (member) this.#report(member, exception);
      return;
    }
    const matches = (notification.matches ?? [{ label, tuples: tuple ? [tuple] : [] }]).flatMap(({ label, tuples }) => {
      const member = this.#members.get(label);
      return member ? { member, tuples } : [];
    });
    if (this.#queuedRows >= MAX_QUEUED_ROWS) {
      const problem = `the handler is ${this.#queuedRows} rows behind; it has missed nothing before this`;
      const tooSlow = new SubscriptionException(problem, { code: ErrorCode.limit });
      for (const member of [...this.#members.values()]) this.#fail(member, tooSlow);
      return;
    }
    const count = matches.reduce((sum, { tuples }) => sum + tuples.length, 0);
    this.#queuedRows += count;
    this.#enqueue(() => {
      this.#queuedRows -= count;
      return this.#dispatch(matches, notification["update#"]);
    });
  }

  async #dispatch(matches: readonly { member: Member<Owner>; tuples: Row[] }[], update: number): Promise<void> {
    const wanted = matches.flatMap(({ member, tuples }) =>
      member.heading && !this.#removed.has(member)
        ? { owner: member.owner, rows: decodeRows(tuples, member.heading.signature) }
        : [],
    );
    if (wanted.length === 0) return;
    try {
      await this.#events.onMatches(wanted, update);
    } catch (thrown) {
      for (const { owner } of wanted) await this.#events.onError(owner, asError(thrown));
    }
  }

  #enqueue(task: () => Promise<void>): void {
    this.#queue.push(task);
    if (!this.#delivering) void this.#deliver();
  }

  async #deliver(): Promise<void> {
    this.#delivering = true;
    while (this.#queue.length > 0) {
      const tasks = this.#queue;
      this.#queue = [];
      // A row may share a packet with the reply to `subscribe`, whose caller goes first.
      await nextTurn();
      for (const task of tasks) await task();
    }
    this.#delivering = false;
  }
}
