import { sql } from "kysely";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { Database, Tables } from "./format.js";
import { type ChangedRows, readPages, type StoredRow } from "./pages.js";
import { deleteMatching, given, type Session } from "./sets.js";

const DELTAS = "triggerware_deltas";
const ROWS = "triggerware_delta_rows";
const PART_BYTES = 1 << 20;
/** Unsent deltas are merged, however few they are, once those after the first hold more rows than it and than this. */
const MAX_UNSENT_ROWS = 1_000_000;

/** A delta is read along with its head if it has no more rows than this, and none is longer. */
const FEW_ROWS = 20;
const SHORT_ROW = 1000;

export type DeltaHead = Tables[typeof DELTAS];
/** A small one has its `rows` with it. */
export type StoredDelta = DeltaHead & { rows?: StoredRow[] | undefined };

/** Where a trigger stands. Deltas up to `sent` may have reached a reader, and those up to `acknowledged` are gone. */
export interface Progress {
  /** Counts the commits. It is 0 until there is a baseline. */
  readonly version: number;
  readonly last: number;
  readonly sent: number;
  readonly acknowledged: number;
}

export async function addRows(session: Session, rows: readonly Tables[typeof ROWS][]): Promise<void> {
  const columns = { owner: "bigint", seq: "bigint", place: "bigint", copies: "bigint", json: "text" } as const;
  await insert(session, ROWS, columns, rows);
}

export async function addDeltas(session: Session, heads: readonly DeltaHead[]): Promise<void> {
  const columns = {
    owner: "bigint",
    seq: "bigint",
    polled_at: "text",
    initial: "bigint",
    added: "bigint",
    deleted: "bigint",
  } as const;
  if (heads.length > 0) await insert(session, DELTAS, columns, heads);
}

async function insert<K extends string>(
  session: Session,
  table: keyof Tables,
  columns: Record<K, "bigint" | "text">,
  rows: readonly Record<NoInfer<K>, string | number>[],
): Promise<void> {
  const names = Object.keys(columns) as K[];
  const values = given(
    session,
    columns,
    rows.map((row) => names.map((name) => row[name])),
  );
  const list = sql.join(names.map((name) => sql.ref(name)));
  await sql`insert into ${sql.table(table)} (${list}) select * from ${values}`.execute(session.database);
}

export async function removeDeltas(session: Session, ranges: readonly Record<"owner" | "first" | "last", number>[]) {
  if (ranges.length === 0) return;
  const columns = { owner: "bigint", first: "bigint", last: "bigint" } as const;
  const rows = given(
    session,
    columns,
    ranges.map(({ owner, first, last }) => [owner, first, last]),
  );
  const match = sql`stored.owner = given.owner and stored.seq between given.first and given.last`;
  for (const table of [ROWS, DELTAS] as const) await deleteMatching(session, table, rows, match);
}

/** For each, its first delta after that number, if there is one. */
export async function firstDeltas(session: Session, wanted: readonly Record<"owner" | "after", number>[]) {
  const found: (StoredDelta | undefined)[] = [];
  if (wanted.length === 0) return found;
  const columns = { at: "bigint", owner: "bigint", after: "bigint" } as const;
  const rows = given(
    session,
    columns,
    wanted.map(({ owner, after }, at) => [at, owner, after]),
  );
  type Joined = DeltaHead & { at: number; copies: number | null; json: string | null };
  const joined = await sql<Joined>`select given.at, head.*, part.copies,
      case when octet_length(part."json") <= ${sql.lit(SHORT_ROW)} then part."json" end as "json"
    from ${rows} cross join triggerware_deltas as head
    left join triggerware_delta_rows as part on part.owner = head.owner
      and part.seq = case when head.added + head.deleted <= ${sql.lit(FEW_ROWS)} then head.seq end
    where head.owner = given.owner
      and head.seq = (select min(seq) from triggerware_deltas where owner = given.owner and seq > given.after)
    order by given.at, part.place`.execute(session.database);
  for (const { at, copies, json, ...head } of joined.rows) {
    const delta = found[at] ?? { ...head, rows: [] };
    found[at] = delta;
    if (json === null || copies === null) delta.rows = undefined;
    else delta.rows?.push({ json, copies });
  }
  return found;
}

