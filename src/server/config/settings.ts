import { existsSync } from "node:fs";
import { delimiter, resolve } from "node:path";
import { DEFAULT_SLOTS_PER_PROCESS, SCHEDULERS, type SchedulerName } from "../../workers/sizing.js";
import {
  declare,
  hostRule,
  integer,
  interval,
  listOf,
  oneOf,
  onOrOff,
  path,
  queueUrl,
  type ServerSetting,
  secondsFrom,
  size,
  sizeIn,
  text,
  token,
} from "./setting-types.js";

export { type ServerSetting, SWITCH_VALUES } from "./setting-types.js";

const LOG_LEVELS = ["silent", "error", "warn", "info", "debug"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The settings that are also flags of `triggerware serve`, environment variables and keys of the configuration file. */
export interface SettingOptions {
  /** The address to listen on. Default: `127.0.0.1`. */
  readonly host?: string | undefined;
  /** Default: 5221. With 0, the system picks a free port. */
  readonly port?: number | undefined;
  /** The port of `/healthz`, `/readyz` and `/metrics`. Default: none. With 0, the system picks a free one. */
  readonly httpPort?: number | undefined;
  /** The address of that port. Default: `host`. */
  readonly httpHost?: string | undefined;
  /** A TOML configuration file. The other options win over its keys. */
  readonly config?: string | undefined;
  /** The folder for the server's own files. Default: a private temporary one, removed on close. */
  readonly dataDir?: string | undefined;
  /** A PostgreSQL URL, for the store of durable triggers and connectors. Default: SQLite in the data directory. */
  readonly store?: string | undefined;
  /** The key that encrypts the credentials in the store: at least 16 random characters. */
  readonly storeKey?: string | undefined;
  /** The seconds after which a silent server or worker loses its work to another. Default: 10. */
  readonly failoverTimeout?: number | undefined;
  /** Where polls run. Default: `"embedded"`, in this process. */
  readonly scheduler?: SchedulerName | undefined;
  /** The slots wanted: how many tasks run at once. Default: as many as are due if `embedded`, else one worker's. */
  readonly parallelism?: number | undefined;
  /** The slots of each worker of the `process` scheduler. Default: 16. */
  readonly slotsPerProcess?: number | undefined;
  /** A Redis or PostgreSQL URL, for the queue between servers and workers. Default: `store`. */
  readonly queue?: string | undefined;
  /** The deltas that a durable trigger keeps before it merges the unsent ones. Default: 1,000. */
  readonly maxBacklog?: number | undefined;
  /** The most durable triggers. Default: 10,000. */
  readonly maxTriggers?: number | undefined;
  /** The folders whose files connectors may read. Default: the working directory. */
  readonly filesRoots?: readonly string[] | undefined;
  /** The engine's memory, in bytes or as text such as `"512MB"`. */
  readonly memoryLimit?: string | number | undefined;
  /** The engine's threads. Default: one for each core. */
  readonly threads?: number | undefined;
  /** The most keys of a join that are sent to a source to shrink its scan; 0 sends none. Default: 50,000. */
  readonly maxJoinKeys?: number | undefined;
  /** A table estimated to have fewer rows is read whole, without waiting for join keys. Default: 1,000. */
  readonly minRowsForJoinKeys?: number | undefined;
  /** `"plain"` makes every poll read all that its query needs. Default: `"fast"`. */
  readonly polling?: "fast" | "plain" | undefined;
  /** The most that polls keep of databases' tables, to fetch only what changed. 0 keeps nothing. Default: 1GB. */
  readonly pollCopiesLimit?: string | number | undefined;
  /** The hosts that clients' webhooks may post to: `HOST`, `HOST:PORT` or `*.DOMAIN`. Default: none. */
  readonly webhookHosts?: readonly string[] | undefined;
  /** The memory of sources, streams, live queries and sinks' backlogs. Default: 40% of Node's heap limit. */
  readonly liveMemory?: string | number | undefined;
  /** The rows that may wait for the disk, or for the reader of a live query, before writes wait. Default: 100,000. */
  readonly bufferSize?: number | undefined;
  /** The seconds between checkpoints of the sources and streams; 0 for no interval. Default: 60. */
  readonly checkpointInterval?: number | undefined;
  /** Files or packages that export connectors. */
  readonly connectorModules?: readonly string[] | undefined;
  /** What is logged to standard error. Default: `"error"`. */
  readonly logLevel?: LogLevel | undefined;
  /** What a client has to send before any request. Default: none is needed. */
  readonly token?: string | undefined;
  /** A second token, with which a client can query and watch, and change nothing. */
  readonly readOnlyToken?: string | undefined;
  /** A PEM file with the server's certificate and its chain. With it, every connection uses TLS. */
  readonly tlsCert?: string | undefined;
  /** A PEM file with that certificate's key. */
  readonly tlsKey?: string | undefined;
  /** Listen beyond loopback although there is no token. */
  readonly allowUnauthenticated?: boolean | undefined;
  /** Clients may activate only the configured connectors, and give them no settings. */
  readonly onlyConfiguredConnectors?: boolean | undefined;
  /** Default: 1,000. */
  readonly maxConnections?: number | undefined;
  /** The size of a client's message. Default: `"16MiB"`. */
  readonly maxMessageSize?: string | number | undefined;
  /** How deeply a message may nest. Default: 200. */
  readonly maxJsonDepth?: number | undefined;
  /** How deeply the brackets of SQL may nest. Default: 1,000. */
  readonly maxSqlDepth?: number | undefined;
  /** How deeply a FOL query may nest. Default: 64. */
  readonly maxFolDepth?: number | undefined;
  /** The open handles of each kind on a connection. Default: 50,000. */
  readonly maxHandles?: number | undefined;
  /** The requests in flight on a connection. Default: 16,384. */
  readonly maxRequests?: number | undefined;
  /** The seconds that a request or a poll may take; 0 is no limit. Default: 3,600. */
  readonly maxQueryTime?: number | undefined;
  /** The seconds after which a result set that nobody reads is closed; 0 is never. Default: 3,600. */
  readonly idleResultTimeout?: number | undefined;
  /** The shortest period of a schedule, in seconds. Default: 0.1. */
  readonly minPeriod?: number | undefined;
  /** The disk for spilled work, and again for rows on their way from sources. Default: 90% of what is free. */
  readonly diskLimit?: string | number | undefined;
  /** The output that a client may leave unread before its requests and deltas wait. Default: `"1MiB"`. */
  readonly maxUnread?: string | number | undefined;
  /** The seconds after which such a client is cut off if it reads nothing; 0 is never. Default: 300. */
  readonly slowReaderTimeout?: number | undefined;
}

export const DEFAULT_HOST = "127.0.0.1";
export const DEFAULT_PORT = 5221;
export const DEFAULT_FAILOVER_SECONDS = 10;
const DEFAULT_CONFIG = "triggerware.toml";

/** Every setting, under the name of its `startServer` option. */
export const SERVER_SETTINGS = {
  host: declare("host", text("HOST", "a host name or address"), `the address to listen on (default: ${DEFAULT_HOST})`),
  port: declare("port", integer("PORT", 0, 65_535), `the TCP port; 0 picks a free one (default: ${DEFAULT_PORT})`),
  httpPort: declare("http-port", integer("PORT", 0, 65_535), "serve /healthz, /readyz and /metrics on this port"),
  httpHost: declare("http-host", text("HOST", "a host name or address"), "the address of that port (default: --host)"),
  config: declare("config", path("FILE"), `the TOML configuration file (default: ${DEFAULT_CONFIG}, if there is one)`),
  dataDir: declare("data-dir", path("DIR"), "the folder for the server's own files (default: a temporary one)"),
  store: declare(
    "store",
    text("URL", "a postgres:// URL"),
    "keep the store in PostgreSQL (default: in the data directory)",
  ),
  storeKey: declare("store-key", text("KEY", "text"), "the key that encrypts the credentials in the store"),
  failoverTimeout: declare(
    "failover-timeout",
    secondsFrom(0.5, 3600),
    `when a silent server or worker loses its work to another (default: ${DEFAULT_FAILOVER_SECONDS})`,
  ),
  scheduler: declare(
    "scheduler",
    oneOf("NAME", SCHEDULERS),
    `where polls run: ${SCHEDULERS.join(", ")} (default: embedded)`,
    "controller",
  ),
  parallelism: declare(
    "parallelism",
    integer("N", 1, 100_000),
    "the slots wanted: how many tasks run at once (default: as many as are due if embedded, else one worker's)",
    "controller",
  ),
  slotsPerProcess: declare(
    "slots-per-process",
    integer("N", 1, 10_000),
    `the slots of each worker of the process scheduler (default: ${DEFAULT_SLOTS_PER_PROCESS})`,
    "process-scheduler",
  ),
  queue: declare("queue", queueUrl, "the Redis or PostgreSQL of the queue to the workers (default: --store)"),
  maxBacklog: declare(
    "max-backlog",
    integer("N", 2, 1_000_000),
    "the deltas that a durable trigger keeps before it merges the unsent ones (default: 1000)",
  ),
  maxTriggers: declare("max-triggers", integer("N", 0, 1_000_000), "the most durable triggers (default: 10000)"),
  filesRoots: declare(
    "files-root",
    listOf(path("DIR")),
    "a folder whose files connectors may read; may be repeated (default: the working directory)",
  ),
  memoryLimit: declare("memory-limit", size, "the engine's memory, such as 512MB; larger work spills to disk"),
  threads: declare("threads", integer("N", 1, 1024), "the engine's threads (default: one for each core)"),
  maxJoinKeys: declare(
    "max-join-keys",
    integer("N", 0, 10_000_000),
    "the most keys of a join sent to a source to shrink its scan; 0 sends none (default: 50000)",
  ),
  minRowsForJoinKeys: declare(
    "min-rows-for-join-keys",
    integer("N", 0, Number.MAX_SAFE_INTEGER),
    "a table with fewer rows is read whole, without waiting for join keys (default: 1000)",
  ),
  polling: declare(
    "polling",
    oneOf("WAY", ["fast", "plain"] as const),
    "plain makes every poll read everything, without versions or checksums (default: fast)",
  ),
  pollCopiesLimit: declare(
    "poll-copies-limit",
    sizeIn(0, Number.MAX_SAFE_INTEGER, "a size, such as 512MB or 2GB"),
    "the most that polls keep of databases' tables, to fetch only what changed (default: 1GB)",
  ),
  webhookHosts: {
    ...declare("webhook-host", listOf(hostRule), "a host that clients' webhooks may post to; may be repeated"),
    separator: ",",
  },
  liveMemory: declare(
    "live-memory",
    size,
    "the memory of sources, streams and live queries (default: 40% of the heap)",
  ),
  bufferSize: declare(
    "buffer-size",
    integer("ROWS", 1, 100_000_000),
    "the rows that may wait for the disk or for a live query's reader (default: 100000)",
  ),
  checkpointInterval: declare(
    "checkpoint-interval",
    interval,
    "the seconds between checkpoints of the sources and streams; 0 for none (default: 60)",
  ),
  connectorModules: declare(
    "connector-modules",
    listOf(text("MODULE", "a file or a package")),
    "a file or package that exports connectors; may be repeated",
  ),
  logLevel: declare(
    "log-level",
    oneOf("LEVEL", LOG_LEVELS),
    `what is logged to standard error: ${LOG_LEVELS.join(", ")} (default: info)`,
  ),
  token: declare("token", token, "what a client has to send before any request; safer as TRIGGERWARE_TOKEN"),
  readOnlyToken: declare("read-only-token", token, "a second token, which can query and watch, and change nothing"),
  tlsCert: declare("tls-cert", path("FILE"), "the server's certificate, in PEM; with it, every connection uses TLS"),
  tlsKey: declare("tls-key", path("FILE"), "that certificate's key, in PEM"),
  allowUnauthenticated: declare("allow-unauthenticated", onOrOff, "listen beyond loopback although there is no token"),
  onlyConfiguredConnectors: declare(
    "only-configured-connectors",
    onOrOff,
    "clients may activate only the configured connectors, and give them no settings",
  ),
  maxConnections: declare("max-connections", integer("N", 1, 1_000_000), "the most connections (default: 1000)"),
  maxMessageSize: declare(
    "max-message-size",
    sizeIn(1000, 2 ** 28, "a size from 1kB to 256MiB"),
    "the size of a client's message (default: 16MiB)",
  ),
  maxJsonDepth: declare("max-json-depth", integer("N", 8, 1000), "how deeply a message may nest (default: 200)"),
  maxSqlDepth: declare("max-sql-depth", integer("N", 1, 1000), "how deeply SQL's brackets may nest (default: 1000)"),
  maxFolDepth: declare("max-fol-depth", integer("N", 2, 200), "how deeply a FOL query may nest (default: 64)"),
  maxHandles: declare(
    "max-handles",
    integer("N", 1, 10_000_000),
    "the open handles of each kind on a connection (default: 50000)",
  ),
  maxRequests: declare(
    "max-requests",
    integer("N", 1, 1_000_000),
    "the requests in flight on a connection (default: 16384)",
  ),
  maxQueryTime: declare(
    "max-query-time",
    secondsFrom(0),
    "how long a request or a poll may take; 0 is no limit (default: 3600)",
  ),
  idleResultTimeout: declare(
    "idle-result-timeout",
    secondsFrom(0),
    "when a result set that nobody reads is closed; 0 is never (default: 3600)",
  ),
  minPeriod: declare("min-period", secondsFrom(0.1), "the shortest period of a schedule (default: 0.1)"),
  diskLimit: declare(
    "disk-limit",
    size,
    "the disk for spilled work, and again for rows read from sources (default: 90% of what is free)",
  ),
  maxUnread: declare(
    "max-unread",
    sizeIn(100_000, 2 ** 30, "a size from 100kB to 1GiB"),
    "the output that a client may leave unread before its requests and deltas wait (default: 1MiB)",
  ),
  slowReaderTimeout: declare(
    "slow-reader-timeout",
    secondsFrom(0),
    "when such a client is cut off if it reads nothing; 0 is never (default: 300)",
  ),
} satisfies { readonly [K in keyof SettingOptions]-?: ServerSetting<SettingOptions[K]> };

/** Checked settings, with absolute paths and sizes in bytes. One that was not given is absent. */
export type Settings = {
  readonly [K in keyof typeof SERVER_SETTINGS]?: ReturnType<(typeof SERVER_SETTINGS)[K]["parse"]>;
};

/** Checks the settings that `find` has a value for. It also says what an error should call that value. */
export function readSettings(
  baseDir: string,
  find: (setting: ServerSetting, option: string) => readonly [value: unknown, source: string],
): Settings {
  const entries = Object.entries(SERVER_SETTINGS).flatMap(([option, setting]) => {
    const [value, source] = find(setting, option);
    return value === undefined ? [] : [[option, setting.parse(value, source, baseDir)]];
  });
  return Object.fromEntries(entries);
}

/**
 * The options for a server that a command starts: each flag, else its variable. Only a command reads the environment
 * and looks for `triggerware.toml`; `startServer` does neither.
 *
 * @param flags The text of each flag, or a list of texts, under its setting's `name`.
 */
export function settingsFromCommand(flags: Readonly<Record<string, unknown>>, env: NodeJS.ProcessEnv): Settings {
  const settings = readSettings(process.cwd(), ({ name, variable, list, separator = delimiter }) => {
    if (flags[name] !== undefined) return [flags[name], `--${name}`];
    const value = env[variable] || undefined;
    return [list ? value?.split(separator).filter(Boolean) : value, variable];
  });
  return existsSync(DEFAULT_CONFIG) ? { config: resolve(DEFAULT_CONFIG), ...settings } : settings;
}
