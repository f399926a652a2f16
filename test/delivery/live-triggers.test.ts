import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import Database from "libsql";
import { describe, expect, onTestFinished, test } from "vitest";
import { ErrorCode } from "../../src/client/index.js";
import { cachedShop, linesOf, sorted, tempDir } from "../live/support.js";
import { eventually, replaceFile } from "../sdk/support.js";
import { manualClock } from "../support/clock.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { startReceiver } from "../support/receiver.js";
import { startTestServer } from "../support/server.js";
import { openWire } from "../support/wire.js";
import { read } from "./support.js";

const STOCK = "CREATE SOURCE stock (sku VARCHAR PRIMARY KEY, units INTEGER)";
const LOW = { name: "low", query: "SELECT sku, units FROM stock WHERE units < 10", live: true };
const delta = (added, deleted = []) => ({ added, deleted });

async function start(options = {}) {
  const server = await startTestServer({ logLevel: "silent", ...options });
  onTestFinished(() => server.close());
  const { client } = server;
  return {
    ...server,
    set: (sku, units) => client.applyChanges([{ table: "stock", op: "upsert", row: { sku, units } }]),
    listing: async (name = "low") => (await client.listTriggers()).find((trigger) => trigger.name === name),
  };
}

async function withStock(options = {}) {
  const server = await start({ dataDir: await tempDir(), ...options });
  await server.client.execute(STOCK);
  return server;
}

const seen = (reader, deltas) => eventually(() => expect(reader.deltas).toEqual(deltas));

