import { setMaxListeners } from "node:events";
import { PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler } from "kysely";
import pg from "pg";
import { SERVER_CONTEXT } from "../address/parameters.js";
import { parsePostgresUrl, showHosts } from "../address/postgres.js";
import { connectPostgres } from "../address/postgres-connect.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import { Semaphore } from "../util/semaphore.js";
import { type Backend, type PooledConnection, WRITER_NAME } from "./driver.js";

const POOL_SIZE = 4;
const CONNECT_TIMEOUT_MS = 10_000;
const IDLE_TIMEOUT_MS = 10_000;
const CLOSE_TIMEOUT_MS = 200;
/** After this long with no answer, the connection counts as lost. */
const QUERY_TIMEOUT_MS = { read: 15_000, write: 600_000 };
/** A transaction that waits for its rows sends an empty statement this often, to show that its process is not frozen. */
const KEEPALIVE_MS = 200;

/** A writer that has vanished must not hold its trigger's lock for ever. */
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '2min';
  SET LOCAL application_name = '${WRITER_NAME}';
  SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`;

const types = new pg.TypeOverrides();
types.setTypeParser(pg.types.builtins.INT8, Number);

export async function openPostgres(url: string): Promise<Backend> {
  const defaults = { applicationName: "triggerware store", timeoutMs: CONNECT_TIMEOUT_MS };
  const address = await parsePostgresUrl(url, SERVER_CONTEXT, defaults).catch((error) => {
    throw new RpcError(ErrorCode.store, `cannot use the store: ${messageOf(error)}`);
  });
  const clients = new Set<pg.Client>();
  const closed = new AbortController();
  setMaxListeners(0, closed.signal);

  async function connect(use: keyof typeof QUERY_TIMEOUT_MS): Promise<pg.Client> {
    const options = { signal: closed.signal, config: { types, query_timeout: QUERY_TIMEOUT_MS[use] } };
    const { client } = await connectPostgres(address, options).catch((error) => {
      throw new Error(`cannot connect to ${showHosts(address)}: ${messageOf(error)}`);
    });
    clients.add(client);
    return client.once("end", () => clients.delete(client));
  }

  const pools = { read: new Pool(() => connect("read")), write: new Pool(() => connect("write")) };
  return {
    kind: "postgres",
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createQueryCompiler: () => new PostgresQueryCompiler(),
      createIntrospector: (database) => new PostgresIntrospector(database),
    },
    begin: BEGIN,
    acquire: (use) => pools[use].acquire(),
    async listen(channel, onMessage, onLost) {
      const client = await connect("read");
      const close = () => void client.end().catch(() => {});
      client.on("notification", ({ payload = "" }) => onMessage(payload));
      client.once("error", onLost).once("end", onLost);
      try {
        await client.query(`LISTEN ${pg.escapeIdentifier(channel)}`);
      } catch (error) {
        close();
        throw error;
      }
      return { query: async (sql, parameters) => (await client.query(sql, [...parameters])).rows, close };
    },
    async close() {
      closed.abort(new Error("the store is closed"));
      const forceClose = setTimeout(() => {
        for (const client of clients) client.connection.stream.destroy();
      }, CLOSE_TIMEOUT_MS);
      await Promise.all([pools.read.close(), pools.write.close()]);
      forceClose.unref();
    },
  };
}

/** Connections that are opened on demand, and closed when idle. `pg.Pool` cannot try several hosts. */
class Pool {
  readonly #connect: () => Promise<pg.Client>;
  readonly #slots = new Semaphore(POOL_SIZE);
  /** The idle connections, each with the timer that closes it. */
  readonly #idle = new Map<pg.Client, NodeJS.Timeout>();
  readonly #checkouts = new Set<Promise<void>>();
  readonly #discarded = new WeakSet<pg.Client>();
  #closed = false;

  constructor(connect: () => Promise<pg.Client>) {
    this.#connect = connect;
  }

  acquire(): Promise<PooledConnection> {
    return new Promise((resolve, reject) => {
      const checkOut = async () => {
        const client = await this.#idleOrNew();
        const failed = await new Promise<boolean>((release) => resolve(pooled(client, release)));
        if (failed || this.#closed || this.#discarded.has(client)) return this.#discard(client);
        const timer = setTimeout(() => this.#discard(client), IDLE_TIMEOUT_MS);
        this.#idle.set(client, timer);
      };
      const checkout: Promise<void> = this.#slots
        .use(checkOut)
        .catch(reject)
        .finally(() => this.#checkouts.delete(checkout));
      this.#checkouts.add(checkout);
    });
  }

  /** Resolves once every connection has been released. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const client of this.#idle.keys()) this.#discard(client);
    await Promise.all(this.#checkouts);
  }

  async #idleOrNew(): Promise<pg.Client> {
    const idle = [...this.#idle.keys()].at(-1);
    if (idle) {
      this.#removeIdle(idle);
      return idle;
    }
    const client = await this.#connect();
    // A lost connection fails its statement, or is replaced unnoticed.
    return client.on("error", () => this.#discard(client));
  }

  #removeIdle(client: pg.Client): void {
    clearTimeout(this.#idle.get(client));
    this.#idle.delete(client);
  }

  #discard(client: pg.Client): void {
    this.#removeIdle(client);
    this.#discarded.add(client);
    client.end().catch(() => {});
  }
}

/** A connection is not used again after any failure. Closing it is what rolls its transaction back. */
function pooled(client: pg.Client, release: (failed: boolean) => void): PooledConnection {
  let failure: unknown;
  let timer: NodeJS.Timeout | undefined;
  let keepalive: Promise<unknown> | undefined;
  let [inTransaction, busy] = [false, false];
  const run = async (sql: string, parameters: readonly unknown[]) => {
    if (failure) throw failure;
    try {
      return (await client.query(sql, [...parameters])).rows ?? [];
    } catch (error) {
      failure = error;
      throw error;
    }
  };
  const scheduleKeepalive = () => {
    if (!inTransaction || busy) return;
    timer = setTimeout(() => {
      keepalive = run("SELECT", []).then(scheduleKeepalive, () => {});
    }, KEEPALIVE_MS);
  };
  return {
    async query(sql, parameters) {
      busy = true;
      clearTimeout(timer);
      if (keepalive) await keepalive;
      const rows = await run(sql, parameters);
      inTransaction = sql === BEGIN || (inTransaction && sql !== "COMMIT" && sql !== "ROLLBACK");
      busy = false;
      scheduleKeepalive();
      return rows;
    },
    release() {
      clearTimeout(timer);
      release(failure !== undefined);
    },
  };
}
