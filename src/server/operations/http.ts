import { once } from "node:events";
import { createServer, type IncomingMessage, type RequestListener } from "node:http";
import { createServer as createTlsServer } from "node:https";
import type { Registry } from "prom-client";
import { messageOf } from "../../protocol/errors.js";
import { errorForClient, type Log } from "../../service/log.js";
import { authenticate, type Tokens } from "../../service/rights.js";
import { bind, type Endpoint } from "../endpoint.js";

const MAX_CONNECTIONS = 256;
/** How long a caller gets for its handshake, and again for its request. */
const REQUEST_TIMEOUT_MS = 10_000;

/** The readiness and metrics of a server or a worker. */
export interface Health {
  /** One word for each reason. Anyone may read them. */
  notReady(): Promise<readonly string[]> | readonly string[];
  metrics(): Promise<Registry> | Registry;
}

export interface HttpListener {
  readonly host: string;
  readonly port: number;
  close(): Promise<void>;
}

type HttpResponse = Readonly<{ status: number; body: string; headers?: Readonly<Record<string, string>> }>;

/** Serves `/healthz`, `/readyz` and `/metrics`. Only the last needs one of `tokens`. */
export async function serveHttp(endpoint: Endpoint, tokens: Tokens, health: Health, log: Log): Promise<HttpListener> {
  const respond: RequestListener = async (request, response) => {
    const { status, body, headers } = await answer(request, tokens, health).catch((error: unknown): HttpResponse => {
      errorForClient(error, log);
      return { status: 500, body: "internal error\n" };
    });
    const plain = { "content-type": "text/plain; charset=utf-8", "cache-control": "no-store" };
    response.writeHead(status, { ...plain, "content-length": Buffer.byteLength(body), ...headers }).end(body);
  };
  const options = { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: REQUEST_TIMEOUT_MS / 2 };
  const server = endpoint.tls
    ? createTlsServer({ ...options, ...endpoint.tls, handshakeTimeout: REQUEST_TIMEOUT_MS }, respond)
    : createServer(options, respond);
  server.maxConnections = MAX_CONNECTIONS;
  // This also disconnects a caller that does not read its response.
  server.timeout = 3 * REQUEST_TIMEOUT_MS;
  // `closeAllConnections` leaves those that are in their TLS handshake.
  const sockets = new Set<{ destroy(): void }>();
  server.on("connection", (socket) => sockets.add(socket.once("close", () => sockets.delete(socket))));
  const bound = await bind(server, endpoint);
  server.on("error", (error) => log.error(`cannot accept an HTTP connection: ${messageOf(error)}`));
  log.info(bound, "serving /healthz, /readyz and /metrics");
  if (endpoint.warning) log.warn(endpoint.warning);
  return {
    ...bound,
    async close() {
      const closed = once(server.close(), "close");
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}

async function answer(request: IncomingMessage, tokens: Tokens, health: Health): Promise<HttpResponse> {
  const { method, url = "", headers } = request;
  const [path = "", query] = url.split("?", 2);
  if (!["/healthz", "/readyz", "/metrics"].includes(path)) {
    return { status: 404, body: "this port has /healthz, /readyz and /metrics\n" };
  }
  if (method !== "GET" && method !== "HEAD") return { status: 405, body: "use GET\n", headers: { allow: "GET, HEAD" } };
  if (path === "/healthz") return { status: 200, body: "ok\n" };
  if (path === "/readyz") {
    const excluded = new URLSearchParams(query).getAll("exclude");
    const reasons = (await health.notReady()).filter((reason) => !excluded.includes(reason));
    return reasons.length === 0
      ? { status: 200, body: "ok\n" }
      : { status: 503, body: `not ready: ${reasons.join(", ")}\n` };
  }
  // Node reads a header's bytes as Latin-1.
  const credentials = Buffer.from(headers.authorization ?? "", "latin1").toString();
  if (!authenticate(/^bearer +(.+)$/is.exec(credentials)?.[1], tokens)) {
    const body = "send the server's token or its read-only token, as Authorization: Bearer TOKEN\n";
    return { status: 401, body, headers: { "www-authenticate": "Bearer" } };
  }
  const registry = await health.metrics();
  return { status: 200, body: await registry.metrics(), headers: { "content-type": registry.contentType } };
}
