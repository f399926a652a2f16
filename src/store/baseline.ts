import { hash } from "node:crypto";
import { sql } from "kysely";
import { deleteMatching, inputTable, readPages, type Session, type StoredRow } from "./bulk.js";
import { StaleBaseline } from "./errors.js";
import type { Database, Tables } from "./format.js";

const TABLE = "triggerware_baseline_rows";
type BaselineRow = Tables[typeof TABLE];

export function readBaseline(database: Database, owner: number): AsyncIterable<StoredRow[]> {
  return readPages(database.selectFrom(TABLE).where("owner", "=", owner), "digest");
}

/**
 * Adds each row's signed `copies` to its trigger's baseline, or throws `StaleBaseline` if they do not fit it. A row may
 * be too long for an index, so it is found by its SHA-256, and then compared.
 */
export async function changeBaselines(session: Session, rows: readonly Omit<BaselineRow, "digest">[]): Promise<void> {
  const net = new Map<string, BaselineRow>();
  for (const { owner, copies, json } of rows) {
    const digest = hash("sha256", json, "base64");
    const known = net.get(`${owner} ${digest}`);
    if (!known) net.set(`${owner} ${digest}`, { owner, digest, copies, json });
    else if (known.json === json) known.copies += copies;
    else throw new StaleBaseline();
  }
  const values = [...net.values()];
  const changes = inputTable(session, ["owner", "digest", "copies", "json"], values);
  // SQLite needs the WHERE to tell this ON from a join's.
  const written = await sql<Pick<BaselineRow, "copies">>`insert into ${sql.table(TABLE)} as stored
    (owner, digest, copies, "json") select * from ${changes} where true
    on conflict (owner, digest) do update set copies = stored.copies + excluded.copies where stored."json" = excluded."json"
    returning copies`.execute(session.database);
  if (written.rows.length < values.length || written.rows.some(({ copies }) => copies < 0)) throw new StaleBaseline();
  const decreased = values.filter(({ copies }) => copies <= 0);
  if (decreased.length === 0) return;
  const match = sql`stored.owner = input.owner and stored.digest = input.digest and stored.copies = 0`;
  await deleteMatching(session, TABLE, inputTable(session, ["owner", "digest"], decreased), match);
}