describe("a live trigger", () => {
  test("reports each write with no schedule, even a row that comes and goes, numbered and acknowledged", async () => {
    const server = await withStock();
    await server.set("nut", 1);
    const reader = await read(server.client, LOW);
    await Promise.all([server.set("bolt", 5), server.set("screw", 50), server.set("bolt", 4), server.set("bolt", 40)]);
    await seen(reader, [delta([["bolt", 5]]), delta([["bolt", 4]], [["bolt", 5]]), delta([], [["bolt", 4]])]);
    expect(reader.seqs).toEqual([1, 2, 3]);
    await eventually(async () =>
      expect(await server.listing()).toMatchObject({ live: true, acknowledged: 3, backlog: 0 }),
    );
  });

  test("keeps each transaction of a burst, also when the server then stops, and after a resume", async () => {
    const options = { dataDir: await tempDir() };
    const first = await withStock(options);
    await first.client.createTrigger(LOW);
    await first.client.pauseTrigger("low");
    await first.client.resumeTrigger("low");
    const skus = Array.from({ length: 300 }, (_, at) => `s${at}`);
    await Promise.all(skus.flatMap((sku) => [first.set(sku, 1), first.set(sku, 99)]));
    await first.close();
    const reader = await read((await start(options)).client, { name: "low" });
    await seen(
      reader,
      skus.flatMap((sku) => [delta([[sku, 1]]), delta([], [[sku, 1]])]),
    );
    expect(reader.seqs.at(-1)).toBe(600);
  });

  test.each([
    ["in SQL", (client) => client.execute(STOCK)],
    [
      "by create-source",
      (client) => client.createTable("stock", { sku: "VARCHAR", units: "INTEGER" }, { primaryKey: "sku" }),
    ],
  ])("that was waiting for its source reports the first write after it is made %s", async (_, create) => {
    const server = await start({ dataDir: await tempDir(), triggers: { low: { query: LOW.query, live: true } } });
    await eventually(async () => expect((await server.listing()).lastError).toMatch(/unknown table/));
    await create(server.client);
    await server.set("bolt", 5);
    await seen(await read(server.client, { name: "low" }), [delta([["bolt", 5]])]);
  });

  test("is the only kind that a write wakes: without live, a trigger waits for its poll", async () => {
    const server = await withStock();
    const polled = await read(server.client, { name: "polled", query: LOW.query });
    await polled.ready;
    const live = await read(server.client, LOW);
    await server.set("bolt", 5);
    await server.set("bolt", 4);
    await eventually(() => expect(live.deltas).toHaveLength(2));
    await polled.poll();
    expect(polled.deltas).toEqual([delta([["bolt", 4]])]);
    expect(await server.listing("polled")).not.toHaveProperty("live");
  });

  test("keeps a backlog for a reader that is away, and merges it at max-backlog", async () => {
    const server = await withStock({ maxBacklog: 3 });
    await server.client.createTrigger(LOW);
    for (const units of [1, 2, 3]) await server.set("bolt", units);
    await eventually(async () => expect((await server.listing()).backlog).toBe(3));
    await server.set("bolt", 4);
    await eventually(async () => expect((await server.listing()).backlog).toBe(1));
    await seen(await read(server.client, { name: "low" }), [delta([["bolt", 4]])]);
  });

  test("reports the net change after a restart and after a pause, under the next numbers", async () => {
    const { database, shop, options } = await cachedShop();
    const items = { name: "low", query: "SELECT id FROM shop.items", live: true };
    const first = await start({ ...options, connectors: { shop } });
    await first.client.createTrigger({ ...items, controls: { reportInitial: "with delta" } });
    await first.close();
    database.exec("INSERT INTO items VALUES (2), (3); DELETE FROM items WHERE id < 3");

    const { client } = await start({ ...options, connectors: { shop } });
    const reader = await read(client, { name: "low" });
    await seen(reader, [delta([[1]]), delta([[3]], [[1]])]);
    await client.pauseTrigger("low");
    for (const [op, id] of [
      ["insert", 4],
      ["insert", 5],
      ["delete", 4],
    ]) {
      database.exec(op === "insert" ? `INSERT INTO items VALUES (${id})` : `DELETE FROM items WHERE id = ${id}`);
      await client.applyChanges([{ table: "shop.items", op, row: { id } }]);
    }
    await client.resumeTrigger("low");
    await seen(reader, [delta([[1]]), delta([[3]], [[1]]), delta([[5]])]);
    expect(reader.seqs).toEqual([1, 2, 3]);
  });

  test("refreshes its other tables on its schedule, and shows their outage with no deletion", async () => {
    const clock = manualClock();
    const server = await withStock({ clock });
    const path = join(server.dir, "minimum.csv");
    writeFileSync(path, "sku,minimum\nbolt,10\n");
    await server.client.activateConnector("minimum", { type: "files", path });
    const query = "SELECT sku, units FROM stock JOIN minimum USING (sku) WHERE units < minimum";
    const unscheduled = server.client.createTrigger({ ...LOW, query });
    await expect(unscheduled).rejects.toMatchObject({ code: ErrorCode.schedule, message: /minimum.*"schedule"/ });
    expect(await server.listing()).toBeUndefined();

    const reader = await read(server.client, { ...LOW, query, schedule: 60 });
    const tickUntil = (check) =>
      eventually(async () => {
        clock.advance(60_000);
        await check();
      });
    await server.set("bolt", 5);
    await seen(reader, [delta([["bolt", 5]])]);
    rmSync(path);
    await tickUntil(async () => expect((await server.listing()).lastError).toMatch(/minimum\.csv/));
    replaceFile(path, "sku,minimum\nbolt,10\n");
    await tickUntil(async () => expect((await server.listing()).lastError).toBeNull());
    replaceFile(path, "sku,minimum\nbolt,3\n");
    await tickUntil(() => expect(reader.deltas).toEqual([delta([["bolt", 5]]), delta([], [["bolt", 5]])]));
  });

  test("tells of a row that its query fails on, and of nothing else until that is mended", async () => {
    const server = await withStock();
    const reader = await read(server.client, { ...LOW, query: "SELECT sku, CAST(units * 4 AS TINYINT) FROM stock" });
    await server.set("bolt", 5);
    await server.set("bolt", 500);
    await eventually(async () => expect((await server.listing()).lastError).toMatch(/2000/));
    await eventually(() => expect(reader.errors[0]?.message).toMatch(/2000/));
    await server.set("bolt", 5);
    await eventually(async () => expect((await server.listing()).lastError).toBeNull());
    expect(reader.deltas).toEqual([delta([["bolt", 20]])]);
  });

  test("follows a cached table again once its connector is back", async () => {
    const { database, shop, options } = await cachedShop();
    const server = await start(options);
    await server.client.activateConnector("shop", shop);
    const reader = await read(server.client, { ...LOW, query: "SELECT id FROM shop.items" });
    await server.client.deactivateConnector("shop");
    await eventually(async () => expect((await server.listing()).lastError).toMatch(/shop/));
    database.exec("INSERT INTO items VALUES (2)");
    await server.client.activateConnector("shop", shop);
    await seen(reader, [delta([[2]])]);
    database.exec("INSERT INTO items VALUES (3)");
    await server.client.applyChanges([{ table: "shop.items", op: "insert", row: { id: 3 } }]);
    await seen(reader, [delta([[2]]), delta([[3]])]);
  });

  test.each([
    ["maintained", "SELECT * FROM shop.items"],
    ["maintained in a join", "SELECT b.id FROM shop.items a JOIN shop.items b ON a.id = b.id"],
    ["run again", "SELECT * FROM shop.items WHERE regexp_matches(id::TEXT, '[0-9]')"],
  ])("that is %s goes on with the net change once a cached table has gained a column", async (_, query) => {
    const { database, shop, options } = await cachedShop();
    const server = await start({ ...options, connectors: { shop } });
    const reader = await read(server.client, { ...LOW, query });
    database.exec("ALTER TABLE items ADD COLUMN note TEXT; INSERT INTO items VALUES (2, 'new')");
    await server.client.refreshCache();
    await seen(reader, [delta([[2]])]);
    database.exec("INSERT INTO items VALUES (3, NULL)");
    await server.client.applyChanges([{ table: "shop.items", op: "insert", row: { id: 3, note: null } }]);
    await seen(reader, [delta([[2]]), delta([[3]])]);
    expect((await server.listing()).lastError).toBeNull();
  });

  test("can be switched on and off with no delta for unchanged values of any type", async () => {
    const { client } = await withStock();
    await client.execute(
      "CREATE SOURCE v (a BIGINT, b DECIMAL(9,3), c DOUBLE, d TIMESTAMP, e DATE, f VARCHAR, g BOOLEAN, h JSON)",
    );
    const values = [2n ** 62n, "1.500", 1e21, "2027-01-01 10:00:00.000001", "2027-01-02", 'é"\u0001', true, { a: [1] }];
    const query = "SELECT *, b * 2, c / 3 FROM v";
    await client.insert("v", [values, values]);
    for (const [round, live] of [false, true, false, true].entries()) {
      const reader = await read(client, { name: "v", query, live });
      await reader.ready;
      await client.insert("v", [[round, null, null, null, null, null, null, null]]);
      if (!live) await reader.pollNow();
      await seen(reader, [delta([[round, ...Array(9).fill(null)]])]);
      await eventually(async () => expect((await client.listTriggers())[0].acknowledged).toBe(round + 1));
      await reader.close();
    }
  });

  test("in the configuration misses no write that follows a start", async () => {
    const receiver = await startReceiver();
    const webhook = { url: receiver.url, secret: receiver.secret };
    const options = { dataDir: await tempDir(), triggers: { low: { query: LOW.query, live: true, webhook } } };
    await (await withStock({ dataDir: options.dataDir })).close();
    const server = await start(options);
    await server.set("bolt", 5);
    expect(await receiver.received(1)).toMatchObject([{ seq: 1, initial: false, added: [{ sku: "bolt", units: 5 }] }]);
    await expect(server.client.execute("DROP SOURCE stock")).rejects.toThrow("it is read by the trigger low");
  });

  test("is refused where it could not be right", async () => {
    const server = await withStock();
    await server.client.execute("CREATE SOURCE e (ts TIMESTAMP, WATERMARK FOR ts AS ts)");
    const windows = "SELECT window_start, count(*) FROM TUMBLE(e, ts, INTERVAL '1 minute') GROUP BY 1";
    await expect(server.client.createTrigger({ ...LOW, query: windows })).rejects.toThrow("put them in a stream");
    const unchanged = { ...LOW, controls: { reportUnchanged: true } };
    await expect(server.client.createTrigger(unchanged)).rejects.toThrow('cannot have "report-unchanged"');
    await expect(server.client.createTrigger({ ...LOW, controls: { delay: true } })).rejects.toThrow('have "delay"');
    using wire = await openWire(server, "native");
    const unnamed = await wire.request("create-polled-query", { query: LOW.query, method: "m", live: true });
    expect(unnamed.error.message).toMatch(/"live" is for durable triggers/);
    expect(await server.client.listTriggers()).toEqual([]);
  });

  test("loses nothing while its store cannot be written, however much changes", async () => {
    const dataDir = await tempDir();
    const { client, listing } = await withStock({ dataDir });
    await client.execute("CREATE SOURCE n (v INTEGER)");
    const reader = await read(client, { ...LOW, query: "SELECT v FROM n" });
    const store = new Database(join(dataDir, "store.sqlite"));
    onTestFinished(() => void store.close());
    const exec = (sql) => eventually(() => store.exec(sql));
    await exec("CREATE TRIGGER refuse BEFORE INSERT ON triggerware_deltas BEGIN SELECT RAISE(ABORT, 'refused'); END");
    await client.insert("n", [[-1]]);
    await eventually(async () => expect((await listing()).lastError).toMatch(/refused/));
    for (const v of [0, 1, 2])
      await client.insert(
        "n",
        Array.from({ length: 40_000 }, (_, at) => [at * 3 + v]),
      );
    await client.applyChanges([{ table: "n", op: "delete", row: [-1] }]);
    await exec("DROP TRIGGER refuse");
    await eventually(() => {
      const rows = new Set(reader.deltas.flatMap(({ added }) => added.flat()));
      for (const [v] of reader.deltas.flatMap(({ deleted }) => deleted)) expect(rows.delete(v)).toBe(true);
      expect([rows.size, rows.has(-1)]).toEqual([120_000, false]);
    });
  });
});

