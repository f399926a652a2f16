import { setMaxListeners } from "node:events";
import { PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler } from "kysely";
import pg from "pg";
import { SERVER_CONTEXT } from "../address/parameters.js";
import { parsePostgresUrl, showHosts } from "../address/postgres.js";
import { connectPostgres } from "../address/postgres-connect.js";
import { ErrorCode, messageOf, RpcError } from "../protocol/errors.js";
import { Semaphore } from "../util/semaphore.js";
import { type Backend, type Lease, WRITER_NAME } from "./driver.js";

const CONNECTIONS = 4;
const CONNECT_MS = 10_000;
const IDLE_MS = 10_000;
const CLOSE_MS = 200;
/** After this long with no answer, the connection counts as lost. */
const ANSWER_MS = { read: 15_000, write: 600_000 };
/** A transaction that waits for its rows shows this often that its process is not frozen. */
const SIGN_OF_LIFE_MS = 200;

/** A writer that has vanished must not hold its trigger's lock for ever. */
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '2min';
  SET LOCAL application_name = '${WRITER_NAME}';
  SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`;

const types = new pg.TypeOverrides();
types.setTypeParser(pg.types.builtins.INT8, Number);

export async function openPostgres(url: string): Promise<Backend> {
  const defaults = { applicationName: "triggerware store", timeoutMs: CONNECT_MS };
  const address = await parsePostgresUrl(url, SERVER_CONTEXT, defaults).catch((error) => {
    throw new RpcError(ErrorCode.store, `cannot use the store: ${messageOf(error)}`);
  });
  const clients = new Set<pg.Client>();
  const closed = new AbortController();
  setMaxListeners(0, closed.signal);

  async function connect(use: keyof typeof ANSWER_MS): Promise<pg.Client> {
    const options = { signal: closed.signal, config: { types, query_timeout: ANSWER_MS[use] } };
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
    lease: (use) => pools[use].lease(),
    async listen(channel, hear, lost) {
      const client = await connect("read").catch((error) => {
        lost();
        throw error;
      });
      const close = () => void client.end().catch(() => {});
      client.on("notification", ({ payload = "" }) => hear(payload));
      client.once("error", lost).once("end", lost);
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
      const cut = setTimeout(() => {
        for (const client of clients) client.connection.stream.destroy();
      }, CLOSE_MS);
      await Promise.all([pools.read.close(), pools.write.close()]);
      cut.unref();
    },
  };
}

/** Connections that are opened on demand, and closed when idle. `pg.Pool` cannot try several hosts. */
class Pool {
  readonly #connect: () => Promise<pg.Client>;
  readonly #slots = new Semaphore(CONNECTIONS);
  /** Each has the timer that closes it. */
  readonly #idle = new Map<pg.Client, NodeJS.Timeout>();
  readonly #leases = new Set<Promise<void>>();
  readonly #discarded = new WeakSet<pg.Client>();
  #closed = false;

  constructor(connect: () => Promise<pg.Client>) {
    this.#connect = connect;
  }

  lease(): Promise<Lease> {
    return new Promise((resolve, reject) => {
      const lend = async () => {
        const client = await this.#acquire();
        const failed = await new Promise<boolean>((release) => resolve(leaseOf(client, release)));
        if (failed || this.#closed || this.#discarded.has(client)) return this.#discard(client);
        this.#idle.set(
          client,
          setTimeout(() => this.#discard(client), IDLE_MS),
        );
      };
      const held: Promise<void> = this.#slots
        .use(lend)
        .catch(reject)
        .finally(() => this.#leases.delete(held));
      this.#leases.add(held);
    });
  }

  /** Resolves once every lease has been released. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const client of this.#idle.keys()) this.#discard(client);
    await Promise.all(this.#leases);
  }

  async #acquire(): Promise<pg.Client> {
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
function leaseOf(client: pg.Client, release: (failed: boolean) => void): Lease {
  let failure: unknown;
  let idle: NodeJS.Timeout | undefined;
  let sign: Promise<unknown> | undefined;
  let [inTransaction, wanted] = [false, false];
  const run = async (sql: string, parameters: readonly unknown[]) => {
    if (failure) throw failure;
    try {
      return (await client.query(sql, [...parameters])).rows ?? [];
    } catch (error) {
      failure = error;
      throw error;
    }
  };
  const rest = () => {
    if (!inTransaction || wanted) return;
    idle = setTimeout(() => {
      sign = run("SELECT", []).then(rest, () => {});
    }, SIGN_OF_LIFE_MS);
  };
  return {
    async query(sql, parameters) {
      wanted = true;
      clearTimeout(idle);
      if (sign) await sign;
      const rows = await run(sql, parameters);
      inTransaction = sql === BEGIN || (inTransaction && sql !== "COMMIT" && sql !== "ROLLBACK");
      wanted = false;
      rest();
      return rows;
    },
    release() {
      clearTimeout(idle);
      release(failure !== undefined);
    },
  };
}
