import { createServer, type Socket } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import type { Dependencies } from "../../service/context.js";
import type { Tokens } from "../../service/rights.js";
import { bind, type Endpoint } from "../endpoint.js";
import { Connection, HANDSHAKE_MS } from "./connection.js";

/** A peer that vanishes without a word is noticed by the system's probes, which start after this. */
const KEEP_ALIVE_MS = 30_000;
/** Sockets beyond the limit that may be in a handshake or be told of their refusal. Further ones are just closed. */
const SPARE_SOCKETS = 1000;

export async function listen(endpoint: Endpoint, deps: Dependencies, tokens: Tokens) {
  const { tls, warning } = endpoint;
  const { log, limits } = deps;
  const connections = new Set<Connection>();
  const sockets = new Set<Socket>();
  let accepted = 0;
  let counted = 0;
  const accept = (socket: Socket) => {
    const connection = new Connection(socket, { ...deps, log: log.child({ connection: ++accepted }) }, tokens);
    connections.add(connection);
    void connection.closed.then(() => connections.delete(connection));
    if (counted < limits.connections) {
      counted++;
      socket.once("close", () => counted--);
    } else {
      const problem = `the server takes at most ${limits.connections} connections (max-connections)`;
      connection.hangUp(new RpcError(ErrorCode.limit, problem));
    }
  };
  const options = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
  const server = tls
    ? createTlsServer({ ...options, ...tls, handshakeTimeout: HANDSHAKE_MS }, accept)
    : createServer(options, accept);
  server.maxConnections = limits.connections + SPARE_SOCKETS;
  server.on("connection", (socket: Socket) => sockets.add(socket.once("close", () => sockets.delete(socket))));
  server.on("tlsClientError", (error: Error, socket: Socket) => {
    log.debug(`a TLS handshake failed: ${messageOf(error)}`);
    socket.destroy();
  });
  const bound = await bind(server, endpoint);
  server.on("error", (error) => log.error(`cannot accept a connection: ${messageOf(error)}`));

  log.info(bound, "listening");
  if (warning) log.warn(warning);
  return {
    ...bound,
    connections: () => counted,
    async close(): Promise<void> {
      log.info("shutting down");
      server.close();
      const reason = new RpcError(ErrorCode.cancelled, "the server is shutting down");
      for (const connection of connections) connection.hangUp(reason);
      await Promise.all([...connections].map((connection) => connection.closed));
      for (const socket of sockets) socket.destroy();
    },
  };
}
