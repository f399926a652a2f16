import { sql } from "kysely";
import { type Backend, type DedicatedConnection, rethrowAsStoreError, WRITER_NAME } from "./driver.js";
import type { Database } from "./format.js";

const SERVERS = "triggerware_servers";
const LEASES = "triggerware_duties";

/** The server's row has expired, or its connection has ended. */
const IS_GONE = "(expires < now() or pid not in (select pid from pg_catalog.pg_stat_activity))";

/** `xmax` is 0 in a row that was inserted. A claim passes over locked rows, so it never shows as a waiter. */
const HEARTBEAT = `with renewed as (
    insert into ${SERVERS} (id, pid, expires) values ($1, pg_backend_pid(), now() + $2::interval)
    on conflict (id) do update set pid = excluded.pid, expires = excluded.expires returning xmax = 0 as joined
  )
  select joined, (
    select coalesce(json_agg(json_build_object('id', id, 'pid', pid, 'gone', ${IS_GONE})), '[]')
    from ${SERVERS} where id <> $1
  ) as peers, (
    select count(pg_terminate_backend(pid)) from pg_catalog.pg_stat_activity
    where datname = current_database() and usename = current_user and application_name = '${WRITER_NAME}'
      and wait_event_type = 'Client' and state_change < now() - $2::interval
      and (exists (select from ${LEASES} where keeper is null) or pid in (
        select unnest(pg_blocking_pids(pid)) from pg_catalog.pg_stat_activity where wait_event_type = 'Lock'
      ))
  ) as ended from renewed`;

type Listen = NonNullable<Backend["listen"]>;

/** One run of a server on a shared store. */
export interface Member {
  readonly id: string;
  /** The id of its data directory. */
  readonly dataDirId: string;
  /** The server counts as gone once it has been silent for this long. */
  readonly timeoutMs: number;
}

export type Peer = Readonly<{ id: string; pid: number; gone: boolean }>;

export interface Heartbeat {
  /** The server had no row, and so owns no trigger. */
  readonly joined: boolean;
  readonly peers: readonly Peer[];
}

/** A server's own connection, by which its peers see that it is alive. */
export interface MemberSession extends Pick<DedicatedConnection, "close"> {
  /** Renews the server's row. Also ends the transactions of frozen servers and workers that others are waiting for. */
  heartbeat(): Promise<Heartbeat>;
}

/** What the store notifies every server of, once the change is committed. Older releases read these too. */
export type StoreEvent =
  Readonly<{ kind: "trigger"; name: string }> | Readonly<{ kind: "connectors" }> | Readonly<{ kind: "left" }>;

/**
 * The servers of a PostgreSQL store, and which of them holds each trigger's lease. Removing a server's row releases its
 * leases in the same statement. The registry's own writes are single statements, so a frozen server holds no lock here.
 */
export class ServerRegistry {
  readonly member: Member;
  readonly #listen: Listen;
  readonly #reader: Database;
  readonly #writer: Database;
  readonly #channel: string;

  constructor(member: Member, storeId: string, listen: Listen, reader: Database, writer: Database) {
    this.member = member;
    this.#listen = listen;
    this.#reader = reader;
    this.#writer = writer;
    this.#channel = `triggerware_${storeId.replaceAll("-", "")}`;
  }

  /** `onMessage` gets every message from now until `onLost` is called. */
  async connect(onMessage: (message: string) => void, onLost: () => void): Promise<MemberSession> {
    const fail = rethrowAsStoreError("write");
    const { id, timeoutMs } = this.member;
    const connection = await this.#listen(this.#channel, onMessage, onLost).catch(fail);
    const heartbeat = async () =>
      (await connection.query(HEARTBEAT, [id, `${timeoutMs} ms`]).catch(fail))[0] as Heartbeat;
    return { heartbeat, close: connection.close };
  }

