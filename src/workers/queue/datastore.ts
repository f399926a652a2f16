import { createRequire } from "node:module";
import type { Socket } from "node:net";
import type { BackendClasses, IQueueBackend, IRelayBackend } from "bullmq";
import type { RedisOptions } from "ioredis";
import { SERVER_CONTEXT } from "../../address/parameters.js";
import { type PostgresAddress, parsePostgresUrl, showHosts } from "../../address/postgres.js";
import { parseRedisUrl, type RedisAddress } from "../../address/redis.js";
import { explainFailure, tlsOptions } from "../../address/tls.js";
import { isSocket, showHost } from "../../address/url.js";
import { messageOf } from "../../protocol/errors.js";
import { onAbort } from "../../util/abort.js";

const SCHEMA = "triggerware_queue";
const PREFIX = "triggerware";
const CONNECT_MS = 10_000;
const RELAY_READER = { nodeId: "none", inboxMaxLength: 10_000 };

/** BullMQ's classes, over connections that all their instances share. Pass each constructor `options`. */
export interface Connection extends BackendClasses<IQueueBackend, unknown> {
  readonly options: { readonly connection: unknown; readonly prefix?: string };
  /** Reads BullMQ's relay without joining it. */
  openRelay(namespace: string): IRelayBackend;
}

export interface Datastore {
  /** For messages. It has no credentials. */
  readonly description: string;
  /** How long it may take to reach a host. */
  readonly connectMs: number;
  /** The connection is never repaired. An error aborts `life`, and aborting `life` destroys its sockets. */
  connect(life: AbortController, queryTimeoutMs: number): Promise<Connection>;
}

/** Loads what the Redis or PostgreSQL at `url` needs. */
export async function loadDatastore(url: string): Promise<Datastore> {
  const invalid = (error: unknown) => Promise.reject(new Error(`cannot use the queue: ${messageOf(error)}`));
  if (/^redis/i.test(url)) return onRedis(await parseRedisUrl(url, SERVER_CONTEXT).catch(invalid));
  const defaults = { applicationName: "triggerware queue", timeoutMs: CONNECT_MS };
  return onPostgres(await parsePostgresUrl(url, SERVER_CONTEXT, defaults).catch(invalid));
}

/** Loads one of the packages that only clusters need, which npm does not install with ours. */
export async function loadOptional<T>(name: string, neededFor: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code !== "ERR_MODULE_NOT_FOUND" || !message.includes(`'${name}'`)) throw error;
    const range = createRequire(import.meta.url)("../../../package.json").peerDependencies[name];
    throw new Error(`${neededFor} needs the package ${name}: npm install "${name}@${range}"`, { cause: error });
  }
}

const loadBullmq = () => loadOptional("bullmq", "a queue to workers", () => import("bullmq"));

async function onRedis(address: RedisAddress): Promise<Datastore> {
  const { createRedisBackend, createRedisRelayBackend, withBackend } = await loadBullmq();
  const { Redis } = await loadOptional("ioredis", "a queue on Redis", () => import("ioredis"));
  const { host, port, tls, tlsProfile, timeoutMs = CONNECT_MS } = address;
  const connect = async (life: AbortController) => {
    const connection = new Redis({
      connectTimeout: timeoutMs,
      ...address.options,
      ...(isSocket(host) ? { path: host } : { host, port }),
      family: Number(address.options.family) || 0,
      username: address.user,
      password: address.password,
      db: address.database,
      tls: tls.use === "disable" ? undefined : { ...(await tlsOptions(tls, host)), profile: tlsProfile },
      lazyConnect: true,
      retryStrategy: null,
      maxRetriesPerRequest: null,
      disconnectTimeout: 100,
    } as RedisOptions);
    life.signal.throwIfAborted();
    onAbort(life.signal, () => connection.disconnect());
    connection.on("error", (error) => life.abort(new Error(explainFailure(error))));
    connection.on("end", () => life.abort(new Error("the connection was closed")));
    await connection.connect();
    const options = { connection, prefix: PREFIX };
    const openRelay = (namespace: string) => createRedisRelayBackend({ ...options, ...RELAY_READER, namespace });
    return { ...withBackend(createRedisBackend), options, openRelay } as Connection;
  };
  return { description: `Redis at ${showHost(address)}`, connectMs: timeoutMs, connect };
}

async function onPostgres(address: PostgresAddress): Promise<Datastore> {
  const { PostgresConnection, PostgresQueueBackend, createPostgresRelayBackend, withBackend } = await loadBullmq();
  const { connectPostgres } = await import("../../address/postgres-connect.js");
  const connect = async (life: AbortController, queryTimeoutMs: number) => {
    const { signal } = life;
    const onSocket = (socket: Socket) => {
      // After this turn, since `pg` may not have dialled yet.
      socket.once(
        "close",
        onAbort(signal, () => setImmediate(() => socket.destroy())),
      );
    };
    // BullMQ makes its own clients, which must all reach one host. So a first connection chooses it.
    const { client, config } = await connectPostgres(address, { signal, onSocket });
    await client.end();
    // Nothing in the queue is worth a wait for the disk.
    const settings = { options: `${address.options} -c synchronous_commit=off`, query_timeout: queryTimeoutMs };
    // A pool has no listener on a client that is lent out, whose lost connection would then crash the process.
    const onConnect = (pooled: typeof client) => void pooled.on("error", () => {});
    const connection = { ...(config as object), ...settings, onConnect, schema: SCHEMA, max: 2 };
    // BullMQ's own factory would open a pool for every queue.
    const shared = new PostgresConnection({ ...connection, migrate: true }).on("error", (error) => life.abort(error));
    onAbort(signal, () => shared.close().catch(() => {}));
    await shared.waitUntilReady();
    const classes = withBackend((name, options) => new PostgresQueueBackend(shared, name, options as never, false));
    const openRelay = (namespace: string) => createPostgresRelayBackend({ connection, ...RELAY_READER, namespace });
    return { ...classes, options: { connection }, openRelay } as Connection;
  };
  const connectMs = Math.min(address.timeoutMs * address.hosts.length, 2 ** 30);
  return { description: `PostgreSQL at ${showHosts(address)}`, connectMs, connect };
}
