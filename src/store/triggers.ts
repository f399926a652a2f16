import { randomUUID } from "node:crypto";
import { type Selectable, sql } from "kysely";
import type { Progress } from "./backlog.js";
import { isAnyOf, type Session } from "./bulk.js";
import { TriggerGone } from "./errors.js";
import type { Tables } from "./format.js";

const TRIGGERS = "triggerware_triggers";
const PROGRESS = ["version", "last_seq as last", "sent_seq as sent", "acknowledged_seq as acknowledged"] as const;

export type StoredTrigger = Selectable<Tables[typeof TRIGGERS]>;
export type NewTrigger = Pick<StoredTrigger, "name" | "query" | "binding" | "settings" | "webhook">;
export type TriggerInsert = NewTrigger & Pick<StoredTrigger, "host">;
export type TriggerChanges = Partial<Pick<StoredTrigger, "settings" | "webhook" | "paused">>;

/** A trigger's ownership. A store that only one server can open has everything `here`. */
export interface Lease {
  /** The server that runs its schedule and delivers to its consumer. */
  readonly owner: "here" | "elsewhere" | "nobody";
  /** The id of the data directory of its last owner, if it has had one. */
  readonly dataDirId: string | null;
  /** Counts the clients that have attached, on any server. */
  readonly attachments: number;
}

export type NamedTrigger = StoredTrigger & Lease;

/** What a poll has to know before it reads its sources. */
export interface PollState extends Progress {
  readonly id: string;
  /** Only a poll job of this epoch may commit. */
  readonly epoch: number;
  /** Counts the changes to the stored connectors. */
  readonly activations: number;
}

const gone = () => new TriggerGone();

export async function readNames({ database }: Session): Promise<string[]> {
  const named = database.selectFrom(TRIGGERS).select("name").where("host", "is", null);
  return (await named.orderBy("number").execute()).map(({ name }) => name);
}

export async function readByName(session: Session, names: readonly string[]) {
  const { database, registry } = session;
  const named = database
    .selectFrom(TRIGGERS)
    .selectAll(TRIGGERS)
    .where(isAnyOf(session, "name", names));
  const byName = (triggers: NamedTrigger[]) => new Map(triggers.map((trigger) => [trigger.name, trigger]));
  if (!registry) {
    return byName((await named.execute()).map((row) => ({ ...row, owner: "here", dataDirId: null, attachments: 0 })));
  }
  const leased = named.innerJoin("triggerware_duties", "owner", "number").select(["keeper", "home", "attachments"]);
  const ownerOf = (id: string | null) => (id === null ? "nobody" : id === registry.member.id ? "here" : "elsewhere");
  return byName((await leased.execute()).map((row) => ({ ...row, owner: ownerOf(row.keeper), dataDirId: row.home })));
}

export function readByNumber({ database }: Session, number: number): Promise<StoredTrigger> {
  return database.selectFrom(TRIGGERS).selectAll().where("number", "=", number).executeTakeFirstOrThrow(gone);
}

export async function readPollStates(session: Session, numbers: readonly number[]): Promise<Map<number, PollState>> {
  const activations = session.database.selectFrom("triggerware_store").select("activations").as("activations");
  const rows = await session.database
    .selectFrom(TRIGGERS)
    .select(["number", "id", "epoch", ...PROGRESS, activations])
    .where(isAnyOf(session, "number", numbers))
    .$narrowType<{ activations: number }>()
    .execute();
  return new Map(rows.map((row) => [row.number, row]));
}

export async function readHosts({ database }: Session): Promise<string[]> {
  const transients = database.selectFrom(TRIGGERS).where("host", "is not", null);
  return (await transients.select("host").distinct().execute()).flatMap(({ host }) => host ?? []);
}

export function readTransients({ database }: Session, host: string): Promise<{ number: number }[]> {
  return database.selectFrom(TRIGGERS).select("number").where("host", "=", host).execute();
}

/** The new triggers' deltas are numbered from after `seq`. An insert whose name is taken maps to undefined. */
export async function insert({ database, registry }: Session, inserts: readonly TriggerInsert[], seq: number) {
  const start = { paused: 0, version: 0, last_seq: seq, sent_seq: seq, acknowledged_seq: seq };
  const values = inserts.map((trigger) => ({ ...trigger, ...start, id: randomUUID() }));
  const rows = await database
    .insertInto(TRIGGERS)
    // Sorted, so that two servers cannot deadlock on each other's names.
    .values(values.toSorted((one, other) => (one.name < other.name ? -1 : 1)))
    .onConflict((conflict) => conflict.column("name").doNothing())
    .returningAll()
    .execute();
  const named = rows.filter(({ host }) => host === null);
  if (named.length > 0) await registry?.assign(database, named);
  const byId = new Map(rows.map((row) => [row.id, row]));
  return new Map(values.map(({ id }, at) => [inserts[at] as TriggerInsert, byId.get(id)]));
}

export async function update({ database, registry }: Session, number: number, changes: TriggerChanges): Promise<void> {
  const row = database.updateTable(TRIGGERS).set(changes).where("number", "=", number);
  const { name } = await row.returning("name").executeTakeFirstOrThrow(gone);
  await registry?.publish(database, [{ kind: "trigger", name }]);
}

export async function bindOnce({ database }: Session, number: number, binding: string): Promise<string> {
  const row = database.updateTable(TRIGGERS).where("number", "=", number);
  const bound = row.set({ binding: sql`coalesce(binding, ${binding})` }).returning("binding");
  return (await bound.executeTakeFirstOrThrow(gone)).binding ?? binding;
}

export async function fenceAll({ database }: Session): Promise<void> {
  await database.updateTable(TRIGGERS).set({ epoch: sql`epoch + 1` }).execute();
}

/** Removes the triggers with their baselines and backlogs, and returns those that existed. */
export async function remove({ database }: Session, numbers: readonly number[]) {
  const rows = database.deleteFrom(TRIGGERS).where("number", "in", numbers);
  const removed = await rows.returning(["number", "name", "last_seq"]).execute();
  for (const table of ["triggerware_baseline_rows", "triggerware_deltas", "triggerware_delta_rows"] as const) {
    await database.deleteFrom(table).where("owner", "in", numbers).execute();
  }
  return new Map(removed.map((row) => [row.number, row]));
}

export async function removeOne(session: Session, number: number) {
  const removed = (await remove(session, [number])).get(number);
  if (!removed) throw gone();
  return removed;
}
