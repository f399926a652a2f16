import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { type AddressInfo, BlockList, type Server } from "node:net";
import { createSecureContext } from "node:tls";
import { messageOf } from "../protocol/errors.js";
import { checkTokens } from "../service/rights.js";
import { DEFAULT_HOST, DEFAULT_PORT, type Settings } from "./config/settings.js";

/** Where and how a server listens. */
export interface Endpoint {
  /** As the operator wrote it. */
  readonly host: string;
  /** What `host` resolved to. The server binds this, so the address that was judged is the one that is used. */
  readonly address: string;
  readonly port: number;
  readonly tls: Readonly<{ cert: Buffer; key: Buffer }> | undefined;
  readonly warning: string | undefined;
}

const LISTEN_PROBLEMS: Readonly<Record<string, string>> = {
  EADDRINUSE: "the port is in use; stop the other server, or choose another port",
  EACCES: "permission denied; ports below 1024 need privileges",
  EADDRNOTAVAIL: "this machine has no such address",
};

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("::1", "ipv6");

/** Checks the settings of access. It opens no port. */
export async function endpointOf(settings: Settings): Promise<Endpoint> {
  const { host = DEFAULT_HOST, port = DEFAULT_PORT } = settings;
  checkTokens(settings);
  return resolveEndpoint(host, port, settings, () => exposure(host, settings));
}

/** The same for the port of `/metrics`, if there is one. */
export async function httpEndpointOf(settings: Settings): Promise<Endpoint | undefined> {
  const { httpPort: port, httpHost, token } = settings;
  if (port === undefined && httpHost !== undefined) throw new Error("http-host needs http-port");
  if (port === undefined) return undefined;
  const host = httpHost ?? settings.host ?? DEFAULT_HOST;
  const danger = `with no token, anyone who can reach ${host} can read the metrics, which name connectors and streams`;
  return resolveEndpoint(host, port, settings, () => (token === undefined ? danger : undefined));
}

/** Makes `server` listen, and gives the address that it got. */
export async function bind(server: Server, { host, address, port }: Endpoint): Promise<{ host: string; port: number }> {
  await once(server.listen(port, address), "listening").catch((error) => refuse(host, port, error));
  const bound = server.address() as AddressInfo;
  return { host: bound.address, port: bound.port };
}

/** `warning` is called only for an address beyond loopback. */
async function resolveEndpoint(host: string, port: number, settings: Settings, warning: () => string | undefined) {
  const tls = await readTls(settings);
  const { address, family } = await lookup(host).catch((error) => refuse(host, port, error));
  const isLocal = LOOPBACK.check(address, family === 6 ? "ipv6" : "ipv4");
  return { host, address, port, tls, warning: isLocal ? undefined : warning() };
}

function refuse(host: string, port: number, error: NodeJS.ErrnoException): never {
  const problem = LISTEN_PROBLEMS[error.code ?? ""] ?? messageOf(error);
  throw Object.assign(new Error(`cannot listen on ${host}:${port}: ${problem}`), { code: error.code });
}

function exposure(host: string, { token, allowUnauthenticated, tlsCert }: Settings): string | undefined {
  if (token !== undefined) return tlsCert ? undefined : "without TLS, tokens and rows cross the network unencrypted";
  const danger = `anyone who can reach ${host} can query every connector and activate more`;
  if (allowUnauthenticated) return `the server has no token: ${danger}`;
  throw new Error(
    `with no token, ${danger}. Give --token, or --allow-unauthenticated for clients that cannot send one`,
  );
}

async function readTls({ tlsCert, tlsKey }: Settings): Promise<Endpoint["tls"]> {
  if (!tlsCert && !tlsKey) return undefined;
  if (!tlsCert || !tlsKey) throw new Error("TLS needs both tls-cert and tls-key");
  try {
    const tls = { cert: await readFile(tlsCert), key: await readFile(tlsKey) };
    if (tls.cert.length === 0 || tls.key.length === 0) throw new Error("a file is empty");
    createSecureContext(tls);
    return tls;
  } catch (error) {
    const wanted = "a certificate and its unencrypted key, in PEM";
    throw new Error(`tls-cert ${tlsCert} and tls-key ${tlsKey} must be ${wanted}: ${messageOf(error)}`);
  }
}
