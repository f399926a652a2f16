import { CompiledQuery, type DatabaseConnection, type Dialect, type Driver, Kysely, type QueryResult } from "kysely";
import { describeDiskError, ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import type { Database, DatabaseKind } from "./format.js";

/** One connection, held by one user at a time. If it is lost, every later statement fails. */
export interface PooledConnection {
  query(sql: string, parameters: readonly unknown[]): Promise<unknown[]>;
  release(): void;
}

/** A connection outside the pools. */
export interface DedicatedConnection extends Pick<PooledConnection, "query"> {
  close(): void;
}

/** The `application_name` of a PostgreSQL connection while it is in one of the store's transactions. */
export const WRITER_NAME = "triggerware store transaction";

/** What differs between the databases that can hold a store. */
export interface Backend {
  readonly kind: DatabaseKind;
  readonly dialect: Omit<Dialect, "createDriver">;
  /** The folder of its files, if they are on this machine. */
  readonly folder?: string;
  /** The statements that start a transaction whose commit is durable. */
  readonly begin: string;
  /** Connections to `read` never wait for a transaction, and run short statements only. */
  acquire(use: "read" | "write"): Promise<PooledConnection>;
  /** Present only if servers can share the store. `onMessage` gets the channel's notifications until `onLost`. */
  listen?(channel: string, onMessage: (text: string) => void, onLost: () => void): Promise<DedicatedConnection>;
  /** Statements that are still running fail. Never throws. */
  close(): Promise<void>;
}

/** Returns the function that rethrows any failure of the database as an `ErrorCode.store`. */
export function rethrowAsStoreError(use: "read" | "write", folder?: string): (error: unknown) => never {
  return (error) => {
    const cause = messageOf((folder && describeDiskError(error, folder)) || error);
    throw new RpcError(ErrorCode.store, `the store cannot be ${use === "read" ? "read" : "written"}: ${cause}`);
  };
}

export function connect(backend: Backend, use: "read" | "write"): Database {
  const fail = rethrowAsStoreError(use, backend.folder);
  const run = async (connection: DatabaseConnection, sql: string) => {
    await connection.executeQuery(CompiledQuery.raw(sql));
  };
  const driver: Driver = {
    async init() {},
    async destroy() {},
    acquireConnection: async () => adapt(await backend.acquire(use).catch(fail), fail),
    releaseConnection: async (connection) => (connection as KyselyConnection).release(),
    beginTransaction: (connection) => run(connection, backend.begin),
    commitTransaction: (connection) => run(connection, "COMMIT"),
    // A rollback fails if the transaction has ended already, and its error would hide the original one.
    rollbackTransaction: (connection) => run(connection, "ROLLBACK").catch(() => {}),
  };
  return new Kysely({ dialect: { ...backend.dialect, createDriver: () => driver } });
}

type KyselyConnection = DatabaseConnection & Pick<PooledConnection, "release">;

function adapt(pooled: PooledConnection, fail: (error: unknown) => never): KyselyConnection {
  const executeQuery = async <R>({ sql, parameters }: CompiledQuery): Promise<QueryResult<R>> => ({
    rows: (await pooled.query(sql, parameters).catch(fail)) as R[],
  });
  async function* streamQuery<R>(query: CompiledQuery) {
    yield await executeQuery<R>(query);
  }
  return { executeQuery, streamQuery, release: () => pooled.release() };
}