describePostgres("a live trigger with a shared store and workers", () => {
  test("gives deltas that add up to the plain query's rows, over any writes, pauses and restarts", async () => {
    await using store = await createPostgres();
    const options = { dataDir: await tempDir(), store: store.url, storeKey: "k".repeat(32), scheduler: "process" };
    const query = "SELECT units % 3, count(*) FROM stock GROUP BY 1 UNION ALL SELECT units % 2, 0 FROM stock";
    let server = await withStock(options);
    const file = join(await tempDir(), "changes.jsonl");
    const roots = { filesRoots: [join(file, "..")] };
    await server.close();
    server = await start({ ...options, ...roots });
    await server.client.createTrigger({ ...LOW, query, file });
    const steps = fc.sample(fc.tuple(fc.nat(5), fc.nat(9)), { seed: 13, numRuns: 90 });
    for (const [at, [sku, units]] of steps.entries()) {
      await server.set(`s${sku}`, units);
      if (at % 30 === 5) await server.client.pauseTrigger("low");
      if (at % 30 === 12) await server.client.resumeTrigger("low");
      if (at % 40 !== 20) continue;
      await server.close();
      server = await start({ ...options, ...roots });
    }
    const expected = sorted(await server.rows(query));
    await eventually(async () => {
      const rows = [];
      for (const { added, deleted } of new Map((await linesOf(file)).map((line) => [line.seq, line])).values()) {
        for (const row of deleted) {
          const at = rows.findIndex((each) => String(each) === String(Object.values(row)));
          expect(at).toBeGreaterThanOrEqual(0);
          rows.splice(at, 1);
        }
        rows.push(...added.map(Object.values));
      }
      expect(sorted(rows)).toEqual(expected);
    });
    await server.close();
  });
});

