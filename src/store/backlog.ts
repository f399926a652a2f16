import { sql } from "kysely";
import type { DeltaPart } from "../protocol/delta.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { deleteMatching, inputTable, type Rows, readPages, type Session, type StoredRow } from "./bulk.js";
import type { Database, Tables } from "./format.js";

const DELTAS = "triggerware_deltas";
const ROWS = "triggerware_delta_rows";
const PART_BYTES = 1 << 20;
/** Unsent deltas are merged, however few they are, once the later ones hold more rows than both the first and this. */
const MAX_UNSENT_ROWS = 1_000_000;

/** A delta is read along with its header if it has no more rows than this, and none is longer. */
const MAX_INLINE_ROWS = 20;
const MAX_INLINE_ROW_BYTES = 1000;

export type DeltaHeader = Tables[typeof DELTAS];
/** A small delta has its `rows` inline. */
export type StoredDelta = DeltaHeader & { rows?: StoredRow[] | undefined };
/** A sequence number in the backlog of the trigger `owner`. */
export type LogPosition = Record<"owner" | "after", number>;

/** A trigger's counters. Deltas up to `sent` may have reached a reader, and those up to `acknowledged` are gone. */
export interface Progress {
  /** Counts the commits. It is 0 until there is a baseline. */
  readonly version: number;
  readonly last: number;
  readonly sent: number;
  readonly acknowledged: number;
}

/** The counters of a locked trigger, which its transaction changes and then writes back. */
export type TriggerCounters = Record<keyof Progress | "number" | "epoch", number>;

export function insertRows(session: Session, rows: readonly Tables[typeof ROWS][]): Promise<void> {
  return insert(session, ROWS, ["owner", "seq", "place", "copies", "json"], rows);
}

export function insertHeaders(session: Session, headers: readonly DeltaHeader[]): Promise<void> {
  return insert(session, DELTAS, ["owner", "seq", "polled_at", "initial", "added", "deleted"], headers);
}

async function insert<K extends string>(session: Session, table: keyof Tables, names: readonly K[], rows: Rows<K>) {
  if (rows.length === 0) return;
  await sql`insert into ${sql.table(table)} (${sql.join(names.map((name) => sql.ref(name)))})
    select * from ${inputTable(session, names, rows)}`.execute(session.database);
}

export async function removeDeltas(session: Session, ranges: readonly Record<"owner" | "first" | "last", number>[]) {
  if (ranges.length === 0) return;
  const rows = inputTable(session, ["owner", "first", "last"], ranges);
  const match = sql`stored.owner = input.owner and stored.seq between input.first and input.last`;
  for (const table of [ROWS, DELTAS] as const) await deleteMatching(session, table, rows, match);
}

/** For each position, its trigger's first delta after it, if there is one. */
export async function firstDeltas(session: Session, positions: readonly LogPosition[]) {
  const found: (StoredDelta | undefined)[] = [];
  if (positions.length === 0) return found;
  const indexed = positions.map((position, at) => ({ ...position, at }));
  const rows = inputTable(session, ["at", "owner", "after"], indexed);
  type Joined = DeltaHeader & { at: number; copies: number | null; json: string | null };
  const joined = await sql<Joined>`select input.at, header.*, part.copies,
      case when octet_length(part."json") <= ${sql.lit(MAX_INLINE_ROW_BYTES)} then part."json" end as "json"
    from ${rows} cross join triggerware_deltas as header
    left join triggerware_delta_rows as part on part.owner = header.owner
      and part.seq = case when header.added + header.deleted <= ${sql.lit(MAX_INLINE_ROWS)} then header.seq end
    where header.owner = input.owner
      and header.seq = (select min(seq) from triggerware_deltas where owner = input.owner and seq > input.after)
    order by input.at, part.place`.execute(session.database);
  for (const { at, copies, json, ...header } of joined.rows) {
    const delta = found[at] ?? { ...header, rows: [] };
    found[at] = delta;
    if (json === null || copies === null) delta.rows = undefined;
    else delta.rows?.push({ json, copies });
  }
  return found;
}

