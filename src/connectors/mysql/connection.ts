import { sql } from "kysely";
import type mysql from "mysql2";
import { messageOf } from "../../protocol/errors.js";
import { endsWithin } from "../../util/abort.js";
import { type Batch, SnapshotConflict } from "../contract.js";
import type { Connection } from "../database/driver.js";
import type { DatabaseTable } from "../database/sql/dialect.js";
import { type Statement, tableName } from "../database/sql/statement.js";
import type { MysqlClient } from "./connect.js";
import { mysqlDialect, SORTED_BYTES } from "./dialect.js";

/**
 * A server may have other defaults for any of these. `sql_select_limit` would silently truncate results. Only
 * MariaDB reads the last three: an answer from its query cache locks no table, its subquery cache takes 'a' and 'A' for
 * one key, and an IN list made a join may lose its index.
 */
const SESSION = [
  `SET NAMES utf8mb4, time_zone = '+00:00', sql_mode = '', sql_select_limit = 18446744073709551615, autocommit = 1,
    sql_auto_is_null = 0, completion_type = 0, max_sort_length = ${SORTED_BYTES}, net_write_timeout = 3600
    /*M!100000 , query_cache_type = OFF, optimizer_switch = 'subquery_cache=off' */
    /*M!100318 , in_predicate_conversion_threshold = 0 */`,
  "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
];

const BATCH_BYTES = 1 << 18;
const CLOSE_TIMEOUT_MS = 200;
/** The server is shutting down, or has killed the connection. */
const DISCONNECT_ERRORS = new Set([1053, 1927, 4031]);
/** A deadlock, or a table that was rebuilt after the snapshot. */
const CONFLICTS = new Set([1213, 1412]);

export class MysqlConnection implements Connection {
  readonly #client: MysqlClient;
  readonly #reopen: () => Promise<MysqlConnection>;
  #lost: unknown;
  /** The driver does not tell a statement that its connection has gone. */
  #fail: ((error: unknown) => void) | undefined;
  /** The tables that the transaction is to read, until it has their locks. */
  #unlocked: readonly DatabaseTable[] = [];

  private constructor(client: MysqlClient, connect: () => Promise<MysqlClient>) {
    this.#client = client;
    this.#reopen = () => MysqlConnection.open(connect);
    this.#client.on("error", (error) => this.#onLost(error));
  }

  /** `connect` is called again for each `cancel`. */
  static async open(connect: () => Promise<MysqlClient>): Promise<MysqlConnection> {
    const connection = new MysqlConnection(await connect(), connect);
    try {
      for (const statement of SESSION) await connection.query(statement);
      return connection;
    } catch (error) {
      await connection.close();
      throw error;
    }
  }

  get reusable(): boolean {
    return !this.#lost;
  }

