import { mkdtemp, realpath, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Query, TriggerwareClient } from "../../src/client/index.js";
import { launch, type ServerOptions } from "../../src/server/launch.js";
import type { Clock } from "../../src/util/clock.js";

export type TestServer = Awaited<ReturnType<typeof startTestServer>>;

/** A real server on a free loopback port, whose files root is a fresh folder. Closing it closes its clients too. */
export async function startTestServer({ clock, ...options }: ServerOptions & { clock?: Clock } = {}) {
  const dir = await realpath(await mkdtemp(join(tmpdir(), "triggerware-test-")));
  const removeDir = () => rm(dir, { recursive: true, force: true });
  const server = await launch({ port: 0, filesRoots: [dir], ...options }, { defaultLogLevel: "error", clock }).catch(
    async (error) => {
      await removeDir();
      throw error;
    },
  );
  const clients: TriggerwareClient[] = [];
  const connect = async () => {
    const client = await TriggerwareClient.connectTcp(server.host, server.port);
    clients.push(client);
    return client;
  };
  const close = async () => {
    await Promise.all(clients.map((client) => client.close()));
    await server.close();
    await removeDir();
  };
  const client = await connect();
  const rows = async (query: Query) => (await client.executeQuery(query)).toArray();
  const { host, port, httpPort } = server;
  return { host, port, httpPort, dir, client, connect, rows, close, [Symbol.asyncDispose]: close };
}
