import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { userInfo } from "node:os";
import { type Parameters, readUrl, type UrlContext, type UrlSyntax } from "./parameters.js";
import { type AuthPolicy, parseAuthPolicy } from "./postgres-auth.js";
import { applyEnvironment, passwordFromFile } from "./postgres-environment.js";
import { parseTls, type Tls } from "./tls.js";
import { AddressError, type Host, isSocket, parsePort, showHost } from "./url.js";

export interface PostgresHost extends Host {
  /** The IP address to dial, in place of looking `host` up. */
  readonly hostaddr?: string | undefined;
}

const SESSION_KINDS = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"] as const;
export type SessionKind = (typeof SESSION_KINDS)[number];

export interface PostgresAddress {
  readonly hosts: readonly PostgresHost[];
  /** The URL names no host, so `hosts` are ways to this machine's server, and any failure leads to the next. */
  readonly isDefaultHost: boolean;
  readonly shufflesHosts: boolean;
  readonly sessionKind: SessionKind;
  readonly user: string;
  readonly database: string;
  /** Called if the host asks for a password. Rejects if there is none. */
  password(host: Host): Promise<string>;
  readonly auth: AuthPolicy;
  readonly tls: Tls;
  readonly sslNegotiation: "postgres" | "direct";
  /** The connection timeout for each host. Zero is no limit. */
  readonly timeoutMs: number;
  /** Undefined for no TCP keep-alives. */
  readonly keepAliveMs: number | undefined;
  readonly applicationName: string;
  /** Command-line options for the session, such as `-c search_path=sales`. */
  readonly options: string;
}

export interface PostgresDefaults {
  readonly applicationName: string;
  readonly timeoutMs: number;
  readonly password?: string | undefined;
}

/** Settings of the session that `pg` takes as parameters. */
const SESSION_SETTINGS = ["statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout"];
const SOCKET_FOLDERS = ["/var/run/postgresql", "/tmp"];
const USE_PASSWORD = "sign in with a password or a client certificate";

const SYNTAX: UrlSyntax = {
  product: "PostgreSQL",
  schemes: ["postgres", "postgresql"],
  parameters: [
    ...["hostaddr", "target_session_attrs", "load_balance_hosts", "keepalives", "keepalives_idle", "passfile"],
    ...["channel_binding", "require_auth", "sslnegotiation", "sslcertmode", "requiressl", "gssencmode"],
    ...["options", "application_name", "fallback_application_name", "replication", "min_protocol_version"],
    ...SESSION_SETTINGS,
    // These change nothing here.
    ...["client_encoding", "keepalives_interval", "keepalives_count", "tcp_user_timeout", "max_protocol_version"],
    ...["sslcompression", "krbsrvname", "gsslib", "gssdelegation", "pgbouncer", "uselibpqcompat"],
  ],
  unsupported: {
    service: "put the service's settings in the URL",
    requirepeer: "restrict who can write to the socket's folder",
    sslcrldir: "put the lists in one file, and name it in sslcrl",
    sslkeylogfile: "start Node with --tls-keylog",
    scram_client_key: USE_PASSWORD,
    scram_server_key: USE_PASSWORD,
    oauth_issuer: USE_PASSWORD,
    oauth_client_id: USE_PASSWORD,
    oauth_client_secret: USE_PASSWORD,
    oauth_scope: USE_PASSWORD,
  },
  // To libpq a "+" is itself. `URLSearchParams` writes `options=-c+a%3D1`, which can only mean spaces.
  plusIsSpace: (name, value) => name === "options" && /^-c\+|\+-[-c]/.test(value) && !/ |%20/.test(value),
};

