import { lookup } from "node:dns/promises";
import { isIP, Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import pg from "pg";
import { linkedController, NEVER, untilAborted } from "../util/abort.js";
import type { PostgresAddress, PostgresHost, SessionKind } from "./postgres.js";
import { enforceAuthPolicy } from "./postgres-auth.js";
import { explainFailure, type TlsOptions, tlsOptions } from "./tls.js";
import { isSocket, showHost } from "./url.js";

/** An authenticated client. */
export interface PostgresSession {
  readonly client: pg.Client;
  /** What the server last reported for parameters such as `server_encoding`. */
  readonly parameters: ReadonlyMap<string, string>;
  /** Makes further clients that reach the same host in the same way, under the same checks. */
  readonly config: pg.ClientConfig;
  /** Asks the host that was reached to stop the running statement. Never throws. */
  cancel(): Promise<void>;
}

export interface ConnectOptions {
  readonly signal?: AbortSignal;
  readonly config?: Pick<pg.ClientConfig, "types" | "query_timeout">;
  /** Called with each socket that is made, also for the clients of `PostgresSession.config`. */
  onSocket?(socket: Socket): void;
}

const CANCEL_TIMEOUT_MS = 5000;
/** The server is starting, stopping, or a standby that takes no connections. */
const CANNOT_CONNECT_NOW = "57P03";
const NO_TLS = "The server does not support SSL connections";

/** Undeclared members of `pg`, whose version is therefore pinned. It has no public way to cancel, or to vet a sign-in. */
type Connection = pg.Connection & {
  connect(port: number | string, host?: string): void;
  requestSsl(): void;
  cancel(processID: number, secretKey: number): void;
};
type Client = pg.Client & {
  connection: Connection;
  connectionParameters: object;
  processID: number;
  secretKey: number;
};

/** Why one attempt failed, and what libpq would try next. */
class AttemptError extends Error {
  constructor(
    message: string,
    readonly next: "host" | "encryption" | "nothing",
  ) {
    super(message);
  }
}

/**
 * Tries the hosts in turn, as libpq does: one that is down, silent or of the wrong kind is passed over, and one that
 * refuses the sign-in ends the search. The error gives each host's reason.
 */
export async function connectPostgres(
  address: PostgresAddress,
  options: ConnectOptions = {},
): Promise<PostgresSession> {
  const { sessionKind, isDefaultHost } = address;
  const hosts = inOrder(address.hosts, address);
  const reasons = new Set<string>();
  const note = (host: PostgresHost, error: unknown) => {
    options.signal?.throwIfAborted();
    reasons.add(`${hosts.length > 1 ? `${showHost(host)}: ` : ""}${(error as Error).message}`);
  };
  const failure = () => new Error([...reasons].join("; "));

  for (const kind of sessionKind === "prefer-standby" ? (["standby", "any"] as const) : [sessionKind]) {
    for (const host of hosts) {
      const resolved = await resolveHost(host, address).catch((error) => note(host, error));
      for (const each of resolved ?? []) {
        try {
          return await connectToHost(address, each, kind, options);
        } catch (error) {
          note(host, error);
          if (!isDefaultHost && !(error instanceof AttemptError && error.next === "host")) throw failure();
        }
      }
    }
  }
  throw failure();
}

function inOrder<T>(items: readonly T[], { shufflesHosts }: PostgresAddress): readonly T[] {
  if (!shufflesHosts) return items;
  const ranked = items.map((item) => ({ item, rank: Math.random() }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
}

/** A name's addresses, where each needs an attempt of its own. Otherwise Node races them, which is quicker. */
async function resolveHost(host: PostgresHost, address: PostgresAddress): Promise<readonly PostgresHost[]> {
  // `pg` sends any name that it dials to the server.
  const hidesName = address.tls.use !== "disable" && !address.tls.sendsName;
  const needsAddresses = hidesName || address.shufflesHosts || address.sessionKind !== "any";
  if (!needsAddresses || host.hostaddr || isSocket(host.host) || isIP(host.host)) return [host];
  const found = await lookup(host.host, { all: true });
  return inOrder(found, address).map((each) => ({ ...host, hostaddr: each.address }));
}

/** Connects with TLS, without, or in both ways in turn, within one time limit. */
async function connectToHost(address: PostgresAddress, host: PostgresHost, kind: SessionKind, options: ConnectOptions) {
  const { tls, timeoutMs } = address;
  const use = isSocket(host.hostaddr ?? host.host) ? "disable" : tls.use;
  const encryptions = { disable: [false], allow: [false, true], prefer: [true, false], require: [true] }[use];
  const limit = linkedController(options.signal ?? NEVER);
  const expire = () => limit.abort(new AttemptError(`no answer within ${timeoutMs} ms`, "host"));
  const timer = timeoutMs > 0 ? setTimeout(expire, timeoutMs) : undefined;
  const reasons = new Set<string>();
  let next: AttemptError["next"] = "encryption";
  try {
    for (const isEncrypted of encryptions) {
      const ssl = isEncrypted && (await tlsOptions(tls, host.host));
      try {
        return await attempt(configFor(address, host, ssl, options), kind, limit.signal);
      } catch (error) {
        if (!(error instanceof AttemptError)) throw error;
        if (error.message !== NO_TLS || use === "require") reasons.add(error.message);
        next = error.next;
        if (next !== "encryption") break;
      }
    }
    throw new AttemptError([...reasons].join("; then "), next);
  } finally {
    clearTimeout(timer);
    limit.detach();
  }
}

/** Whatever is left out here, `pg` would take from PG* variables or ~/.pgpass. */
function configFor(address: PostgresAddress, host: PostgresHost, ssl: TlsOptions | false, options: ConnectOptions) {
  const { auth, keepAliveMs } = address;
  return {
    ...options.config,
    host: host.hostaddr ?? host.host,
    port: host.port,
    user: address.user,
    database: address.database,
    password: () => address.password(host),
    application_name: address.applicationName,
    options: address.options,
    ssl,
    sslnegotiation: ssl ? address.sslNegotiation : "postgres",
    enableChannelBinding: !!ssl && auth.channelBinding !== "disable",
    keepAlive: keepAliveMs !== undefined,
    keepAliveInitialDelayMillis: keepAliveMs,
    // `pg` calls this as a method of each new connection: the only hook into clients that BullMQ constructs.
    stream(this: Connection) {
      enforceAuthPolicy(this, auth, !!ssl, (reason) => {
        // `pg` would report success as well, if the server's next message is already there.
        this.removeAllListeners("readyForQuery");
        this.stream.destroy();
        this.emit("error", new Error(reason));
      });
      const socket = new Socket();
      options.onSocket?.(socket);
      return socket;
    },
  } as pg.ClientConfig;
}

async function attempt(config: pg.ClientConfig, kind: SessionKind, signal: AbortSignal): Promise<PostgresSession> {
  signal.throwIfAborted();
  const client = new pg.Client(config) as Client;
  const { connection } = client;
  Object.assign(client.connectionParameters, { options: config.options, replication: undefined });
  const parameters = new Map<string, string>();
  let phase: "dial" | "handshake" | "sign-in" | "session" = "dial";
  client.on("error", () => {});
  connection.on("parameterStatus", (status) => parameters.set(status.parameterName, status.parameterValue));
  connection.once("connect", () => (phase = config.ssl ? "handshake" : "sign-in"));
  connection.once("sslconnect", () => connection.stream.once("secureConnect", () => (phase = "sign-in")));
  connection.once("authenticationOk", () => (phase = "session"));

  const nextAfter = (error: unknown): AttemptError["next"] => {
    if (phase === "dial") return "host";
    // A certificate that fails its check is no reason to go on without TLS.
    if (phase === "handshake") return (connection.stream as TLSSocket).authorizationError ? "nothing" : "encryption";
    if (!(error instanceof pg.DatabaseError))
      return connection.stream.readableEnded || hasSyscall(error) ? "host" : "nothing";
    if (error.code === CANNOT_CONNECT_NOW) return "host";
    return phase === "sign-in" ? "encryption" : "nothing";
  };

  try {
    await untilAborted(client.connect(), signal);
    const mismatch = await untilAborted(whyNotOfKind(client, kind), signal);
    if (mismatch) {
      await untilAborted(client.end(), signal);
      throw new AttemptError(`${mismatch}, which target_session_attrs rules out`, "host");
    }
  } catch (error) {
    const isSettled = signal.aborted || error instanceof AttemptError;
    const failure = isSettled ? error : new AttemptError(explainFailure(error), nextAfter(error));
    connection.stream.destroy();
    throw failure;
  }
  // A name may lead to another machine the next time that it is looked up.
  const host = (connection.stream as Socket).remoteAddress ?? config.host;
  return { client, parameters, config, cancel: () => cancel({ ...config, host }, client) };
}

const hasSyscall = (error: unknown) => (error as NodeJS.ErrnoException).syscall !== undefined;

async function whyNotOfKind(client: pg.Client, kind: SessionKind): Promise<string | undefined> {
  if (kind === "any") return undefined;
  const { rows } = await client.query<{ standby: boolean; read_only: boolean }>(
    "SELECT pg_catalog.pg_is_in_recovery() AS standby, pg_catalog.current_setting('transaction_read_only') = 'on' AS read_only",
  );
  const role = rows[0]?.standby ? "standby" : "primary";
  const access = rows[0]?.read_only ? "read-only" : "read-write";
  if (kind === role || kind === access) return undefined;
  return kind.startsWith("read") ? `the session is ${access}` : `the server is a ${role}`;
}

/** The request is encrypted as the session is. The server disconnects once it has passed the request on. */
function cancel(config: pg.ClientConfig, { processID, secretKey }: Client): Promise<void> {
  const { host = "", port = 0, ssl, sslnegotiation } = config as pg.ClientConfig & { sslnegotiation: string };
  const { connection } = new pg.Client(config) as Client;
  const send = () => connection.cancel(processID, secretKey);
  const disconnect = () => connection.stream.destroy();
  const timer = setTimeout(disconnect, CANCEL_TIMEOUT_MS);
  return new Promise<void>((resolve) => {
    connection.on("error", disconnect).once("end", resolve).once("sslconnect", send);
    connection.once("connect", () => (ssl ? sslnegotiation === "direct" || connection.requestSsl() : send()));
    if (isSocket(host)) connection.connect(`${host}/.s.PGSQL.${port}`);
    else connection.connect(port, host);
  }).finally(() => clearTimeout(timer));
}