/** Throws, rather than ending early, if the delta is removed meanwhile. */
export async function* readDelta(database: Database, head: StoredDelta): AsyncGenerator<ChangedRows> {
  const { owner, seq } = head;
  let left = head.added + head.deleted;
  if (left === 0) return;
  let part = { added: [] as string[], deleted: [] as string[] };
  let bytes = 0;
  const selection = () => database.selectFrom(ROWS).where("owner", "=", owner).where("seq", "=", seq);
  for await (const page of head.rows ? [head.rows] : readPages(selection(), "place")) {
    for (const { json, copies } of page) {
      for (let copy = Math.abs(copies); copy > 0; copy--) {
        part[copies > 0 ? "added" : "deleted"].push(json);
        bytes += json.length;
        if (--left > 0 && bytes < PART_BYTES) continue;
        yield part;
        [part, bytes] = [{ added: [], deleted: [] }, 0];
      }
    }
  }
  if (left !== 0) throw new RpcError(ErrorCode.store, `delta ${seq} is no longer in the store`);
}

/** Merges the unsent deltas of the backlogs that are over their limits, and sets their `last`. A limit of 1 merges all. */
export async function boundBacklogs(
  session: Session,
  limits: ReadonlyMap<Omit<Progress, "last"> & Record<"number" | "last", number>, number>,
) {
  const unsent = [...limits].filter(([{ last, sent }]) => last - sent >= 2);
  if (unsent.length === 0) return;
  const rows = given(
    session,
    { owner: "bigint", sent: "bigint" },
    unsent.map(([{ number, sent }]) => [number, sent]),
  );
  const large = await sql<{ owner: number }>`select given.owner from ${rows} where ${sql.lit(MAX_UNSENT_ROWS)} <
    (select sum(added + deleted) from triggerware_deltas where owner = given.owner and seq > given.sent + 1)`.execute(
    session.database,
  );
  const isLarge = new Set(large.rows.map(({ owner }) => owner));
  for (const [state, limit] of unsent) {
    if (state.last - state.acknowledged <= limit && !isLarge.has(state.number)) continue;
    state.last = await boundBacklog(session, state.number, state, limit);
  }
}

/** Returns its last sequence number afterwards. */
async function boundBacklog(session: Session, owner: number, progress: Progress, limit: number): Promise<number> {
  const { last, sent, acknowledged } = progress;
  if (last - sent < 2) return last;
  const heads = session.database.selectFrom(DELTAS).where("owner", "=", owner);
  const first = await heads
    .where("seq", "=", sent + 1)
    .selectAll()
    .executeTakeFirstOrThrow();
  // A reader may skip an initial report, so the changes after an empty one are not made a part of it.
  if (first.initial && first.added === 0 && limit > 1) {
    return boundBacklog(session, owner, { ...progress, sent: first.seq }, limit);
  }
  if (last - acknowledged <= limit) {
    const { rows } = await heads
      .where("seq", ">", first.seq)
      .select(sql<number>`cast(sum(added + deleted) as bigint)`.as("rows"))
      .executeTakeFirstOrThrow();
    if (rows <= Math.max(MAX_UNSENT_ROWS, first.added + first.deleted)) return last;
  }
  const newest = await heads.where("seq", "=", last).select("polled_at").executeTakeFirstOrThrow();
  return merge(session, { ...first, ...newest }, last);
}

/** Puts the net effect of the deltas from `head.seq` to `last` in their place: one delta, or none. */
async function merge(session: Session, head: DeltaHead, last: number): Promise<number> {
  const { database: transaction } = session;
  const { owner, seq } = head;
  const spare = last + 1;
  const net = sql<number>`sum(copies)`;
  const place = sql<number>`row_number() over (order by ${net} > 0, min(seq), min(place), "json")`;
  await transaction
    .insertInto(ROWS)
    .columns(["owner", "seq", "place", "copies", "json"])
    .expression(
      transaction
        .selectFrom(ROWS)
        .select(["owner", sql.lit(spare).as("spare"), place.as("new_place"), net.as("net"), "json"])
        .where("owner", "=", owner)
        .where("seq", ">=", seq)
        .groupBy(["owner", "json"])
        .having(net, "<>", sql.lit(0)),
    )
    .execute();
  await removeDeltas(session, [{ owner, first: seq, last }]);
  await transaction.updateTable(ROWS).set({ seq }).where("owner", "=", owner).where("seq", "=", spare).execute();

  const total = (side: string) =>
    sql<number>`cast(coalesce(sum(abs(copies)) filter (where copies ${sql.raw(side)} 0), 0) as bigint)`;
  const counts = await transaction
    .selectFrom(ROWS)
    .select([total(">").as("added"), total("<").as("deleted")])
    .where("owner", "=", owner)
    .where("seq", "=", seq)
    .executeTakeFirstOrThrow();
  if (counts.added + counts.deleted === 0 && !head.initial) return seq - 1;
  await addDeltas(session, [{ ...head, ...counts }]);
  return seq;
}
