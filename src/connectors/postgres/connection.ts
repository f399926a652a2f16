import pg from "pg";
import type { PostgresSession } from "../../address/postgres-connect.js";
import { messageOf } from "../../protocol/errors.js";
import { endsWithin } from "../../util/abort.js";
import { type Batch, SnapshotConflict } from "../contract.js";
import type { Connection } from "../database/driver.js";
import type { DatabaseTable } from "../database/sql/dialect.js";
import type { Statement } from "../database/sql/statement.js";
import { CopyOut } from "./copy-out.js";
import { type Command, Pipeline, type Preparable, type TextRow, TooManyBytes } from "./pipeline.js";
import { SnapshotReads } from "./snapshot-reads.js";
import type { PostgresTable } from "./table.js";

/** Settings are local to the transaction, because a pooler such as PgBouncer may give each one another session. */
export const SETTINGS = {
  DateStyle: "ISO, YMD",
  TimeZone: "UTC",
  extra_float_digits: "3",
  standard_conforming_strings: "on",
  transform_null_equals: "off",
  jit: "off",
};

const BEGIN = [
  "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
  ...Object.entries(SETTINGS).map(([name, value]) => `SET LOCAL ${name} = '${value}'`),
  "SAVEPOINT reading",
].join("; ");

const CLOSE_TIMEOUT_MS = 200;
/** A deadlock, or on a replica a conflict with the replay of a change. */
const CONFLICTS = ["40P01", "40001"];

/** A pooler has given us a session in which a prepared statement is missing, or is there already. */
const isSessionSwitch = (error: unknown) =>
  error instanceof pg.DatabaseError && ["26000", "42P05"].includes(error.code ?? "");

export class PostgresConnection implements Connection {
  readonly #session: PostgresSession;
  readonly #client: pg.Client;
  #lost: unknown;
  #hasStableSession = true;
  readonly #prepared = new Set<string>();
  #reads = new SnapshotReads(this, []);

  constructor(session: PostgresSession) {
    this.#session = session;
    this.#client = session.client;
    this.#client.on("error", (error) => {
      this.#lost ??= error;
    });
  }

  get encoding(): string {
    return this.#session.parameters.get("server_encoding") ?? "";
  }

  /** Whether a backslash in a string is just that, outside our transactions. */
  get hasStandardStrings(): boolean {
    return this.#session.parameters.get("standard_conforming_strings") === "on";
  }

  /** YugabyteDB uses PostgreSQL's protocol, and has no `xmax`. */
  get hasSystemColumns(): boolean {
    return !this.#session.parameters.get("server_version")?.includes("-YB-");
  }

  get reusable(): boolean {
    return !this.#lost;
  }

  async query<Row extends object>(text: string, values?: unknown[], name?: string): Promise<Row[]> {
    try {
      if (this.#lost) throw this.#lost;
      // Several statements give a list of results.
      return [await this.#client.query<Row>({ text, values, name })].flat().at(-1)?.rows ?? [];
    } catch (error) {
      throw this.#failure(error);
    }
  }

  /** Like `query`, planned once for the session, which saves most of the time of a catalog query. */
  async prepared<Row extends object>({ name, text }: Preparable, values: unknown[]): Promise<Row[]> {
    if (this.#hasStableSession) {
      try {
        return await this.query<Row>(text, values, name);
      } catch (error) {
        if (!isSessionSwitch(error)) throw error;
        this.#hasStableSession = false;
      }
    }
    return this.query<Row>(text, values);
  }

  /** Runs the commands in one round trip. If one fails, a transaction that they began is the caller's to end. */
  async pipeline(commands: readonly Command[], maxBytes?: number): Promise<TextRow[][]> {
    try {
      if (this.#lost) throw this.#lost;
      const prepared = this.#hasStableSession ? this.#prepared : undefined;
      return await this.#client.query(new Pipeline(commands, prepared, maxBytes)).rows;
    } catch (error) {
      if (isSessionSwitch(error)) this.#hasStableSession = false;
      const failure = this.#failure(error);
      throw error instanceof TooManyBytes ? error : failure;
    }
  }

  async begin(tables: readonly DatabaseTable[] = []): Promise<void> {
    this.#reads = new SnapshotReads(this, tables as readonly PostgresTable[]);
    await this.query(BEGIN);
  }

  async end(): Promise<void> {
    await this.query("ROLLBACK");
  }

  async *read(statement: Statement): AsyncGenerator<Batch> {
    try {
      yield* this.#reads.read(statement);
    } catch (error) {
      const isConflict = error instanceof pg.DatabaseError && CONFLICTS.includes(error.code ?? "");
      throw isConflict ? new SnapshotConflict(error.message) : error;
    }
  }

  /** Yields the bytes of the text's COPY, and returns the rows of the statements that follow it. */
  async *copy(text: string): AsyncGenerator<Uint8Array, readonly TextRow[]> {
    try {
      if (this.#lost) throw this.#lost;
      const copy = this.#client.query(new CopyOut(text));
      yield* copy;
      return copy.laterRows;
    } catch (error) {
      throw this.#failure(error);
    }
  }

  cancel(): Promise<void> {
    return this.#session.cancel();
  }

  async close(): Promise<void> {
    this.#lost ??= new Error("it did not answer in time");
    await endsWithin(this.#client.end(), CLOSE_TIMEOUT_MS);
    this.#client.connection.stream.destroy();
  }

  #failure(error: unknown): unknown {
    // The classes 08 and 57P end the session, whatever language the severity is in.
    if (error instanceof pg.DatabaseError && !/^(08|57P|25P03)/.test(error.code ?? "")) return error;
    this.#lost ??= error;
    return new Error(`the connection to the database was lost: ${messageOf(this.#lost)}`);
  }
}