/** Throws, rather than ending early, if the delta is removed meanwhile. */
export async function* readDelta(database: Database, header: StoredDelta): AsyncGenerator<DeltaPart> {
  const { owner, seq } = header;
  let remaining = header.added + header.deleted;
  if (remaining === 0) return;
  let part = { added: [] as string[], deleted: [] as string[] };
  let bytes = 0;
  const selection = () => database.selectFrom(ROWS).where("owner", "=", owner).where("seq", "=", seq);
  for await (const page of header.rows ? [header.rows] : readPages(selection(), "place")) {
    for (const { json, copies } of page) {
      for (let copy = Math.abs(copies); copy > 0; copy--) {
        part[copies > 0 ? "added" : "deleted"].push(json);
        bytes += json.length;
        if (--remaining > 0 && bytes < PART_BYTES) continue;
        yield part;
        [part, bytes] = [{ added: [], deleted: [] }, 0];
      }
    }
  }
  if (remaining !== 0) throw new RpcError(ErrorCode.store, `delta ${seq} is no longer in the store`);
}

/** Merges the unsent deltas of the backlogs that are over their limits, and sets their `last`. A limit of 1 merges all. */
export async function compact(session: Session, limits: ReadonlyMap<TriggerCounters, number>): Promise<void> {
  const unsent = [...limits].filter(([{ last, sent }]) => last - sent >= 2);
  if (unsent.length === 0) return;
  const states = unsent.map(([state]) => state);
  const rows = inputTable(session, ["number", "sent"], states);
  const large = await sql<{ owner: number }>`select input.number as owner from ${rows}
    where ${sql.lit(MAX_UNSENT_ROWS)} < (select sum(added + deleted) from triggerware_deltas
      where owner = input.number and seq > input.sent + 1)`.execute(session.database);
  const isLarge = new Set(large.rows.map(({ owner }) => owner));
  for (const [state, limit] of unsent) {
    if (state.last - state.acknowledged <= limit && !isLarge.has(state.number)) continue;
    state.last = await compactOne(session, state.number, state, limit);
  }
}

/** Returns the backlog's last sequence number afterwards. */
async function compactOne(session: Session, owner: number, progress: Progress, limit: number): Promise<number> {
  const { last, sent, acknowledged } = progress;
  if (last - sent < 2) return last;
  const headers = session.database.selectFrom(DELTAS).where("owner", "=", owner);
  const first = await headers
    .where("seq", "=", sent + 1)
    .selectAll()
    .executeTakeFirstOrThrow();
  // A reader may skip an initial report, so the changes after an empty one are not made a part of it.
  if (first.initial && first.added === 0 && limit > 1) {
    return compactOne(session, owner, { ...progress, sent: first.seq }, limit);
  }
  if (last - acknowledged <= limit) {
    const { rows } = await headers
      .where("seq", ">", first.seq)
      .select(sql<number>`cast(sum(added + deleted) as bigint)`.as("rows"))
      .executeTakeFirstOrThrow();
    if (rows <= Math.max(MAX_UNSENT_ROWS, first.added + first.deleted)) return last;
  }
  const newest = await headers.where("seq", "=", last).select("polled_at").executeTakeFirstOrThrow();
  return merge(session, { ...first, ...newest }, last);
}

/** Replaces the deltas from `header.seq` to `last` by their net change: one delta, or none. */
async function merge(session: Session, header: DeltaHeader, last: number): Promise<number> {
  const { database: transaction } = session;
  const { owner, seq } = header;
  const scratchSeq = last + 1;
  const net = sql<number>`sum(copies)`;
  const place = sql<number>`row_number() over (order by ${net} > 0, min(seq), min(place), "json")`;
  await transaction
    .insertInto(ROWS)
    .columns(["owner", "seq", "place", "copies", "json"])
    .expression(
      transaction
        .selectFrom(ROWS)
        .select(["owner", sql.lit(scratchSeq).as("scratch"), place.as("new_place"), net.as("net"), "json"])
        .where("owner", "=", owner)
        .where("seq", ">=", seq)
        .groupBy(["owner", "json"])
        .having(net, "<>", sql.lit(0)),
    )
    .execute();
  await removeDeltas(session, [{ owner, first: seq, last }]);
  await transaction.updateTable(ROWS).set({ seq }).where("owner", "=", owner).where("seq", "=", scratchSeq).execute();

  const total = (side: string) =>
    sql<number>`cast(coalesce(sum(abs(copies)) filter (where copies ${sql.raw(side)} 0), 0) as bigint)`;
  const counts = await transaction
    .selectFrom(ROWS)
    .select([total(">").as("added"), total("<").as("deleted")])
    .where("owner", "=", owner)
    .where("seq", "=", seq)
    .executeTakeFirstOrThrow();
  if (counts.added + counts.deleted === 0 && !header.initial) return seq - 1;
  await insertHeaders(session, [{ ...header, ...counts }]);
  return seq;
}