  /** Sends to every server, this one too, and never waits for a transaction. The JSON must be under 8,000 bytes. */
  async broadcast(message: object): Promise<void> {
    await sql`select pg_notify(${this.#channel}, ${JSON.stringify(message)})`.execute(this.#reader);
  }

  /** Every server gets the events when `transaction` commits. */
  async publish(transaction: Database, events: readonly StoreEvent[]): Promise<void> {
    const texts = events.map((event) => JSON.stringify(event));
    await sql`select pg_notify(${this.#channel}, text) from unnest(${texts}::text[]) as text`.execute(transaction);
  }

  /** Removes a peer that is gone, unless it has come back since it was seen. */
  async remove({ id, pid }: Peer): Promise<void> {
    await this.#remove(id).where("pid", "=", pid).where(sql.raw<boolean>(IS_GONE)).execute();
  }

  async leave(): Promise<void> {
    await this.#remove(this.member.id).execute();
  }

  /** Makes this server the owner of new triggers, if it is registered, and notifies every server of them. */
  async assign(transaction: Database, triggers: readonly { number: number; name: string }[]): Promise<void> {
    const numbers = triggers.map(({ number }) => number);
    await sql`insert into triggerware_duties (owner, keeper, home)
      select unnest(${numbers}::bigint[]), ${this.#lockedId()}, ${this.member.dataDirId}`.execute(transaction);
    const events = triggers.map(({ name }): StoreEvent => ({ kind: "trigger", name }));
    await this.publish(transaction, events);
  }

  /** Acquires the leases of the triggers that are unowned and unlocked, and fences their earlier poll jobs. */
  async claim(numbers: readonly number[]): Promise<void> {
    const claim = sql`with free as (
        select owner from triggerware_duties join triggerware_triggers on number = owner
        where owner = any(${numbers}::bigint[]) and keeper is null and exists ${this.#lockedId()}
        for no key update skip locked
      ), claimed as (
        update triggerware_duties set keeper = ${this.member.id}, home = ${this.member.dataDirId}
        where owner in (select owner from free) returning owner
      )
      update triggerware_triggers set epoch = epoch + 1 where number in (select owner from claimed)`;
    await claim.execute(this.#writer);
  }

  async release(number: number, name: string): Promise<void> {
    const lease = this.#writer.updateTable(LEASES).where("owner", "=", number).where("keeper", "=", this.member.id);
    const notifying = this.#notifying({ kind: "trigger", name });
    await lease.set({ keeper: null }).returning(notifying).execute();
  }

  /**
   * The triggers whose leases this server does not hold. Lock their rows first, which keeps claims out. A transient
   * baseline has no lease, and belongs to its host.
   */
  async notOwned(transaction: Database, numbers: readonly number[]): Promise<Set<number>> {
    const leases = transaction.selectFrom(LEASES).select("owner").where(sql<boolean>`owner = any(${numbers})`);
    const rows = await leases.where("keeper", "is distinct from", this.member.id).execute();
    return new Set(rows.map(({ owner }) => owner));
  }

  /** Counts a new attachment, which ends those with a lower number. Undefined if the trigger is gone. */
  async attach(number: number, name: string): Promise<number | undefined> {
    const lease = await this.#writer
      .updateTable(LEASES)
      .set({ attachments: sql`attachments + 1` })
      .where("owner", "=", number)
      .returning(["attachments", this.#notifying({ kind: "trigger", name })])
      .executeTakeFirst();
    return lease?.attachments;
  }

  async saveReport(report: string): Promise<void> {
    await this.#writer.updateTable(SERVERS).set({ report }).where("id", "=", this.member.id).execute();
  }

  /** The latest report of each peer. */
  async peerReports(): Promise<string[]> {
    const rows = await this.#reader.selectFrom(SERVERS).select("report").where("id", "<>", this.member.id).execute();
    return rows.flatMap(({ report }) => report ?? []);
  }

  #lockedId() {
    return sql<string | null>`(select id from triggerware_servers where id = ${this.member.id} for key share)`;
  }

  #remove(id: string) {
    return this.#writer
      .deleteFrom(SERVERS)
      .where("id", "=", id)
      .returning(this.#notifying({ kind: "left" }));
  }

  /** A column for a RETURNING clause, so that the event is sent only if a row has changed. */
  #notifying(event: StoreEvent) {
    return sql`pg_notify(${this.#channel}, ${JSON.stringify(event)})`.as("notified");
  }
}
