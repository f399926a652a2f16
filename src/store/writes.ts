import { sql } from "kysely";
import type { DeltaPart } from "../protocol/delta.js";
import type { DeltaHeader, Progress, StoredDelta, TriggerCounters } from "./backlog.js";
import * as backlog from "./backlog.js";
import { changeBaselines } from "./baseline.js";
import { inputTable, type Session, WriteBuffer } from "./bulk.js";
import { StaleBaseline, Superseded } from "./errors.js";

/** What one poll found. */
export interface Commit {
  readonly epoch: number;
  /** The version of the baseline that it compared with. */
  readonly version: number;
  readonly time: Date;
  /** Deletions first. */
  readonly changes: AsyncIterable<DeltaPart> | Iterable<DeltaPart>;
  /** `changes` in SHA-256 order, in which many rows are written to the baseline's index several times as fast. */
  readonly sorted?: AsyncIterable<DeltaPart> | undefined;
  /** What is added to the backlog: the changes, a delta with no rows, or nothing. */
  readonly report: "changes" | "empty" | "nothing";
  /** Further deltas, each of which applies after the one before. One transaction then stores a burst of them. */
  readonly following?: readonly Iterable<DeltaPart>[] | undefined;
  readonly maxBacklog: number;
  /** The last sequence number sent. A store that has lost commits, as in a failover, must not use it again. */
  readonly sent: number;
}

/** A write to a trigger's counters, baseline or backlog. The methods of `Store` describe each kind. */
export type Write = Readonly<{ number: number }> &
  Readonly<
    | { kind: "fence" }
    | { kind: "commit"; commit: Commit }
    | { kind: "acknowledge" | "discard" | "dispatch"; seq: number }
  >;

export interface WriteResult {
  /** After the whole transaction. */
  readonly progress: Progress;
  readonly epoch: number;
  readonly delta: StoredDelta | undefined;
}

/** An error if the write was refused. Undefined if its trigger is gone or, without `waitForLocks`, is locked. */
export type Outcome = WriteResult | Error | undefined;

const COUNTERS = ["epoch", "version", "last", "sent", "acknowledged"] as const;

/** A write whose trigger is locked, and its outcome so far. */
type LockedWrite<K extends Write["kind"] = Write["kind"]> = {
  readonly write: Write & { kind: K };
  readonly state: TriggerCounters;
  error?: Error;
  delta?: StoredDelta | undefined;
};

/** Applies writes of any triggers in a transaction, with as many statements for a thousand as for one. */
export async function applyWrites(session: Session, writes: readonly Write[], waitForLocks: boolean) {
  const before = await lock(session, writes, waitForLocks);
  const states = new Map(before.map((state) => [state.number, { ...state }]));
  const entries = writes.map((write): LockedWrite | undefined => {
    const state = states.get(write.number);
    return state && { write, state };
  });
  const ofKind = <K extends Write["kind"]>(...kinds: K[]) =>
    entries.filter((entry): entry is LockedWrite & LockedWrite<K> => kinds.some((kind) => kind === entry?.write.kind));

  await fence(session, ofKind("fence"));
  await remove(session, ofKind("acknowledge", "discard"));
  await commit(session, ofKind("commit"));
  await dispatch(session, ofKind("dispatch"));
  await save(session, before, [...states.values()]);
  return entries.map((entry): Outcome => {
    if (!entry || entry.error) return entry?.error;
    const { version, last, sent, acknowledged, epoch } = entry.state;
    return { progress: { version, last, sent, acknowledged }, epoch, delta: entry.delta };
  });
}

/** Every transaction on a trigger first locks its row, which serializes them. SQLite has one writer anyway. */
async function lock(session: Session, writes: readonly Write[], waitForLocks: boolean) {
  const distinct = new Map(writes.map((write) => [write.number, { owner: write.number }]));
  const input = inputTable(session, ["owner"], [...distinct.values()]);
  const locking = session.kind === "sqlite" ? "" : `for no key update of stored${waitForLocks ? "" : " skip locked"}`;
  const statement = sql<TriggerCounters>`select number, epoch, version, last_seq as last, sent_seq as sent,
    acknowledged_seq as acknowledged from ${input} join triggerware_triggers as stored on number = owner ${sql.raw(locking)}`;
  return (await statement.execute(session.database)).rows;
}