describe("a trigger's file", () => {
  test("gets the lines that a sink's file gets, and keeps its deltas while it cannot be written", async () => {
    const root = await tempDir();
    const options = { dataDir: await tempDir(), filesRoots: [root] };
    const [folder, path] = [join(root, "out"), join(root, "out", "low.jsonl")];
    mkdirSync(folder);
    const first = await withStock(options);
    await first.client.createTrigger({ ...LOW, file: "out/low.jsonl" });
    await first.set("bolt", 5);
    await eventually(async () =>
      expect(await first.listing()).toMatchObject({ file: path, webhook: null, acknowledged: 1 }),
    );
    const line = {
      trigger: "low",
      seq: 1,
      timestamp: expect.any(String),
      deleted: [],
      added: [{ sku: "bolt", units: 5 }],
    };
    expect(await linesOf(path)).toEqual([line]);

    rmSync(folder, { recursive: true });
    await first.set("bolt", 4);
    await eventually(async () =>
      expect(await first.listing()).toMatchObject({ backlog: 1, lastError: expect.stringMatching(/out/) }),
    );
    await first.close();
    mkdirSync(folder);
    writeFileSync(path, '{"trigger":"low","seq":2,"time');
    const second = await start(options);
    await eventually(async () => expect((await second.listing()).acknowledged).toBe(2));
    expect(await linesOf(path)).toEqual([{ ...line, seq: 2, deleted: line.added, added: [{ sku: "bolt", units: 4 }] }]);
  });

  test("works for a polled trigger of the configuration, where clients may name no file", async () => {
    const root = await tempDir();
    const triggers = { one: { query: "SELECT 1 AS n, 2 AS n", "report-initial": "with delta", file: "one.jsonl" } };
    const { client } = await start({ filesRoots: [root], triggers, onlyConfiguredConnectors: true });
    await eventually(() =>
      expect(readFileSync(join(root, "one.jsonl"), "utf8")).toContain('"added":[{"n":1,"n_1":2}]}\n'),
    );
    const own = client.createTrigger({ name: "own", query: "SELECT 1", file: "own.jsonl" });
    await expect(own).rejects.toThrow("--only-configured-connectors");
  });

  test.each([
    [{ file: "../outside.jsonl" }, "outside the files roots"],
    [{ file: "table.csv" }, "has to end in .jsonl or .ndjson"],
    [{ file: "a.jsonl", key: "none" }, "is not a column"],
    [{ file: "" }, '"file" must be a path'],
    [{ file: "a.jsonl", webhook: { url: "http://127.0.0.1:9/", secret: "x" } }, 'either "webhook" or "file"'],
  ])("%j is refused", async (destination, problem) => {
    const { client, dir } = await start({ dataDir: await tempDir() });
    await expect(client.createTrigger({ name: "t", query: "SELECT 1", ...destination })).rejects.toThrow(problem);
    expect(await client.listTriggers()).toEqual([]);
    expect(readdirSync(dir)).toEqual([]);
  });
});
