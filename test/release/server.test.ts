import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import * as today from "../../src/client/index.js";
import { eventually, flakyRelay, replaceFile } from "../sdk/support.js";
import { describeEachStore, folder } from "../store/support.js";
import { startReceiver } from "../support/receiver.js";
import { startTestServer } from "../support/server.js";
import { describeRelease, record } from "./support.js";

/** The settings of a REST connector, whose service answers only to its token. */
async function guardedService() {
  const token = randomBytes(12).toString("hex");
  const service = createServer(({ headers }, reply) => {
    const status = headers.authorization === `Bearer ${token}` ? 200 : 401;
    reply.writeHead(status, { "content-type": "application/json" }).end('[{"id": 7}]');
  }).listen(0, "127.0.0.1");
  await once(service, "listening");
  onTestFinished(() => void service.close());
  const tables = { tickets: { path: "/tickets", columns: { id: "integer" } } };
  return {
    type: "rest",
    baseUrl: `http://127.0.0.1:${service.address().port}`,
    auth: { type: "bearer", token },
    tables,
  };
}

const pick = (items, ...keys) => items.map((item) => Object.fromEntries(keys.map((key) => [key, item[key]])));

/** What a restart must leave as it was. */
async function stateOf(client) {
  const [triggers, sinks] = [await client.listTriggers(), await client.listSinks()];
  return {
    connectors: (await client.listActiveConnectors()).sort(),
    triggers: pick(triggers, "name", "id", "query", "schedule", "key", "webhook", "paused", "backlog", "acknowledged"),
    sources: await client.listSources(),
    streams: await client.listStreams(),
    sinks: pick(sinks, "name", "from", "type", "target", "sql", "delivered", "pending"),
  };
}

