import { once } from "node:events";
import { renameSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, onTestFinished, vi } from "vitest";
import { PolledQuery, TriggerwareClient } from "../../src/client/index.js";
import { startTestServer } from "../support/server.js";

export const ENDLESS = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r) SELECT count(*) FROM r";

/** One server for all the tests of a file. Its members are there once they run. */
export function sharedServer(options?) {
  const server = {};
  beforeAll(async () => {
    Object.setPrototypeOf(server, await startTestServer(options));
  });
  afterAll(() => server.close());
  return server;
}

export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 10 });

export const numbers = (count) => Array.from({ length: count }, (_, n) => [n]);

/** Replaces a file in one step, so that no poll sees half of it. */
export function replaceFile(path, text) {
  writeFileSync(`${path}.tmp`, text);
  renameSync(`${path}.tmp`, path);
}

let tables = 0;

/** A CSV file with the one column `n`, as a table of its own. */
export async function numberTable(server, values) {
  const name = `numbers${++tables}`;
  const path = join(server.dir, `${name}.csv`);
  const set = (next) => replaceFile(path, `n\n${next.map((value) => `${value}\n`).join("")}`);
  set(values);
  await server.client.activateConnector(name, { type: "files", path });
  return { name, path, set, query: `SELECT n FROM ${name}` };
}

export function gate() {
  let open = () => {};
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { opened, open };
}

/** Keeps what its handlers get, and then runs `act`. */
export class Recorder extends PolledQuery {
  deltas = [];
  errors = [];
  act = (_added, _deleted) => {};

  handleNotification(added, deleted) {
    this.deltas.push({ added, deleted });
    return this.act(added, deleted);
  }

  handleError(error) {
    this.errors.push(error);
  }

  /** Polls, and waits until that has reached a handler. */
  async poll() {
    const heard = () => this.deltas.length + this.errors.length;
    const before = heard();
    await this.pollNow();
    await vi.waitUntil(() => heard() > before, { timeout: 30_000, interval: 10 });
  }
}

/** A client whose connection to the real server passes a relay that can read, delay, add to and cut it. */
export async function tappedClient(server) {
  const relay = createServer().listen(0, "127.0.0.1");
  await once(relay, "listening");
  const connecting = TriggerwareClient.connectTcp("127.0.0.1", relay.address().port);
  const [near] = await once(relay, "connection");
  relay.close();
  const far = connect(server.port, server.host);
  const text = { sent: "", received: "" };
  for (const [from, to, log] of [
    [near, far, "sent"],
    [far, near, "received"],
  ]) {
    from.setEncoding("utf8").setNoDelay();
    from.on("data", (chunk) => {
      text[log] += chunk;
      to.write(chunk);
    });
    from.on("error", () => {}).on("close", () => to.destroy());
  }
  const messages = (log) =>
    text[log]
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const client = await connecting;
  return {
    client,
    sent: (method) => messages("sent").filter((message) => message.method === method),
    received: () => messages("received"),
    hold: () => near.cork(),
    /** What was held reaches the client in one write. */
    release: () => near.uncork(),
    inject: (method, params) => near.write(`${JSON.stringify({ jsonrpc: "2.0", method, params })}\n`),
    cut: () => near.end(),
    [Symbol.asyncDispose]: () => client.close(),
  };
}

/** A lasting address for the server at `target.port`, whose connections can be cut, also in the middle of a reply. */
export async function flakyRelay(target) {
  const sockets = new Set();
  let bytesLeft = Infinity;
  const listener = createServer({ noDelay: true }, (near) => {
    if (relay.down) return void near.destroy();
    const far = connect({ port: target.port, host: "127.0.0.1", noDelay: true });
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
    near.on("close", () => far.destroy()).pipe(far);
    far.on("close", () => near.end());
    far.on("data", (chunk) => {
      near.write(chunk.subarray(0, bytesLeft));
      bytesLeft -= chunk.length;
      if (bytesLeft > 0) return;
      bytesLeft = Infinity;
      relay.cutsMidway++;
      far.destroy();
    });
  }).listen(0, "127.0.0.1");
  await once(listener, "listening");
  const relay = {
    down: false,
    cutsMidway: 0,
    cut() {
      for (const socket of sockets) socket.destroy();
      sockets.clear();
    },
    /** Cuts the connection once the server has sent this many further bytes. */
    cutAfter(bytes) {
      bytesLeft = bytes;
    },
    /** Keeps the client away while `work` runs. */
    async outage(client, work = () => {}) {
      relay.down = true;
      relay.cut();
      await vi.waitUntil(() => !client.isConnected, { timeout: 30_000, interval: 1 });
      await work();
      relay.down = false;
      await vi.waitUntil(() => client.isConnected, { timeout: 30_000, interval: 5 });
    },
    async connect(options = { reconnect: true }, Client = TriggerwareClient) {
      const client = await Client.connectTcp("127.0.0.1", listener.address().port, options);
      onTestFinished(() => client.close());
      return client;
    },
  };
  onTestFinished(() => {
    relay.cut();
    listener.close();
  });
  return relay;
}
