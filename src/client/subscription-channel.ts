import { setImmediate as nextTurn } from "node:timers/promises";
import type { ErrorData } from "../protocol/errors.js";
import type { QueryText } from "../protocol/types.js";
import type { Connection } from "./connection.js";
import { asError, ErrorCode, exceptionFrom, SubscriptionException } from "./errors.js";
import { decodeRows, type Heading, type Row } from "./results/rows.js";

const MAX_WAITING_ROWS = 1_000_000;

let lastLabel = 0;

/** One activation of a subscription. */
export interface Member<Owner> {
  readonly label: string;
  readonly owner: Owner;
  /** Set once the server has accepted it. */
  heading?: Heading;
  /** It gets no further rows. */
  ended: boolean;
}

export interface Receiver<Owner> {
  matched(matches: { owner: Owner; rows: Row[] }[], update: number): Promise<void>;
  /** Never rejects. */
  failed(owner: Owner, error: Error): Promise<void>;
}

interface Notification {
  readonly "update#": number;
  readonly label?: string;
  readonly tuple?: Row;
  readonly matches?: readonly { readonly label: string; readonly tuples: Row[] }[];
  readonly error?: string;
  readonly code?: number;
  readonly data?: ErrorData;
  readonly closed?: boolean;
}

/** The subscriptions that share a notification method. Their handlers run one at a time, in the server's order. */
export class Channel<Owner> {
  readonly #combine: boolean;
  readonly #receiver: Receiver<Owner>;
  readonly #members = new Map<string, Member<Owner>>();
  /** Those whose handlers must not start any more, not even for rows that have arrived. */
  readonly #left = new WeakSet<Member<Owner>>();
  #link: Readonly<{ connection: Connection; method: string; stop(): void }> | undefined;
  #waiting: (() => Promise<void>)[] = [];
  #waitingRows = 0;
  #delivering = false;

  constructor(combine: boolean, receiver: Receiver<Owner>) {
    this.#combine = combine;
    this.#receiver = receiver;
  }

  join(connection: Connection, owner: Owner, query: QueryText, signal: AbortSignal | undefined) {
    const member: Member<Owner> = { label: `sub${++lastLabel}`, owner, ended: false };
    this.#link ??= {
      connection,
      ...connection.listen({
        notify: (notification) => this.#receive(notification as Notification),
        end: (error, lost) => {
          for (const each of [...this.#members.values()]) lost ? this.#lose(each, error) : void this.leave(each);
        },
      }),
    };
    this.#members.set(member.label, member);
    const params = { ...query, label: member.label, method: this.#link.method, combine: this.#combine };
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
    this.#left.add(member);
    await this.#end(member);
  }

  async #end(member: Member<Owner>): Promise<void> {
    const link = this.#link;
    member.ended = true;
    if (!this.#members.delete(member.label)) return;
    if (this.#members.size === 0) {
      link?.stop();
      this.#link = undefined;
    }
    await link?.connection.request("unsubscribe", { label: member.label }).catch(() => {});
  }

  /** The rows that have arrived are still handled, and then the error. */
  #lose(member: Member<Owner>, error: Error): void {
    void this.#end(member);
    this.#report(member, error);
  }

  #report(member: Member<Owner>, error: Error): void {
    this.#enqueue(async () => {
      if (member.heading && !this.#left.has(member)) await this.#receiver.failed(member.owner, error);
    });
  }

  #receive(notification: Notification): void {
    const { label = "", tuple, error, code = ErrorCode.internal, data, closed } = notification;
    if (error !== undefined) {
      const [member, exception] = [this.#members.get(label), exceptionFrom({ code, message: error, data })];
      if (member && closed) this.#lose(member, exception);
      else if (member) this.#report(member, exception);
      return;
    }
    const matches = (notification.matches ?? [{ label, tuples: tuple ? [tuple] : [] }]).flatMap(({ label, tuples }) => {
      const member = this.#members.get(label);
      return member ? { member, tuples } : [];
    });
    if (this.#waitingRows >= MAX_WAITING_ROWS) {
      const problem = `the handler is ${this.#waitingRows} rows behind; it has missed nothing before this`;
      const tooSlow = new SubscriptionException(problem, { code: ErrorCode.limit });
      for (const member of [...this.#members.values()]) this.#lose(member, tooSlow);
      return;
    }
    const count = matches.reduce((sum, { tuples }) => sum + tuples.length, 0);
    this.#waitingRows += count;
    this.#enqueue(() => {
      this.#waitingRows -= count;
      return this.#hand(matches, notification["update#"]);
    });
  }

  async #hand(matches: readonly { member: Member<Owner>; tuples: Row[] }[], update: number): Promise<void> {
    const wanted = matches.flatMap(({ member, tuples }) =>
      member.heading && !this.#left.has(member)
        ? { owner: member.owner, rows: decodeRows(tuples, member.heading.signature) }
        : [],
    );
    if (wanted.length === 0) return;
    try {
      await this.#receiver.matched(wanted, update);
    } catch (thrown) {
      for (const { owner } of wanted) await this.#receiver.failed(owner, asError(thrown));
    }
  }

  #enqueue(task: () => Promise<void>): void {
    this.#waiting.push(task);
    if (!this.#delivering) void this.#deliver();
  }

  async #deliver(): Promise<void> {
    this.#delivering = true;
    while (this.#waiting.length > 0) {
      const tasks = this.#waiting;
      this.#waiting = [];
      // A row may share a packet with the reply to `subscribe`, whose caller goes first.
      await nextTurn();
      for (const task of tasks) await task();
    }
    this.#delivering = false;
  }
}