/** Writes back the counters that have changed. Both lists are in the same order. */
async function save(session: Session, before: TriggerCounters[], after: TriggerCounters[]): Promise<void> {
  const changed = after.filter((state, at) => COUNTERS.some((name) => state[name] !== before[at]?.[name]));
  if (changed.length === 0) return;
  await sql`update triggerware_triggers as stored set epoch = input.epoch, version = input.version,
    last_seq = input.last, sent_seq = input.sent, acknowledged_seq = input.acknowledged
    from ${inputTable(session, ["number", ...COUNTERS], changed)}
    where stored.number = input.number`.execute(session.database);
}

async function fence({ database, registry }: Session, entries: readonly LockedWrite<"fence">[]) {
  if (entries.length === 0) return;
  const numbers = entries.map(({ write }) => write.number);
  const lost = await registry?.notOwned(database, numbers);
  for (const entry of entries) {
    if (lost?.has(entry.write.number)) entry.error = new Superseded();
    else entry.state.epoch++;
  }
}

function remove(session: Session, entries: readonly LockedWrite<"acknowledge" | "discard">[]): Promise<void> {
  const ranges = entries.flatMap(({ write, state }) => {
    if (write.kind === "discard") state.sent = Math.max(state.sent, write.seq);
    const range = { owner: state.number, first: state.acknowledged + 1, last: Math.min(write.seq, state.sent) };
    state.acknowledged = Math.max(state.acknowledged, range.last);
    return range.first <= range.last ? [range] : [];
  });
  return backlog.removeDeltas(session, ranges);
}

async function commit(session: Session, entries: readonly LockedWrite<"commit">[]): Promise<void> {
  const baselineRows = new WriteBuffer(changeBaselines.bind(undefined, session));
  const deltaRows = new WriteBuffer(backlog.insertRows.bind(undefined, session));
  const headers: DeltaHeader[] = [];
  const limits = new Map<TriggerCounters, number>();
  for (const entry of entries) {
    const { state } = entry;
    const { epoch, version, time, changes, sorted, report, following, maxBacklog, sent } = entry.write.commit;
    if (state.epoch !== epoch) entry.error = new Superseded();
    else if (state.version !== version) entry.error = new StaleBaseline();
    if (entry.error) continue;
    [state.version, state.last, state.sent] = [version + 1, Math.max(state.last, sent), Math.max(state.sent, sent)];
    const owner = state.number;
    const buffer = async (parts: Commit["changes"], toBaseline: boolean, toBacklog: boolean) => {
      const counts = { added: 0, deleted: 0 };
      for await (const part of parts) {
        for (const side of ["deleted", "added"] as const) {
          const copies = side === "added" ? 1 : -1;
          for (const json of part[side]) {
            if (toBaseline && baselineRows.add({ owner, copies, json })) await baselineRows.flush();
            if (!toBacklog) continue;
            counts[side]++;
            const place = counts.added + counts.deleted;
            if (deltaRows.add({ owner, seq: state.last + 1, place, copies, json })) await deltaRows.flush();
          }
        }
      }
      return counts;
    };
    if (sorted) await buffer(sorted, true, false);
    const counts = await buffer(sorted && report !== "changes" ? [] : changes, !sorted, report === "changes");
    if (report === "nothing") continue;
    const header = { owner, polled_at: time.toISOString(), initial: Number(version === 0) };
    headers.push({ ...header, ...counts, seq: ++state.last });
    for (const parts of following ?? [])
      headers.push({ ...header, ...(await buffer(parts, true, true)), seq: ++state.last });
    limits.set(state, maxBacklog);
  }
  await baselineRows.flush();
  await deltaRows.flush();
  await backlog.insertHeaders(session, headers);
  await backlog.compact(session, limits);
}

async function dispatch(session: Session, entries: readonly LockedWrite<"dispatch">[]): Promise<void> {
  const positions = entries.map(({ write }) => ({ owner: write.number, after: write.seq }));
  const deltas = await backlog.firstDeltas(session, positions);
  for (const [at, entry] of entries.entries()) {
    entry.delta = deltas[at];
    entry.state.sent = Math.max(entry.state.sent, entry.delta?.seq ?? 0);
  }
}