  query<Row>(text: string): Promise<{ rows: Row[]; fields: mysql.FieldPacket[] }> {
    return new Promise((resolve, reject) => {
      const fail = (error: unknown) => reject(this.#failure(error));
      if (this.#lost) return fail(this.#lost);
      this.#fail = fail;
      this.#client.query(text, (error, rows, fields) =>
        error ? fail(error) : resolve({ rows: rows as Row[], fields }),
      );
    });
  }

  /** The snapshot is left to the first read. One taken here would see no rows in a table that is swapped in later. */
  async begin(tables: readonly DatabaseTable[] = []): Promise<void> {
    this.#unlocked = tables;
    await this.query("START TRANSACTION READ ONLY");
  }

  async end(): Promise<void> {
    await this.query("ROLLBACK");
  }

  /**
   * A statement locks all that it names, with the tables of views and functions, before it takes the snapshot, and the
   * transaction keeps those locks. So if later reads have other tables, one statement first names them all.
   */
  async *read({ text, columns, tables }: Statement): AsyncGenerator<Batch> {
    const isRead = ({ schema, name }: DatabaseTable) =>
      tables.some((table) => table.schema === schema && table.name === name);
    if (!this.#unlocked.every(isRead)) {
      const selects = this.#unlocked.map((table) => sql`(SELECT 1 FROM ${tableName(table)} LIMIT 0)`);
      await this.query(mysqlDialect.compile(sql.join(selects, sql` UNION ALL `)));
    }
    this.#unlocked = [];
    if (this.#lost) throw this.#failure(this.#lost);
    const rows = new CopyText(columns.map((column) => column.type === "BLOB"));
    let outcome: { error?: unknown } | undefined;
    let wake = () => {};
    const finish = (error?: unknown) => {
      outcome ??= { error };
      wake();
    };
    this.#fail = finish;
    this.#client
      .query({ sql: text, rowsAsArray: true, typeCast: false })
      .on("result", (row) => {
        rows.add(row as unknown as (Buffer | null)[]);
        if (rows.size < BATCH_BYTES) return;
        this.#client.pause();
        wake();
      })
      .on("error", finish)
      .on("end", () => finish());

    for (;;) {
      if (!outcome && rows.size < BATCH_BYTES) await new Promise<void>((resolve) => (wake = resolve));
      if (outcome?.error) throw this.#failure(outcome.error);
      const isLast = !!outcome;
      const bytes = rows.take();
      this.#client.resume();
      if (bytes.length > 0) yield { kind: "bytes", format: "copy-text", bytes };
      if (isLast) return;
    }
  }

  async cancel(): Promise<void> {
    const other = await this.#reopen().catch(() => undefined);
    if (other) await endsWithin(other.query(`KILL QUERY ${this.#client.threadId}`), 10 * CLOSE_TIMEOUT_MS);
    await other?.close();
  }

  async close(): Promise<void> {
    const wasOpen = !this.#lost;
    this.#onLost(new Error("it did not answer in time"));
    if (wasOpen) await endsWithin(new Promise((resolve) => this.#client.end(resolve)), CLOSE_TIMEOUT_MS);
    this.#client.destroy();
    this.#client.stream.destroy();
  }

  #onLost(error: unknown): void {
    this.#lost ??= error;
    this.#fail?.(error);
  }

  #failure(error: unknown): unknown {
    const { errno = 0, sqlState, fatal } = error as mysql.QueryError;
    if (sqlState && !fatal && !DISCONNECT_ERRORS.has(errno) && !this.#lost)
      return CONFLICTS.has(errno) ? new SnapshotConflict(messageOf(error)) : error;
    this.#lost ??= error;
    return new Error(`the connection to the database was lost: ${messageOf(this.#lost)}`);
  }
}

export function codeOf(error: unknown): string | undefined {
  return (error as mysql.QueryError).code;
}

const BACKSLASH = 92;
const TAB = 9;
const NEWLINE = 10;
const NULL = Buffer.from("\\N");

/** For each byte that needs it, the letter that follows a backslash in its place. */
const ESCAPES = new Uint8Array(256);
for (const [byte, letter] of Object.entries({ "\\": "\\", "\t": "t", "\n": "n", "\r": "r", "\0": "0" }))
  ESCAPES[byte.charCodeAt(0)] = letter.charCodeAt(0);

/** Gathers rows of raw values as COPY text, without making a string of any. */
class CopyText {
  size = 0;
  #bytes = Buffer.allocUnsafe(4096);
  readonly #inHex: readonly boolean[];

  constructor(inHex: readonly boolean[]) {
    this.#inHex = inHex;
  }

  add(row: readonly (Buffer | null)[]): void {
    for (let column = 0; column < row.length; column++) {
      const value = row[column] ?? null;
      const bytes = this.#reserve(2 * (value?.length ?? 1) + 1);
      let at = this.size;
      if (value === null) at += NULL.copy(bytes, at);
      else if (this.#inHex[column]) at += bytes.write(value.toString("hex"), at, "latin1");
      else {
        for (let from = 0; from < value.length; from++) {
          const byte = value[from] as number;
          const letter = ESCAPES[byte];
          if (letter) bytes[at++] = BACKSLASH;
          bytes[at++] = letter || byte;
        }
      }
      bytes[at++] = column === row.length - 1 ? NEWLINE : TAB;
      this.size = at;
    }
  }

  /** All that was added since the last call. */
  take(): Buffer {
    const taken = Buffer.from(this.#bytes.subarray(0, this.size));
    this.size = 0;
    return taken;
  }

  #reserve(more: number): Buffer {
    if (this.size + more > this.#bytes.length)
      this.#bytes = Buffer.concat([this.#bytes.subarray(0, this.size)], 2 * this.size + more);
    return this.#bytes;
  }
}