/** Gives a URL the meaning that it has to libpq. docs/reference/connectors/database-urls.md lists the exceptions. */
export async function parsePostgresUrl(
  url: string,
  context: UrlContext,
  defaults: PostgresDefaults,
): Promise<PostgresAddress> {
  const parameters = readUrl(url, SYNTAX, context);
  if (parameters.flag("requiressl", false) && !parameters.has("sslmode")) parameters.set("sslmode", "require");
  if (!parameters.has("password")) parameters.set("password", defaults.password ?? "");
  if (context.env) applyEnvironment(parameters, context.env);
  refuseUnsupportedValues(parameters);
  if (parameters.get("sslcertmode") === "disable") parameters.delete("sslcert");

  const sslNegotiation = parameters.choice("sslnegotiation", ["postgres", "direct"]);
  const tls = await parseTls(parameters, sslNegotiation === "direct" ? "verify-full" : "prefer", context);
  if (sslNegotiation === "direct" && tls.use !== "require")
    throw new AddressError("sslnegotiation=direct needs sslmode=require, verify-ca or verify-full");

  const isDefaultHost = !parameters.has("host") && !parameters.has("hostaddr");
  const hosts = hostsOf(parameters);
  const isVerified = tls.use === "require" && tls.verify !== "nothing";
  if (isVerified && hosts.some(({ host, hostaddr }) => isSocket(host) && !hostaddr))
    throw new AddressError("a Unix socket has no TLS, so no certificate can be verified; use sslmode=disable for it");
  const sockets = isDefaultHost && !isVerified ? defaultSockets(hosts) : [];

  const user = parameters.get("user") ?? (context.env?.USER || userInfo().username);
  const database = parameters.get("dbname") ?? user;
  return {
    hosts: [...hosts, ...sockets],
    isDefaultHost,
    shufflesHosts: parameters.choice("load_balance_hosts", ["disable", "random"]) === "random",
    sessionKind: parameters.choice("target_session_attrs", SESSION_KINDS),
    user,
    database,
    password: async ({ host, port }) => {
      const name = SOCKET_FOLDERS.includes(host) ? "localhost" : host;
      return parameters.get("password") ?? passwordFromFile(parameters, [name, String(port), database, user], context);
    },
    auth: parseAuthPolicy(parameters),
    tls,
    sslNegotiation,
    timeoutMs: parameters.duration("connect_timeout") ?? defaults.timeoutMs,
    keepAliveMs: parameters.flag("keepalives", true) ? (parameters.duration("keepalives_idle") ?? 10_000) : undefined,
    applicationName:
      parameters.get("application_name") ?? parameters.get("fallback_application_name") ?? defaults.applicationName,
    options: optionsOf(parameters),
  };
}

/** The hosts, for a message. */
export const showHosts = ({ hosts }: PostgresAddress) => hosts.map(showHost).join(", ");

function refuseUnsupportedValues(parameters: Parameters): void {
  const supported = {
    gssencmode: ["prefer", "disable"],
    sslcertmode: ["allow", "disable"],
    replication: ["false", "off", "no", "0"],
    min_protocol_version: ["3.0"],
  };
  for (const [name, values] of Object.entries(supported)) {
    const value = parameters.get(name);
    if (value && !values.includes(value)) throw new AddressError(`${name} is supported only as ${values.join(" or ")}`);
  }
  // It can also come from the environment.
  for (const name of ["requirepeer", "sslcrldir"]) {
    if (parameters.has(name)) throw new AddressError(`${name} is not supported: ${SYNTAX.unsupported?.[name]}`);
  }
}

function hostsOf(parameters: Parameters): PostgresHost[] {
  const list = (name: string) => parameters.get(name)?.split(",") ?? [];
  const [names, addresses, ports] = [list("host"), list("hostaddr"), list("port")];
  const length = addresses.length || names.length || 1;
  if (names.length > 0 && names.length !== length) throw new AddressError("hostaddr needs one address for each host");
  if (ports.length > 1 && ports.length !== length) throw new AddressError("give one port, or one for each host");
  return Array.from({ length }, (_, at) => {
    const hostaddr = addresses[at] || undefined;
    if (hostaddr && !isIP(hostaddr)) throw new AddressError("hostaddr must be an IP address");
    const host = names[at]?.replace(/^\[(.*)\]$/, "$1") || hostaddr || "localhost";
    return { host, hostaddr, port: parsePort(ports[at] ?? ports[0], 5432) };
  });
}

/** Where libpq would look for the server, which depends on how it was built. */
function defaultSockets(hosts: readonly Host[]): Host[] {
  return hosts.flatMap(({ port }) => {
    const host = SOCKET_FOLDERS.find((folder) => existsSync(`${folder}/.s.PGSQL.${port}`));
    return host ? [{ host, port }] : [];
  });
}

function optionsOf(parameters: Parameters): string {
  const settings = SESSION_SETTINGS.flatMap((name) => {
    const value = parameters.get(name)?.replace(/[\s\\]/g, "\\$&");
    return value ? [`-c ${name}=${value}`] : [];
  });
  return [parameters.get("options") ?? "", ...settings].join(" ").trim();
}
