import { mkdir, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { startRelay } from "../databases/relay.js";
import { connectorOf } from "../kit/support.js";
import { randomFrom } from "../planner/random.js";
import { manualClock } from "../support/clock.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { startTestServer } from "../support/server.js";
import { until } from "../support/wire.js";
import { linesOf, liveWire, replay, sorted, tempDir } from "./support.js";

const REFRESH = "WITH (refresh = '30 seconds')";
const VISITS = "CREATE SOURCE visits (id INT PRIMARY KEY, who INT)";
const JOINED = "SELECT v.id, name FROM visits v JOIN people p ON p.id = v.who";

async function start(options, ...statements) {
  const clock = manualClock();
  const server = await startTestServer({ logLevel: "silent", clock, ...options });
  onTestFinished(server.close);
  const { client } = server;
  for (const sql of statements) await client.execute(sql);
  const rows = async (query) => sorted(await server.rows(query));
  const listing = async (name = "s") => (await client.listStreams()).find((stream) => stream.name === name);
  const refreshUntil = (check) => until(() => clock.advance(30_000) ?? check());
  const has = async (name, expected) =>
    JSON.stringify(await rows(`FROM live.${name}`).catch(() => {})) === JSON.stringify(sorted(expected));
  return { ...server, clock, rows, listing, refreshUntil, has };
}

/** A folder with `people.csv`, and the options of a durable server that reads it. */
async function files(text = "1,Ann\n2,Bo\n") {
  const [dataDir, root] = [await tempDir(), await tempDir()];
  const write = async (rows) => {
    await writeFile(join(root, "draft"), `id,name\n${rows}`);
    await rename(join(root, "draft"), join(root, "people.csv"));
  };
  await write(text);
  const deltas = async () =>
    (await linesOf(join(root, "k.jsonl"))).map(({ added, deleted }) => ({
      added: sorted(added.map(Object.values)),
      deleted: sorted(deleted.map(Object.values)),
    }));
  const f = { type: "files", path: "people.csv" };
  return { write, deltas, f, options: { dataDir, filesRoots: [root], connectors: { f } } };
}

test("the option goes before AS or after the query, and is listed", async () => {
  const { options } = await files();
  const { client, listing } = await start(
    { ...options, minPeriod: 5 },
    `CREATE STREAM s ${REFRESH} AS WITH p AS (FROM people) SELECT name FROM p`,
    "CREATE STREAM t AS SELECT name FROM people WITH (refresh = 120);",
  );
  expect(await listing()).toMatchObject({
    sql: `WITH p AS (FROM people) SELECT name FROM p ${REFRESH}`,
    inputs: ["f.people"],
    refreshSeconds: 30,
    rows: 2,
  });
  expect((await listing("t")).sql).toBe("SELECT name FROM people WITH (refresh = '2 minutes')");
  for (const [rest, problem] of [
    ["AS FROM people", /f.people does not report its changes.*WITH \(refresh/],
    ["WITH (refresh = '4 seconds') AS FROM people", /from 5 seconds \(min-period\)/],
    ["WITH (refresh = 'often') AS FROM people", /write the refresh as/],
    ["WITH (every = 30) AS FROM people", /no option "every"/],
    [`${REFRESH} AS FROM people ${REFRESH}`, /expected the end, but found "WITH"/],
    [`${REFRESH} AS SELECT error(name) AS e FROM people`, /Ann|Bo/],
  ]) {
    await expect(client.execute(`CREATE STREAM bad ${rest}`)).rejects.toThrow(problem);
  }
  expect(await listing("bad")).toBeUndefined();
});

test("a stream that is maintained from pushed rows has no timer, and one with a polled table has, until it is dropped", async () => {
  const { options } = await files();
  const { client, clock, rows } = await start({ ...options, checkpointInterval: 0 }, VISITS);
  const before = clock.pendingTimers();
  await client.execute(`CREATE STREAM pushed ${REFRESH} AS SELECT id FROM visits`);
  await client.insert("visits", [[1, 1]]);
  expect([clock.pendingTimers(), await rows("FROM pushed")]).toEqual([before, [[1]]]);
  await client.execute(`CREATE STREAM s ${REFRESH} AS FROM people`);
  expect(clock.pendingTimers()).toBe(before + 1);
  await client.execute("DROP STREAM s");
  expect(clock.pendingTimers()).toBe(before);
});

test("a stream over pushed rows whose query reads the time is refreshed too", async () => {
  const overdue = "SELECT id FROM due WHERE ts < now()";
  const server = await start(
    {},
    "CREATE SOURCE due (id INT, ts TIMESTAMPTZ)",
    `CREATE STREAM s ${REFRESH} AS ${overdue}`,
  );
  await server.client.insert("due", [[1, new Date(Date.now() + 500)]]);
  await server.refreshUntil(() => server.has("s", [[1]]));
});

test("a refresh reaches further streams, live queries and triggers", async () => {
  const { options, write } = await files();
  const { client, clock, rows, has, ...server } = await start(
    options,
    `CREATE STREAM s ${REFRESH} AS SELECT name FROM people`,
    "CREATE STREAM n AS SELECT count(*) AS n FROM s",
  );
  const followed = await client.subscribe("n", { initial: false });
  const wire = await liveWire(server);
  const { handle } = await wire.call("create-polled-query", { name: "counted", query: "FROM n", method: "counted" });
  await wire.call("poll-now", { handle });
  await write("1,Ann\n2,Bo\n3,Bo\n");
  clock.advance(29_000);
  expect(await rows("FROM n")).toEqual([[2]]);
  clock.advance(1000);
  expect(await followed.next()).toMatchObject({ added: [[3]], deleted: [[2]] });
  expect(await has("s", [["Ann"], ["Bo"], ["Bo"]])).toBe(true);
  await wire.call("poll-now", { handle });
  const told = () => wire.notifications("counted").map(({ message }) => message.params.delta);
  await until(() => told().some((delta) => delta?.added[0]?.[0] === 3));
  expect(told().at(-1)).toEqual({ added: [[3]], deleted: [[2]] });
});

test.each([
  ["maintained", JOINED, true],
  ["run again", `${JOINED} WHERE regexp_matches(name, '.')`, false],
  ["over polled tables alone", "SELECT id, name FROM people", false],
])("a stream that is %s gives its sink net changes across outages and restarts", async (_, query, incremental) => {
  const { options, write, deltas, f } = await files();
  const first = await start(
    options,
    VISITS,
    "INSERT INTO visits VALUES (1, 1), (2, 2), (3, 3), (4, 4)",
    `CREATE STREAM s ${REFRESH} AS ${query}`,
    "CREATE SINK k FROM s WITH (path = 'k.jsonl')",
  );
  expect((await first.listing()).incremental).toBe(incremental);
  await write('1,Ann\n2,"B');
  await first.refreshUntil(async () => (await first.listing()).error);
  expect(await first.listing()).toMatchObject({ rows: 2, error: expect.stringMatching(/quote/) });
  await expect(first.rows("FROM s")).rejects.toThrow(/s has failed/);
  await write("1,Ann\n2,Bo\n3,Cy\n");
  // A failed stream does not wait for its period.
  await until(() => first.clock.advance(500) ?? first.listing().then(({ error }) => !error));
  await first.client.deactivateConnector("f");
  await first.refreshUntil(async () => (await first.listing()).error);
  await first.client.checkpoint();
  await first.close();

  await write("2,Bo\n3,Cy\n4,Di\n");
  const second = await start({ ...options, connectors: {} });
  await until(async () => (await second.listing()).error);
  expect(await second.listing()).toMatchObject({ rows: 3, refreshSeconds: 30 });
  await second.client.activateConnector("f", f);
  await until(async () => !(await second.listing()).error);
  await second.close();

  const third = await start(options);
  await write("2,Bo\n3,Cy\n");
  await third.refreshUntil(async () => (await third.listing()).rows === 2);
  await third.client.shutdown();
  expect(await deltas()).toEqual([
    {
      added: sorted([
        [1, "Ann"],
        [2, "Bo"],
      ]),
      deleted: [],
    },
    { added: [[3, "Cy"]], deleted: [] },
    { added: [[4, "Di"]], deleted: [[1, "Ann"]] },
    { added: [], deleted: [[4, "Di"]] },
  ]);
});

test("refreshes stop while a sink's backlog fills the live memory, and then give the net change", async () => {
  const { options, write } = await files();
  const [root] = options.filesRoots;
  await mkdir(join(root, "out"));
  const { client, listing, refreshUntil, has } = await start(
    { ...options, liveMemory: "16MB" },
    `CREATE STREAM s ${REFRESH} AS SELECT id, repeat(name, 150000) AS name FROM people`,
    "CREATE SINK k FROM s WITH (path = 'out/k.jsonl')",
  );
  const pending = async () => (await client.listSinks())[0].pending;
  await until(async () => (await pending()) === 0);
  await rename(join(root, "out"), join(root, "away"));
  for (let round = 1; !(await listing()).error; round++) {
    expect(round).toBeLessThan(20);
    await write(`1,name${10 + round}\n`);
    await refreshUntil(async () => (await pending()) === round || (await listing()).error);
  }
  expect((await listing()).error).toMatch(/live memory/);
  await write("7,x\n");
  await client.execute("DROP SINK k");
  await refreshUntil(() => has("s", [[7, "x".repeat(150_000)]]));
});

test("a stream with the name of its table still reads that table after a restart", async () => {
  const { options, write } = await files("1,Ann\n");
  await (await start(options, `CREATE STREAM people ${REFRESH} AS SELECT name FROM people`)).close();
  await write("1,Al\n");
  const { has } = await start(options);
  await until(() => has("people", [["Al"]]));
});

test("a slow source with a required column holds up neither writes, a drop nor a start", async () => {
  let [gate, calls, suffix] = [undefined, 0, "a"];
  const kind = connectorOf({
    columns: { id: "int", name: "text" },
    filters: { id: { required: true } },
    async rows({ where }) {
      calls++;
      await gate;
      return [{ name: `${where.id}${suffix}` }];
    },
  });
  const hold = () => {
    let open: () => void;
    gate = new Promise((resolve) => (open = resolve));
    return () => open();
  };
  const options = { dataDir: await tempDir(), kinds: [kind], connectors: { api: { type: "sample" } } };
  const query = `${REFRESH} AS SELECT name FROM visits v JOIN api.t p ON p.id = v.who`;
  const first = await start(options, VISITS, `CREATE STREAM s ${query}`, `CREATE STREAM dropped ${query}`);
  let open = hold();
  await first.client.insert("visits", [[1, 7]]);
  await until(() => calls > 0);
  await first.client.insert("visits", [[2, 8]]);
  await first.client.execute("DROP STREAM dropped");
  expect(await first.rows("FROM s")).toEqual([]);
  open();
  await until(() => first.has("s", [["7a"], ["8a"]]));
  await first.close();

  [open, suffix] = [hold(), "b"];
  const second = await start(options);
  expect(await second.rows("FROM s")).toEqual([["7a"], ["8a"]]);
  open();
  await until(() => second.has("s", [["7b"], ["8b"]]));
});

describePostgres("over PostgreSQL", () => {
  async function shop(setup, ...statements) {
    const database = await createPostgres();
    onTestFinished(database.close);
    await database.exec(setup);
    const relay = await startRelay(database.url);
    onTestFinished(() => relay[Symbol.asyncDispose]());
    const [dataDir, root] = [await tempDir(), await tempDir()];
    const options = { dataDir, filesRoots: [root], connectors: { db: { type: "postgres", url: relay.url } } };
    return { database, relay, root, options, server: await start(options, VISITS, ...statements) };
  }

  test("a table too large to copy is read by the keys that join it, and writes do not wait for it", async () => {
    const { database, relay, server } = await shop(
      "CREATE TABLE people AS SELECT id, 'p' || id AS name FROM generate_series(1, 250000) id; ANALYZE people",
      "INSERT INTO visits VALUES (1, 5)",
      `CREATE STREAM s ${REFRESH} AS ${JOINED}`,
    );
    expect(await server.listing()).toMatchObject({ incremental: false, rows: 1 });
    await database.exec("UPDATE people SET name = 'five' WHERE id = 5");
    await server.refreshUntil(() => server.has("s", [[1, "five"]]));
    relay.freeze();
    await server.client.insert("visits", [[2, 6]]);
    await server.client.insert("visits", [[3, 0]]);
    relay.cut();
    await server.refreshUntil(() =>
      server.has("s", [
        [1, "five"],
        [2, "p6"],
      ]),
    );
  });

  test("a transaction over two polled tables is never seen half applied", async () => {
    const { database, root, server } = await shop(
      "CREATE TABLE a AS SELECT 1 AS id, 0 AS n; CREATE TABLE b AS SELECT 1 AS id, 0 AS n",
      "INSERT INTO visits VALUES (1, 1)",
      `CREATE STREAM s ${REFRESH} AS SELECT a.n AS a, b.n AS b FROM visits JOIN db.a USING (id) JOIN db.b USING (id)`,
      "CREATE SINK k FROM s WITH (path = 'k.jsonl')",
    );
    expect((await server.listing()).incremental).toBe(true);
    let writing = true;
    const writer = (async () => {
      while (writing) await database.exec("UPDATE a SET n = n + 1; UPDATE b SET n = n + 1");
    })();
    await server.refreshUntil(async () => (await server.client.listSinks())[0].delivered >= 15);
    writing = false;
    await writer;
    await server.client.shutdown();
    const added = (await linesOf(join(root, "k.jsonl"))).flatMap((line) => line.added);
    expect(added.filter(({ a, b }) => a !== b)).toEqual([]);
  });

  test("several polled tables keep the values of every type", async () => {
    const values = `1 AS id, true AS yes, date '2020-01-02' AS day, 1.50::numeric(5, 2) AS cost, 0.1::real AS ratio,
      '{"a": [1]}'::jsonb AS doc, ARRAY['x', NULL] AS tags, '\\x00ff'::bytea AS bytes, 9007199254740993 AS big,
      timestamptz '2020-01-02 03:04:05.678+00' AS ts, interval '1 day' AS span, gen_random_uuid() AS uid`;
    const query = "SELECT c.* FROM visits JOIN db.a USING (id) JOIN db.b USING (id) JOIN db.c USING (id)";
    const { database, server } = await shop(
      ["a", "b", "c"].map((name) => `CREATE TABLE ${name} AS SELECT ${values}`).join(";"),
      "INSERT INTO visits VALUES (1, 1)",
      `CREATE STREAM s ${REFRESH} AS ${query}`,
    );
    expect((await server.listing()).incremental).toBe(true);
    expect(await server.rows("FROM s")).toEqual(await server.rows(query));
    await database.exec("UPDATE c SET yes = false, doc = NULL");
    await server.refreshUntil(async () => (await server.rows("FROM s WHERE NOT yes")).length > 0);
    expect(await server.rows("FROM s")).toEqual(await server.rows(query));
  });

  test("under random writes, cuts and restarts, each stream and its sink come to what its query gives", async () => {
    const queries = [
      "SELECT name, count(*) AS n FROM visits v JOIN db.people p ON p.id = v.who GROUP BY name",
      "SELECT v.id, name, tag FROM visits v LEFT JOIN db.people p ON p.id = v.who LEFT JOIN db.tags t ON t.id = p.id",
      "SELECT name, row_number() OVER (ORDER BY v.id) AS n FROM visits v JOIN db.people p ON p.id = v.who",
      "SELECT name, tag FROM db.people JOIN db.tags USING (id)",
    ];
    const { database, relay, root, options, ...started } = await shop(
      "CREATE TABLE people (id int PRIMARY KEY, name text); CREATE TABLE tags (id int, tag numeric(4, 1))",
      ...queries.map((query, at) => `CREATE STREAM s${at} ${REFRESH} AS ${query}`),
      ...queries.map((_, at) => `CREATE SINK k${at} FROM s${at} WITH (path = '${at}.jsonl')`),
    );
    let { server } = started;
    const random = randomFrom(13);
    const id = () => random.int(1, 5);
    const visit = (op) => server.client.applyChanges([{ table: "visits", op, row: { id: id(), who: id() } }]);
    const name = () => random.pick(["'a'", "'b'", "NULL"]);
    const upsert = "ON CONFLICT (id) DO UPDATE SET name = excluded.name";
    for (let round = 1; round <= 12; round++) {
      if (round % 4 === 0) {
        await server.close();
        server = await start(options);
      }
      for (let step = 0; step < 8; step++) {
        await random.oneOf(
          [3, () => visit("upsert")],
          [1, () => visit("delete")],
          [3, () => database.exec(`INSERT INTO people VALUES (${id()}, ${name()}) ${upsert}`)],
          [3, () => database.exec(`INSERT INTO tags VALUES (${id()}, ${random.int(0, 1)}.5)`)],
          [2, () => database.exec(`DELETE FROM ${random.pick(["people", "tags"])} WHERE id = ${id()}`)],
          [2, () => server.clock.advance(30_000)],
          [1, () => relay.cut()],
        );
      }
      for (const [at, query] of queries.entries()) {
        const expected = await until(() => server.rows(query).catch(() => false));
        await server.refreshUntil(() => server.has(`s${at}`, expected));
      }
    }
    await server.client.shutdown();
    for (const [at, query] of queries.entries()) {
      const lines = await linesOf(join(root, `${at}.jsonl`));
      expect(lines.map(({ seq }) => seq)).toEqual(lines.map((_, index) => index + 1));
      expect(replay(lines).map(Object.values).map(String).sort()).toEqual(
        (await server.rows(query)).map(String).sort(),
      );
    }
  });
});
