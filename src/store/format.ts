import { randomUUID } from "node:crypto";
import { type ColumnDefinitionBuilder, type Generated, type Kysely, sql } from "kysely";
import { ErrorCode, RpcError } from "../protocol/errors.js";

/** The newest format. docs/reference/store.md says what each column means. */
export interface Tables {
  triggerware_format: { version: number };
  triggerware_store: { id: string; activations: number };
  triggerware_connectors: { name: string; activation: string; overrides: number };
  triggerware_triggers: {
    number: Generated<number>;
    id: string;
    name: string;
    query: string;
    binding: string | null;
    settings: string;
    webhook: string | null;
    paused: number;
    version: number;
    last_seq: number;
    sent_seq: number;
    acknowledged_seq: number;
    epoch: Generated<number>;
    host: string | null;
  };
  triggerware_baseline_rows: { owner: number; digest: string; copies: number; json: string };
  triggerware_deltas: {
    owner: number;
    seq: number;
    polled_at: string;
    initial: number;
    added: number;
    deleted: number;
  };
  triggerware_delta_rows: { owner: number; seq: number; place: number; copies: number; json: string };
  // These two exist in PostgreSQL only. A duty is a lease: `owner` is the trigger's number, and `keeper` its server.
  triggerware_servers: { id: string; pid: number; expires: Date; report: string | null };
  triggerware_duties: { owner: number; keeper: string | null; home: string | null; attachments: Generated<number> };
}

export type Database = Kysely<Tables>;
export type DatabaseKind = "sqlite" | "postgres";

type Migration = (database: Database, kind: DatabaseKind) => Promise<void>;

const required = (column: ColumnDefinitionBuilder) => column.notNull();

const createTables: Migration = async ({ schema }, kind) => {
  const bytewiseText = kind === "postgres" ? sql`text collate "C"` : sql`text`;
  const tables = [
    schema
      .createTable("triggerware_connectors")
      .addColumn("name", "text", (column) => column.notNull().primaryKey())
      .addColumn("activation", "text", required),
    schema
      .createTable("triggerware_triggers")
      .addColumn("number", "integer", (column) =>
        kind === "postgres" ? column.primaryKey().generatedByDefaultAsIdentity() : column.primaryKey().autoIncrement(),
      )
      .addColumn("id", "text", required)
      .addColumn("name", "text", (column) => column.notNull().unique())
      .addColumn("query", "text", required)
      .addColumn("binding", "text")
      .addColumn("settings", "text", required)
      .addColumn("webhook", "text")
      .addColumn("paused", "integer", required)
      .addColumn("version", "bigint", required)
      .addColumn("last_seq", "bigint", required)
      .addColumn("sent_seq", "bigint", required)
      .addColumn("acknowledged_seq", "bigint", required),
    schema
      .createTable("triggerware_baseline_rows")
      .addColumn("owner", "integer", required)
      .addColumn("digest", bytewiseText, required)
      .addColumn("copies", "bigint", required)
      .addColumn("json", bytewiseText, required)
      .addPrimaryKeyConstraint("triggerware_baseline_rows_key", ["owner", "digest"]),
    schema
      .createTable("triggerware_deltas")
      .addColumn("owner", "integer", required)
      .addColumn("seq", "bigint", required)
      .addColumn("polled_at", "text", required)
      .addColumn("initial", "integer", required)
      .addColumn("added", "bigint", required)
      .addColumn("deleted", "bigint", required)
      .addPrimaryKeyConstraint("triggerware_deltas_key", ["owner", "seq"]),
    schema
      .createTable("triggerware_delta_rows")
      .addColumn("owner", "integer", required)
      .addColumn("seq", "bigint", required)
      .addColumn("place", "bigint", required)
      .addColumn("copies", "bigint", required)
      .addColumn("json", bytewiseText, required)
      .addPrimaryKeyConstraint("triggerware_delta_rows_key", ["owner", "seq", "place"]),
  ];
  for (const table of tables) await table.execute();
};

const counter = (column: ColumnDefinitionBuilder) => column.notNull().defaultTo(0);

