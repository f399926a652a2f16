import { sql } from "kysely";
import type { Session } from "./bulk.js";
import type { Tables } from "./format.js";

const CONNECTORS = "triggerware_connectors";
const STORE = "triggerware_store";

export type StoredConnector = Tables[typeof CONNECTORS];

export async function readAll({ database }: Session) {
  const { activations } = await database.selectFrom(STORE).select("activations").executeTakeFirstOrThrow();
  return { activations, rows: await database.selectFrom(CONNECTORS).selectAll().orderBy("name").execute() };
}

export async function hasOverrides({ database }: Session): Promise<boolean> {
  return Boolean(await database.selectFrom(CONNECTORS).select("name").where("overrides", "=", 1).executeTakeFirst());
}

export async function save(session: Session, name: string, row: Omit<StoredConnector, "name"> | undefined) {
  await beginChange(session);
  await session.database.deleteFrom(CONNECTORS).where("name", "=", name).execute();
  const insert = session.database.insertInto(CONNECTORS);
  if (row) await insert.values({ name, ...row }).execute();
}

export async function clearOverrides(session: Session): Promise<void> {
  await beginChange(session);
  await session.database.deleteFrom(CONNECTORS).where("activation", "=", "").execute();
  await session.database.updateTable(CONNECTORS).set({ overrides: 0 }).execute();
}

/** Counts the change, which also locks out other changes. Servers are notified when the transaction commits. */
async function beginChange({ database, registry }: Session): Promise<void> {
  await database.updateTable(STORE).set({ activations: sql`activations + 1` }).execute();
  await registry?.publish(database, [{ kind: "connectors" }]);
}
