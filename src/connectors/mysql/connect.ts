import { lookup } from "node:dns/promises";
import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import mysql from "mysql2";
import type { MysqlAddress } from "../../address/mysql.js";
import { explainFailure, type TlsOptions, tlsOptions } from "../../address/tls.js";
import { isSocket } from "../../address/url.js";

/** An authenticated client. */
export type MysqlClient = mysql.Connection & { stream: Socket };

/** Undeclared members of `mysql2`, whose version is therefore pinned. Its public TLS options fall short: see below. */
type Client = MysqlClient & { serverCapabilityFlags: number; startTLS(done: (error?: Error) => void): void };

const CLIENT_SSL = 0x800;
const NEEDS_PUBLIC_KEY =
  "the server wants the password encrypted, and the connection has no TLS; use TLS, or give the server's RSA key " +
  "in server-public-key-path, or accept any key with get-server-public-key=true";

export async function connectMysql(address: MysqlAddress, timeoutMs: number): Promise<MysqlClient> {
  const { host, port, user, password, database, tls } = address;
  const name = isSocket(host) ? "localhost" : host;
  const ssl = tls.use === "disable" ? undefined : await tlsOptions(tls, name);
  // `mysql2` sends any name that it dials to the server.
  const dialled = ssl && !tls.sendsName ? (await lookup(name)).address : name;
  const client = mysql.createConnection({
    ...(isSocket(host) ? { socketPath: host } : { host: dialled, port }),
    user,
    password,
    database,
    ssl,
    serverPublicKey: address.serverPublicKey,
    allowPublicKeyRetrieval: address.asksForPublicKey,
    charset: "utf8mb4",
    flags: ["-LOCAL_FILES"],
    connectTimeout: timeoutMs,
    enableKeepAlive: true,
    keepAliveInitialDelay: 10_000,
  } as mysql.ConnectionOptions) as Client;
  if (ssl) checkHostBeforeSignIn(client, ssl, name);
  if (tls.use === "prefer") useTlsIfOffered(client);

  try {
    await new Promise<void>((resolve, reject) => {
      client.on("error", () => {}).connect((error) => (error ? reject(error) : resolve()));
    });
    return client;
  } catch (error) {
    client.destroy();
    client.stream.destroy();
    const { code } = error as mysql.QueryError;
    if (code === "ETIMEDOUT") throw new Error(`no answer within ${timeoutMs} ms`);
    throw new Error(code === "PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED" ? NEEDS_PUBLIC_KEY : explainFailure(error));
  }
}

/** Given an IP address, the driver's own `verifyIdentity` checks the certificate against "localhost". */
function checkHostBeforeSignIn(client: Client, { checkServerIdentity }: TlsOptions, host: string): void {
  const startTls = client.startTLS.bind(client);
  client.startTLS = (done) =>
    startTls((error) => done(error ?? checkServerIdentity(host, (client.stream as TLSSocket).getPeerCertificate())));
}

/** The driver would disconnect from a server with no TLS, which counts that towards blocking the host. */
function useTlsIfOffered(client: Client): void {
  const { ssl } = client.config;
  Object.defineProperty(client.config, "ssl", { get: () => (client.serverCapabilityFlags & CLIENT_SSL ? ssl : false) });
}
