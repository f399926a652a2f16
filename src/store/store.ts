import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Selectable, sql, type UpdateObject } from "kysely";
import { Batcher } from "../util/batcher.js";
import { firstDeltas, type Progress, readDelta, type StoredDelta } from "./backlog.js";
import { readBaseline } from "./baseline.js";
import { type Backend, connect } from "./driver.js";
import { NameTaken, StaleBaseline, TriggerGone } from "./errors.js";
import { type Database, migrate, type Tables } from "./format.js";
import type { ChangedRows, StoredRow } from "./pages.js";
import { type Member, Roster } from "./roster.js";
import type { Session } from "./sets.js";
import { Stepper } from "./stepper.js";
import { type Commit, runSteps } from "./steps.js";

const TRIGGERS = "triggerware_triggers";
const STORE = "triggerware_store";
const CONNECTORS = "triggerware_connectors";
const PROGRESS = ["version", "last_seq as last", "sent_seq as sent", "acknowledged_seq as acknowledged"] as const;
/** How long closing waits for the writes that are under way. */
const CLOSE_WAIT_MS = 2000;
/** Triggers in one statement: for their numbers alone, and with their queries or rows. */
const MAX_KEYS = 5000;
const MAX_ROWS = 200;

export type StoredTrigger = Selectable<Tables[typeof TRIGGERS]>;
export type NewTrigger = Pick<StoredTrigger, "name" | "query" | "binding" | "settings" | "webhook">;

/** Who works for a trigger. A store that only one server can open has everything `here`. */
export interface Lease {
  /** The server that follows its schedule and posts its webhook. */
  readonly owner: "here" | "elsewhere" | "nobody";
  /** The data directory of its last keeper, if it has had one. */
  readonly home: string | null;
  /** Counts the clients that have attached, on any server. */
  readonly attachments: number;
}

export type NamedTrigger = StoredTrigger & Lease;

/** What a poll has to know before it reads its sources. */
export interface PollState extends Progress {
  readonly id: string;
  /** Only a poll that was ordered under this epoch may commit. */
  readonly epoch: number;
  /** Counts the changes to the stored connectors. */
  readonly activations: number;
}

export type StoredConnector = Tables[typeof CONNECTORS];
export type Place = Readonly<{ url: string } | { file: string }>;

type Creation = NewTrigger & Pick<StoredTrigger, "host">;
type Peek = Record<"owner" | "after", number>;

const gone = () => new TriggerGone();

/**
 * What outlives a restart. Each write is within one transaction, and one that fails may still have been committed, since its
 * reply can be lost. Any of them is safe to repeat, and safe beside other processes. A trigger is named by its number,
 * which is never used again.
 */
