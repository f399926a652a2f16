import { randomUUID } from "node:crypto";
import type { DeltaPart } from "../protocol/delta.js";
import { endsWithin } from "../util/abort.js";
import { Batcher } from "../util/batcher.js";
import { firstDeltas, type LogPosition, type Progress, readDelta, type StoredDelta } from "./backlog.js";
import { readBaseline } from "./baseline.js";
import type { Session, StoredRow } from "./bulk.js";
import * as connectors from "./connectors.js";
import { type Backend, connect } from "./driver.js";
import { NameTaken, StaleBaseline, TriggerGone } from "./errors.js";
import { type Database, migrate, readStoreId } from "./format.js";
import { GroupCommit } from "./group-commit.js";
import { type Member, ServerRegistry } from "./registry.js";
import type { NamedTrigger, NewTrigger, PollState, StoredTrigger, TriggerChanges, TriggerInsert } from "./triggers.js";
import * as triggers from "./triggers.js";
import { applyWrites, type Commit } from "./writes.js";

export type { Lease, NamedTrigger, PollState, StoredTrigger } from "./triggers.js";

/** How long closing waits for the writes that are under way. */
const CLOSE_TIMEOUT_MS = 2000;
/** Triggers in one statement: for their keys alone, and with their queries or rows. */
const MAX_KEYS = 5000;
const MAX_ROWS = 200;

export type StoreLocation = Readonly<{ url: string } | { file: string }>;

/**
 * The durable state of triggers and connectors. Each write is one transaction, and one that fails may still have been
 * committed, since its reply can be lost. Every write is safe to repeat, and safe beside other processes. A trigger is
 * identified by its number, which is never reused.
 */