const addWorkersAndServers: Migration = async (database, kind) => {
  const { schema } = database;
  const triggers = schema.alterTable("triggerware_triggers");
  const steps = [
    schema
      .createTable("triggerware_store")
      .addColumn("id", "text", required)
      .addColumn("activations", "bigint", counter),
    database.insertInto("triggerware_store").values({ id: randomUUID(), activations: 0 }),
    schema.alterTable("triggerware_connectors").addColumn("overrides", "integer", counter),
    triggers.addColumn("epoch", "bigint", counter),
    triggers.addColumn("host", "text"),
    schema
      .createIndex("triggerware_triggers_host")
      .on("triggerware_triggers")
      .column("host")
      .where("host", "is not", null),
  ];
  for (const step of steps) await step.execute();
  if (kind !== "postgres") return;
  const shared = [
    // Unnamed polled queries use up trigger numbers too.
    triggers.alterColumn("number", (column) => column.setDataType("bigint")),
    ...["baseline_rows", "deltas", "delta_rows"].map((table) =>
      schema.alterTable(`triggerware_${table}`).alterColumn("owner", (column) => column.setDataType("bigint")),
    ),
    schema
      .createTable("triggerware_servers")
      .addColumn("id", "text", (column) => column.primaryKey())
      .addColumn("pid", "integer", required)
      .addColumn("expires", "timestamptz", required)
      .addColumn("report", "text"),
    schema
      .createTable("triggerware_duties")
      .addColumn("owner", "bigint", (column) =>
        column.primaryKey().references("triggerware_triggers.number").onDelete("cascade"),
      )
      .addColumn("keeper", "text", (column) => column.references("triggerware_servers.id").onDelete("set null"))
      .addColumn("home", "text")
      .addColumn("attachments", "bigint", counter),
    database
      .insertInto("triggerware_duties")
      .columns(["owner"])
      .expression(database.selectFrom("triggerware_triggers").select("number")),
  ];
  for (const step of shared) await step.execute();
};

/** The migration at index `n` turns format `n` into `n + 1`. A released migration never changes. */
const MIGRATIONS: readonly Migration[] = [createTables, addWorkersAndServers];

/** Any number that other programs are unlikely to lock. */
const MIGRATION_LOCK = 7_452_210_001;

/**
 * Brings the store to the newest format in one transaction, which Kysely's own migrator does not do on SQLite. A store
 * that is up to date, or too new, is not written to.
 */
export async function migrate(reader: Database, writer: Database, kind: DatabaseKind): Promise<void> {
  if ((await formatOf(reader, kind)) === MIGRATIONS.length) return;
  await writer.transaction().execute(async (transaction) => {
    if (kind === "postgres") await prepareForPostgres(transaction);
    const found = await formatOf(transaction, kind);
    if (found === 0) {
      await transaction.schema.createTable("triggerware_format").addColumn("version", "integer", required).execute();
    }
    for (const migration of MIGRATIONS.slice(found)) await migration(transaction, kind);
    await transaction.deleteFrom("triggerware_format").execute();
    await transaction.insertInto("triggerware_format").values({ version: MIGRATIONS.length }).execute();
  });
}

export async function readStoreId(database: Database, kind: DatabaseKind): Promise<string> {
  const oid = sql`(select oid from pg_catalog.pg_database where datname = current_database())`;
  const id = kind === "postgres" ? sql<string>`id || '-' || ${oid}` : sql<string>`id`;
  return (await database.selectFrom("triggerware_store").select(id.as("id")).executeTakeFirstOrThrow()).id;
}

async function prepareForPostgres(transaction: Database): Promise<void> {
  const { rows } = await sql<{ encoding: string }>`select current_setting('server_encoding') as encoding,
    pg_advisory_xact_lock(${sql.lit(MIGRATION_LOCK)})`.execute(transaction);
  const encoding = rows[0]?.encoding;
  if (encoding === "UTF8" || encoding === "SQL_ASCII") return;
  throw new RpcError(ErrorCode.store, `the store's database must have the encoding UTF8, not ${encoding}`);
}

/** The store's format version, which is 0 for an empty store. */
async function formatOf(database: Database, kind: DatabaseKind): Promise<number> {
  const exists =
    kind === "postgres"
      ? sql`select 1 from pg_catalog.pg_class where relname = 'triggerware_format' and pg_table_is_visible(oid)`
      : sql`select 1 from sqlite_schema where name = 'triggerware_format'`;
  if ((await exists.execute(database)).rows.length === 0) return 0;
  const { version } = await database.selectFrom("triggerware_format").select("version").executeTakeFirstOrThrow();
  if (version <= MIGRATIONS.length) return version;
  const problem = `the store has format ${version}, and this server knows formats up to ${MIGRATIONS.length}`;
  throw new RpcError(ErrorCode.store, `${problem}: run the newer version that wrote it, or restore a backup`);
}