export class Store {
  readonly #backend: Backend;
  readonly #reader: Database;
  readonly #writer: Database;
  readonly #writes = new Set<Promise<unknown>>();
  readonly #standings = new Batcher(MAX_KEYS, (numbers: readonly number[]) => this.#readStandings(numbers));
  readonly #named = new Batcher(MAX_KEYS, (names: readonly string[]) => this.#readNamed(names));
  readonly #peeks = new Batcher(MAX_ROWS, (wanted: readonly Peek[]) => this.#readPeeks(wanted));
  readonly #creations = new Batcher(MAX_ROWS, (wanted: readonly Creation[]) =>
    this.#write((transaction) => this.#insert(transaction, wanted, 0)),
  );
  readonly #drops = new Batcher(MAX_ROWS, (numbers: readonly number[]) =>
    this.#write((transaction) => remove(transaction, numbers)),
  );
  readonly #stepper = new Stepper((steps, waits) =>
    this.#write((transaction) => runSteps(this.#session(transaction), this.#roster, steps, waits)),
  );
  #roster: Roster | undefined;
  #id = "";

  private constructor(backend: Backend) {
    this.#backend = backend;
    this.#reader = connect(backend, "read");
    this.#writer = connect(backend, "write");
  }

  /** Makes the store, or brings it to the newest format. A server gives `member`, and a worker does not. */
  static async open(place: Place, member?: Member): Promise<Store> {
    const backend =
      "url" in place
        ? await (await import("./postgres.js")).openPostgres(place.url)
        : await (await import("./sqlite.js")).openSqlite(place.file);
    const store = new Store(backend);
    try {
      await migrate(store.#reader, store.#writer, backend.kind);
      store.#id = await store.#readId();
      const { listen } = backend;
      if (member && listen) store.#roster = new Roster(member, store.#id, listen, store.#reader, store.#writer);
      return store;
    } catch (error) {
      await backend.close();
      throw error;
    }
  }

  /** The same for all who open it. A copy in another PostgreSQL database has another. */
  get id(): string {
    return this.#id;
  }

  /** A server has one if others can share the store. */
  get roster(): Roster | undefined {
    return this.#roster;
  }

  /** `activations` is read first, so the rows are at least as new as it says. */
  async connectors(): Promise<{ activations: number; rows: StoredConnector[] }> {
    const { activations } = await this.#reader.selectFrom(STORE).select("activations").executeTakeFirstOrThrow();
    return { activations, rows: await this.#reader.selectFrom(CONNECTORS).selectAll().orderBy("name").execute() };
  }

  /** Undefined removes it. */
  saveConnector(name: string, row: Omit<StoredConnector, "name"> | undefined): Promise<void> {
    return this.#changeConnectors(async (transaction) => {
      await transaction.deleteFrom(CONNECTORS).where("name", "=", name).execute();
      if (row)
        await transaction
          .insertInto(CONNECTORS)
          .values({ name, ...row })
          .execute();
    });
  }

  /** Gives the names that clients took from the configuration back to it. */
  async endOverrides(): Promise<void> {
    if (!(await this.#reader.selectFrom(CONNECTORS).select("name").where("overrides", "=", 1).executeTakeFirst()))
      return;
    await this.#changeConnectors(async (transaction) => {
      await transaction.deleteFrom(CONNECTORS).where("activation", "=", "").execute();
      await transaction.updateTable(CONNECTORS).set({ overrides: 0 }).execute();
    });
  }

  /** Of the durable triggers. */
  async names(): Promise<string[]> {
    const named = this.#reader.selectFrom(TRIGGERS).select("name").where("host", "is", null);
    return (await named.orderBy("number").execute()).map(({ name }) => name);
  }

  /** Calls in one turn of the event loop share a statement. */
  trigger(name: string): Promise<NamedTrigger | undefined> {
    return this.#named.add(name);
  }

  numbered(number: number): Promise<StoredTrigger> {
    return this.#reader.selectFrom(TRIGGERS).selectAll().where("number", "=", number).executeTakeFirstOrThrow(gone);
  }

  /** The baseline of an unnamed polled query, which is of no use once the server `host` is gone. */
  createTransient(host: string, query: string, binding: string): Promise<StoredTrigger> {
    // No client can give a name with a control character.
    const trigger = { name: `\t${randomUUID()}`, query, binding, settings: "{}", webhook: null, host };
    return this.#creations.add(trigger).then(refuseIfTaken);
  }

  /** The servers that have transient baselines. */
  async hosts(): Promise<string[]> {
    const transients = this.#reader.selectFrom(TRIGGERS).where("host", "is not", null);
    return (await transients.select("host").distinct().execute()).flatMap(({ host }) => host ?? []);
  }

  /** Calls that come together share a transaction. */
  async dropTransient(number: number): Promise<void> {
    await this.#drops.add(number);
  }

  async dropTransients(host: string): Promise<void> {
    const rows = await this.#reader.selectFrom(TRIGGERS).select("number").where("host", "=", host).execute();
    await Promise.all(rows.map(({ number }) => this.dropTransient(number)));
  }

  /** A trigger that replaces another goes on from that one's last sequence number. This server is its keeper. */
  async createTrigger(trigger: NewTrigger, replaces: number | undefined): Promise<StoredTrigger> {
    const creation = { ...trigger, host: null };
    if (replaces === undefined) return refuseIfTaken(await this.#creations.add(creation));
    return this.#write(async (transaction) => {
      const { last_seq } = await removeOne(transaction, replaces);
      return refuseIfTaken((await this.#insert(transaction, [creation], last_seq)).get(creation));
    });
  }

  updateTrigger(number: number, changes: Partial<Pick<StoredTrigger, "settings" | "webhook" | "paused">>) {
    return this.#write(async (transaction) => this.#announce(transaction, await update(transaction, number, changes)));
  }

  /** Sets the trigger's binding unless it has one, and returns the one that it then has. */
  bindTrigger(number: number, binding: string): Promise<string> {
    return this.#write(async (transaction) => {
      const row = transaction.updateTable(TRIGGERS).where("number", "=", number);
      const settled = row.set({ binding: sql`coalesce(binding, ${binding})` }).returning("binding");
      return (await settled.executeTakeFirstOrThrow(gone)).binding ?? binding;
    });
  }

  async dropTrigger(number: number): Promise<void> {
    await this.#write(async (transaction) => this.#announce(transaction, await removeOne(transaction, number)));
  }

  /** Calls in one turn of the event loop share a statement, and resolve together. */
  async pollState(number: number): Promise<PollState> {
    const standing = await this.#standings.add(number);
    if (!standing) throw gone();
    return standing;
  }

  /**
   * Starts a new epoch. It waits for a commit that is under way, and no earlier poll commits after it. Throws
   * `Superseded` unless this server is the keeper.
   */
  async fence(number: number): Promise<Progress & { epoch: number }> {
    const { progress, epoch } = await this.#stepper.step({ kind: "fence", number });
    return { ...progress, epoch };
  }

  async fenceAll(): Promise<void> {
    await this.#write((transaction) => transaction.updateTable(TRIGGERS).set({ epoch: sql`epoch + 1` }).execute());
  }

  /** Throws `StaleBaseline` at the end if the rows were not all those of `version`. */
  async *baseline(number: number, version: number): AsyncGenerator<StoredRow[]> {
    yield* readBaseline(this.#reader, number);
    if ((await this.pollState(number)).version !== version) throw new StaleBaseline();
  }

  /**
   * Moves the baseline by so many `rows`, and numbers the delta. Throws `Superseded` if the commit's epoch is over, and
   * `StaleBaseline` if the baseline has moved since its version.
   */
  async commit(number: number, commit: Commit, rows: number): Promise<Progress> {
    return (await this.#stepper.commit(number, commit, rows)).progress;
  }

  /** The first delta after `seq`, if there is one. It is marked as sent before anyone sees it. */
  async takeDelta(number: number, seq: number): Promise<StoredDelta | undefined> {
    return (await this.#stepper.step({ kind: "take", number, seq })).delta;
  }

  /** The first delta after `seq`, which stays unsent. So it is safe to read only while nothing is committed. */
  peekDelta(number: number, seq: number): Promise<StoredDelta | undefined> {
    return this.#peeks.add({ owner: number, after: seq });
  }

  /** Removes the deltas up to `seq`, which were never marked as sent. */
  async discardDeltas(number: number, seq: number): Promise<void> {
    await this.#stepper.step({ kind: "discard", number, seq });
  }

  deltaRows(delta: StoredDelta): AsyncIterable<ChangedRows> {
    return readDelta(this.#reader, delta);
  }

  /** Removes the sent deltas up to `seq`. */
  async acknowledge(number: number, seq: number): Promise<void> {
    await this.#stepper.step({ kind: "acknowledge", number, seq });
  }

  async close(): Promise<void> {
    const begun = Promise.all([this.#stepper.settled(), this.#drops.settled()]);
    const written = begun.then(() => Promise.allSettled(this.#writes));
    await Promise.race([written, sleep(CLOSE_WAIT_MS, undefined, { ref: false })]);
    await this.#backend.close();
  }

  async #readId(): Promise<string> {
    const oid = sql`(select oid from pg_catalog.pg_database where datname = current_database())`;
    const id = this.#backend.kind === "postgres" ? sql<string>`id || '-' || ${oid}` : sql<string>`id`;
    return (await this.#reader.selectFrom(STORE).select(id.as("id")).executeTakeFirstOrThrow()).id;
  }

  #session(database: Database): Session {
    return { database, kind: this.#backend.kind };
  }

  async #readPeeks(wanted: readonly Peek[]): Promise<Map<Peek, StoredDelta | undefined>> {
    const deltas = await firstDeltas(this.#session(this.#reader), wanted);
    return new Map(wanted.map((peek, at) => [peek, deltas[at]]));
  }

  #among(column: "number" | "name", keys: readonly unknown[]) {
    return this.#backend.kind === "postgres"
      ? sql<boolean>`${sql.ref(column)} = any(${keys})`
      : sql<boolean>`${sql.ref(column)} in (select value from json_each(${JSON.stringify(keys)}))`;
  }

  async #readNamed(names: readonly string[]): Promise<Map<string, NamedTrigger>> {
    const named = this.#reader.selectFrom(TRIGGERS).selectAll(TRIGGERS).where(this.#among("name", names));
    if (!this.#roster) {
      const duty = { owner: "here", home: null, attachments: 0 } as const;
      return new Map((await named.execute()).map((row) => [row.name, { ...row, ...duty }]));
    }
    const { id } = this.#roster.member;
    const duties = named.innerJoin("triggerware_duties", "owner", "number").select(["keeper", "home", "attachments"]);
    const where = (keeper: string | null) => (keeper === null ? "nobody" : keeper === id ? "here" : "elsewhere");
    return new Map((await duties.execute()).map((row) => [row.name, { ...row, owner: where(row.keeper) }]));
  }

  async #readStandings(numbers: readonly number[]): Promise<Map<number, PollState>> {
    const activations = this.#reader.selectFrom(STORE).select("activations").as("activations");
    const rows = await this.#reader
      .selectFrom(TRIGGERS)
      .select(["number", "id", "epoch", ...PROGRESS, activations])
      .where(this.#among("number", numbers))
      .$narrowType<{ activations: number }>()
      .execute();
    return new Map(rows.map((row) => [row.number, row]));
  }

  #changeConnectors(change: (transaction: Database) => Promise<void>): Promise<void> {
    return this.#write(async (transaction) => {
      await transaction.updateTable(STORE).set({ activations: sql`activations + 1` }).execute();
      await change(transaction);
      await this.#roster?.announce(transaction, [{ kind: "connectors" }]);
    });
  }

  /** Their deltas are numbered from after `seq`. Those whose names are taken are left out. */
  async #insert(transaction: Database, wanted: readonly Creation[], seq: number) {
    const start = { paused: 0, version: 0, last_seq: seq, sent_seq: seq, acknowledged_seq: seq };
    const values = wanted.map((trigger) => ({ ...trigger, ...start, id: randomUUID() }));
    const rows = await transaction
      .insertInto(TRIGGERS)
      // In one order, so that two servers never each wait for a name of the other.
      .values(values.toSorted((one, other) => (one.name < other.name ? -1 : 1)))
      .onConflict((conflict) => conflict.column("name").doNothing())
      .returningAll()
      .execute();
    const named = rows.filter(({ host }) => host === null);
    if (this.#roster && named.length > 0) {
      await this.#roster.assign(
        transaction,
        named.map(({ number }) => number),
      );
      await this.#roster.announce(
        transaction,
        named.map(({ name }) => ({ kind: "trigger", name })),
      );
    }
    const byId = new Map(rows.map((row) => [row.id, row]));
    return new Map(values.map(({ id }, at) => [wanted[at] as Creation, byId.get(id)]));
  }

  async #announce(transaction: Database, { name }: Pick<StoredTrigger, "name">): Promise<void> {
    await this.#roster?.announce(transaction, [{ kind: "trigger", name }]);
  }

  #write<T>(work: (transaction: Database) => Promise<T>): Promise<T> {
    const write = this.#writer.transaction().execute(work);
    this.#writes.add(write);
    return write.finally(() => this.#writes.delete(write));
  }
}

function refuseIfTaken(created: StoredTrigger | undefined): StoredTrigger {
  if (!created) throw new NameTaken();
  return created;
}

function update(transaction: Database, number: number, changes: UpdateObject<Tables, typeof TRIGGERS>) {
  const row = transaction.updateTable(TRIGGERS).set(changes).where("number", "=", number);
  return row.returning("name").executeTakeFirstOrThrow(gone);
}

async function remove(transaction: Database, numbers: readonly number[]) {
  const rows = transaction.deleteFrom(TRIGGERS).where("number", "in", numbers);
  const removed = await rows.returning(["number", "name", "last_seq"]).execute();
  for (const table of ["triggerware_baseline_rows", "triggerware_deltas", "triggerware_delta_rows"] as const) {
    await transaction.deleteFrom(table).where("owner", "in", numbers).execute();
  }
  return new Map(removed.map((row) => [row.number, row]));
}

async function removeOne(transaction: Database, number: number) {
  const removed = (await remove(transaction, [number])).get(number);
  if (!removed) throw gone();
  return removed;
}