export class Store {
  /** The same in every process that opens the store. A copy in another PostgreSQL database has a different id. */
  readonly id: string;
  /** Present in a server whose store can be shared with others. */
  readonly registry: ServerRegistry | undefined;
  readonly #backend: Backend;
  readonly #reader: Session;
  readonly #writer: Database;
  readonly #writes = new Set<Promise<unknown>>();
  readonly #pollStates = new Batcher(MAX_KEYS, (keys: readonly number[]) =>
    triggers.readPollStates(this.#reader, keys),
  );
  readonly #byName = new Batcher(MAX_KEYS, (names: readonly string[]) => triggers.readByName(this.#reader, names));
  readonly #peeks = new Batcher(MAX_ROWS, async (positions: readonly LogPosition[]) => {
    const deltas = await firstDeltas(this.#reader, positions);
    return new Map(positions.map((position, at) => [position, deltas[at]]));
  });
  readonly #inserts = new Batcher(MAX_ROWS, (inserts: readonly TriggerInsert[]) =>
    this.#write((transaction) => triggers.insert(transaction, inserts, 0)),
  );
  readonly #drops = new Batcher(MAX_ROWS, (numbers: readonly number[]) =>
    this.#write((transaction) => triggers.remove(transaction, numbers)),
  );
  readonly #groupCommit = new GroupCommit((writes, waitForLocks) =>
    this.#write((transaction) => applyWrites(transaction, writes, waitForLocks)),
  );

  private constructor(id: string, backend: Backend, reader: Session, writer: Database) {
    this.id = id;
    this.registry = reader.registry;
    this.#backend = backend;
    this.#reader = reader;
    this.#writer = writer;
  }

  /** Creates the store, or migrates it to the newest format. A server passes `member`, and a worker does not. */
  static async open(place: StoreLocation, member?: Member): Promise<Store> {
    const backend =
      "url" in place
        ? await (await import("./postgres.js")).openPostgres(place.url)
        : await (await import("./sqlite.js")).openSqlite(place.file);
    const { kind, listen } = backend;
    const [reader, writer] = [connect(backend, "read"), connect(backend, "write")];
    try {
      await migrate(reader, writer, kind);
      const id = await readStoreId(reader, kind);
      const registry = member && listen && new ServerRegistry(member, id, listen, reader, writer);
      return new Store(id, backend, { database: reader, kind, registry }, writer);
    } catch (error) {
      await backend.close();
      throw error;
    }
  }

  /** `activations` counts the changes to the connectors. It is read first, so `rows` are at least as new as it says. */
  connectors(): Promise<{ activations: number; rows: connectors.StoredConnector[] }> {
    return connectors.readAll(this.#reader);
  }

  /** An undefined `row` removes the connector. */
  saveConnector(name: string, row: Omit<connectors.StoredConnector, "name"> | undefined): Promise<void> {
    return this.#write((transaction) => connectors.save(transaction, name, row));
  }

  /** Gives the connector names that clients have overridden back to the configuration. */
  async clearOverrides(): Promise<void> {
    if (await connectors.hasOverrides(this.#reader)) await this.#write(connectors.clearOverrides);
  }

  /** The names of the durable triggers, oldest first. */
  triggerNames(): Promise<string[]> {
    return triggers.readNames(this.#reader);
  }

  /** Calls in one turn of the event loop share a statement. */
  triggerByName(name: string): Promise<NamedTrigger | undefined> {
    return this.#byName.add(name);
  }

  triggerByNumber(number: number): Promise<StoredTrigger> {
    return triggers.readByNumber(this.#reader, number);
  }

  /** The baseline of an unnamed polled query, which is of no use once the server `host` is gone. */
  createTransient(host: string, query: string, binding: string): Promise<StoredTrigger> {
    // No client can give a name with a control character.
    const trigger = { name: `\t${randomUUID()}`, query, binding, settings: "{}", webhook: null, host };
    return this.#inserts.add(trigger).then(refuseIfTaken);
  }

  /** The servers that have transient baselines. */
  transientHosts(): Promise<string[]> {
    return triggers.readHosts(this.#reader);
  }

  /** Concurrent calls share a transaction. */
  async dropTransient(number: number): Promise<void> {
    await this.#drops.add(number);
  }

  async dropTransients(host: string): Promise<void> {
    const rows = await triggers.readTransients(this.#reader, host);
    await Promise.all(rows.map(({ number }) => this.dropTransient(number)));
  }

  /** A trigger that replaces another goes on from that one's last sequence number. This server becomes its owner. */
  async createTrigger(trigger: NewTrigger, replaces: number | undefined): Promise<StoredTrigger> {
    const insert = { ...trigger, host: null };
    if (replaces === undefined) return refuseIfTaken(await this.#inserts.add(insert));
    return this.#write(async (transaction) => {
      const { last_seq } = await triggers.removeOne(transaction, replaces);
      return refuseIfTaken((await triggers.insert(transaction, [insert], last_seq)).get(insert));
    });
  }

  updateTrigger(number: number, changes: TriggerChanges): Promise<void> {
    return this.#write((transaction) => triggers.update(transaction, number, changes));
  }

  /** Sets the trigger's binding unless it has one, and returns the one that it then has. */
  bindTrigger(number: number, binding: string): Promise<string> {
    return this.#write((transaction) => triggers.bindOnce(transaction, number, binding));
  }

  dropTrigger(number: number): Promise<void> {
    return this.#write(async (transaction) => {
      const { name } = await triggers.removeOne(transaction, number);
      await this.registry?.publish(transaction.database, [{ kind: "trigger", name }]);
    });
  }

  /** Calls in one turn of the event loop share a statement, and resolve together. */
  async pollState(number: number): Promise<PollState> {
    const state = await this.#pollStates.add(number);
    if (!state) throw new TriggerGone();
    return state;
  }

  /**
   * Starts a new epoch. It waits for a commit that is under way, and no earlier poll commits after it. Throws
   * `Superseded` unless this server is the owner.
   */
  async fence(number: number): Promise<Progress & { epoch: number }> {
    const { progress, epoch } = await this.#groupCommit.write({ kind: "fence", number });
    return { ...progress, epoch };
  }

  fenceAll(): Promise<void> {
    return this.#write(triggers.fenceAll);
  }

  /** Throws `StaleBaseline` at the end if the rows were not all those of `version`. */
  async *readBaseline(number: number, version: number): AsyncGenerator<StoredRow[]> {
    yield* readBaseline(this.#reader.database, number);
    if ((await this.pollState(number)).version !== version) throw new StaleBaseline();
  }

  /**
   * Applies `rows` changed rows to the baseline, and appends the delta. Throws `Superseded` if the commit's epoch is
   * over, and `StaleBaseline` if the baseline has moved since its version.
   */
  async commit(number: number, commit: Commit, rows: number): Promise<Progress> {
    return (await this.#groupCommit.commit(number, commit, rows)).progress;
  }

  /** The first delta after `seq`, if there is one. It is marked as sent before anyone sees it. */
  async dispatchDelta(number: number, seq: number): Promise<StoredDelta | undefined> {
    return (await this.#groupCommit.write({ kind: "dispatch", number, seq })).delta;
  }

  /** The first delta after `seq`, which stays unsent. So it is safe to read only while nothing is committed. */
  peekDelta(number: number, seq: number): Promise<StoredDelta | undefined> {
    return this.#peeks.add({ owner: number, after: seq });
  }

  /** Removes the deltas up to `seq`, which were never marked as sent. */
  async discardDeltas(number: number, seq: number): Promise<void> {
    await this.#groupCommit.write({ kind: "discard", number, seq });
  }

  readDelta(delta: StoredDelta): AsyncIterable<DeltaPart> {
    return readDelta(this.#reader.database, delta);
  }

  /** Removes the sent deltas up to `seq`. */
  async acknowledge(number: number, seq: number): Promise<void> {
    await this.#groupCommit.write({ kind: "acknowledge", number, seq });
  }

  async close(): Promise<void> {
    const started = Promise.all([this.#groupCommit.settled(), this.#drops.settled()]);
    const written = started.then(() => Promise.allSettled(this.#writes));
    await endsWithin(written, CLOSE_TIMEOUT_MS);
    await this.#backend.close();
  }

  #write<T>(work: (transaction: Session) => Promise<T>): Promise<T> {
    const write = this.#writer.transaction().execute((database) => work({ ...this.#reader, database }));
    this.#writes.add(write);
    return write.finally(() => this.#writes.delete(write));
  }
}

function refuseIfTaken(created: StoredTrigger | undefined): StoredTrigger {
  if (!created) throw new NameTaken();
  return created;
}