describeRelease("the release's server", (release) => {
  describeEachStore((makeStore) => {
    test("leaves data that today's server opens whole, and goes on from", async () => {
      const { dataDir, store } = (await makeStore()).options;
      const [files, storeKey] = [folder(), randomBytes(32).toString("base64")];
      const [hook, sink] = [await startReceiver(), await startReceiver()];
      const setStock = (...rows) => replaceFile(join(files, "stock.csv"), `sku,units\n${rows.join("\n")}\n`);
      const flags = ["--data-dir", dataDir, "--files-root", files, "--store-key", storeKey];
      flags.push("--webhook-host", hook.host, "--webhook-host", sink.host, ...(store ? ["--store", store] : []));
      const old = await release.serve([...flags, "--failover-timeout", "1"]);
      await using client = await release.sdk.TriggerwareClient.connectTcp("127.0.0.1", old.port);
      const shows = (of, expected) => eventually(async () => expect(await stateOf(of)).toMatchObject(expected));
      const progress = (...pairs) => pairs.map(([acknowledged, backlog]) => ({ acknowledged, backlog }));

      setStock("bolt,40", "nut,3");
      await client.activateConnector("stock", { type: "files", path: join(files, "stock.csv") });
      await client.activateConnector("desk", await guardedService());
      const query = "SELECT sku, units FROM stock WHERE units < :most";
      const trigger = { query, parameters: { most: 10 }, schedule: 0.1, controls: { reportInitial: "with delta" } };
      const reader = await record(release.sdk, client, { ...trigger, name: "backlog", key: "sku" });
      await client.createTrigger({ ...trigger, name: "hook", webhook: { url: hook.url, secret: hook.secret } });
      await client.createTrigger({ ...trigger, name: "paused", schedule: [3600, { hours: 9, minutes: 0 }] });
      await shows(client, { triggers: progress([1, 0], [1, 0], [0, 1]) });
      await reader.close();
      await client.pauseTrigger("paused");
      hook.answer = () => 503;
      setStock("bolt,4", "nut,3");
      await shows(client, { triggers: progress([1, 1], [1, 1], [0, 1]) });

      const read = (on, id, time) => on.insert("readings", { id, level: "1.25", ts: `2027-01-01T00:${time}Z` });
      for (const sql of [
        "CREATE SOURCE readings (id INTEGER PRIMARY KEY, level DECIMAL(9,2), ts TIMESTAMP, WATERMARK FOR ts AS ts)",
        "CREATE STREAM total AS SELECT sum(level) AS level FROM readings",
        `CREATE STREAM minutes AS SELECT minute(window_start) AS m, count(*) AS n
           FROM TUMBLE(readings, ts, INTERVAL '1 minute') GROUP BY window_start EMIT ON WINDOW CLOSE`,
        `CREATE SINK archive FROM minutes WITH (path = '${join(files, "minutes.jsonl")}')`,
        `CREATE SINK posted FROM total WITH (url = '${sink.url}', secret = '${sink.secret}', initial = FALSE)`,
      ]) {
        await client.execute(sql);
      }
      await read(client, 1, "00:10");
      await shows(client, { sinks: [{ delivered: 0 }, { delivered: 1 }] });
      sink.answer = () => 503;
      await read(client, 2, "01:10");
      await shows(client, { sinks: [{ delivered: 1 }, { pending: 1 }] });
      // Part of the state is then in a checkpoint, and part in the log. The third row is too late for its window.
      await client.checkpoint();
      await read(client, 3, "00:20");
      await shows(client, { sinks: [{ delivered: 1 }, { delivered: 1, pending: 2 }] });
      const before = await stateOf(client);
      await old.stop("SIGKILL");

      const webhookHosts = [hook.host, sink.host];
      const options = { dataDir, store, storeKey, filesRoots: [files], webhookHosts, failoverTimeout: 1 };
      await using server = await startTestServer(options);
      await shows(server.client, before);
      expect(await server.rows("SELECT id FROM desk.tickets")).toEqual([[7]]);
      expect(await server.rows("SELECT * FROM total, minutes")).toEqual([["3.75", 0, 1]]);

      hook.answer = sink.answer = () => 204;
      setStock("bolt,4");
      await server.client.resumeTrigger("paused");
      const [backlog, paused] = await Promise.all(
        ["backlog", "paused"].map((name) => record(today, server.client, { name })),
      );
      await read(server.client, 4, "02:10");
      await shows(server.client, {
        triggers: progress([3, 0], [3, 0], [2, 0]),
        sinks: [2, 4].map((delivered) => ({ delivered, pending: 0 })),
      });
      const [bolt, nut] = [[["bolt", 4]], [["nut", 3]]];
      expect(backlog.deltas).toEqual([
        { seq: 2, added: bolt, deleted: [] },
        { seq: 3, added: [], deleted: nut },
      ]);
      expect(paused.deltas).toEqual([
        { seq: 1, added: nut, deleted: [] },
        { seq: 2, added: bolt, deleted: nut },
      ]);
      expect(await hook.received(3)).toMatchObject([
        { seq: 1 },
        { seq: 2, added: [{ sku: "bolt", units: 4 }], deleted: [] },
        { seq: 3, added: [], deleted: [{ sku: "nut", units: 3 }] },
      ]);
      const levels = ["1.25", "2.50", "3.75", "5.00"].map((level, at) => ({ seq: at + 1, added: [{ level }] }));
      expect(await sink.received(4)).toMatchObject(levels);
      const archived = readFileSync(join(files, "minutes.jsonl"), "utf8").trim().split("\n");
      expect(archived.map((line) => JSON.parse(line))).toMatchObject(
        [0, 1].map((m) => ({ seq: m + 1, added: [{ m, n: 1 }], deleted: [] })),
      );
    });
  });

  test("lets today's SDK resume a live query, also across the upgrade", async () => {
    const dataDir = folder();
    const old = await release.serve(["--data-dir", dataDir]);
    const target = { port: old.port };
    const relay = await flakyRelay(target);
    const client = await relay.connect();
    await using writer = await today.TriggerwareClient.connectTcp("127.0.0.1", old.port);
    await writer.createTable("t", { id: "INTEGER", ts: "TIMESTAMP" }, { watermark: "ts" });
    const add = (on, id) => on.insert("t", { id, ts: new Date(id) });
    await add(writer, 1);
    const live = await client.subscribe("SELECT sum(id), max(ts) FROM t", { initial: false });
    const windows = await client.subscribe("SELECT count(*) FROM TUMBLE(t, ts, INTERVAL '1 day') GROUP BY window_end", {
      initial: false,
    });
    const sums = async () => {
      const { deleted, added } = await live.next();
      return [...deleted, ...added].map(([sum]) => sum);
    };

    await relay.outage(client, () => add(writer, 2));
    expect(await sums()).toEqual([1, 3]);
    await expect(windows.next()).rejects.toThrow("windows close cannot resume");
    await relay.outage(client, async () => {
      await old.stop();
      const server = await startTestServer({ dataDir });
      onTestFinished(() => server.close());
      await add(server.client, 4);
      target.port = server.port;
    });
    expect(await sums()).toEqual([3, 7]);
  });
});
