import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { badArgument } from "../errors.js";

const KEEP_ALIVE_MS = 30_000;

/** How the server's certificate is verified. That cannot be turned off. */
export interface TlsOptions {
  /** The certificates to trust, in PEM, in place of Node's authorities. A self-signed one is its own authority. */
  readonly ca?: string | Uint8Array | undefined;
  /** The name that the certificate has to bear, if that is not the host. */
  readonly servername?: string | undefined;
}

export interface AccessOptions {
  /** The server's token, or its read-only token. */
  readonly token?: string | undefined;
  /** Use TLS. With `true`, the certificate has to come from an authority that Node trusts. */
  readonly tls?: boolean | TlsOptions | undefined;
}

export function checkAccess({ token, tls = false }: AccessOptions): void {
  if (token !== undefined && typeof token !== "string") throw badArgument("the token must be a string");
  if (typeof tls === "boolean") return;
  if (typeof tls !== "object" || !tls || Object.keys(tls).some((key) => key !== "ca" && key !== "servername")) {
    throw badArgument("tls is true, false or { ca, servername }");
  }
  if (tls.ca !== undefined && !pemOf(tls.ca).includes("CERTIFICATE-----")) {
    throw badArgument("the authority to trust must be a certificate in PEM: the text of its file, not its path");
  }
}

const pemOf = (ca: unknown) => (ca instanceof Uint8Array ? Buffer.from(ca).toString() : String(ca));

/** With TLS, what is written to the socket stays here until the server's certificate has been verified. */
export function openSocket(host: string, port: number, { tls }: AccessOptions): Socket {
  if (!tls) return connect({ host, port, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS });
  const { ca, servername = isIP(host) ? undefined : host }: TlsOptions = tls === true ? {} : tls;
  const socket = connectTls({ host, port, servername, ca: ca && pemOf(ca), rejectUnauthorized: true });
  socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS).cork();
  return socket.once("secureConnect", () => socket.uncork());
}

/** What it may mean when the server ends a connection before it has answered `hello`. */
export function mismatchHint({ tls }: AccessOptions, cause: unknown): string {
  const code = (cause as NodeJS.ErrnoException | undefined)?.code;
  if (tls) return code?.startsWith("ERR_SSL_") ? " (does the server use TLS?)" : "";
  return cause === undefined || code === "ECONNRESET" ? " (does the server need TLS?)" : "";
}
