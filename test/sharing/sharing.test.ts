import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, beforeEach, describe, expect, test, vi } from "vitest";
import { defineConnector, defineTable } from "../../src/connectors/index.js";
import { BatchStatement } from "../../src/polling/sharing/batch-statement.js";
import { untilAborted } from "../../src/util/abort.js";
import { randomFrom } from "../planner/random.js";
import { manualClock } from "../support/clock.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { startTestServer, type TestServer } from "../support/server.js";
import { openWire, until } from "../support/wire.js";
import { bag, Probe, pollAll } from "./support.js";

const NOTHING = { added: [], deleted: [] };
const upTo = (count: number) => Array.from({ length: count }, (_, at) => at);
const added = (...rows) => ({ added: bag(rows), deleted: [] });
const changed = (from, to) => ({ added: bag([to]), deleted: bag([from]) });

/** What the connector `web` gives, what it was asked, and what happens after it has looked and before it answers. */
let items: { id: number; state: string; size?: unknown }[];
let reads: { columns: readonly string[]; id?: number }[];
let delay: (id?: number) => unknown;

async function read({ columns, where, signal }) {
  reads.push({ columns, id: where.id });
  const rows = items.filter(({ id }) => where.id === undefined || id === where.id).map((item) => ({ ...item }));
  await untilAborted(Promise.resolve(delay(where.id)), signal);
  return rows;
}
const declared = { description: "Things.", columns: { id: "integer", state: "text", size: "integer" }, rows: read };
const kinds = [
  defineConnector({
    kind: "web",
    description: "Rows that a test sets.",
    tables: [
      defineTable({ name: "items", ...declared }),
      defineTable({ name: "item", ...declared, filters: { id: { required: true } } }),
    ],
  }),
];

function gate() {
  let open = () => {};
  return { passed: new Promise<void>((resolve) => (open = resolve)), open };
}

const clock = manualClock();
let server: TestServer;
let client: TestServer["client"];
beforeAll(async () => {
  server = await startTestServer({ clock, kinds, scheduler: "embedded" });
  await server.client.activateConnector("web");
});
afterAll(() => server.close());
beforeEach(async () => {
  [items, reads, delay] = [upTo(100).map((id) => ({ id, state: "new" })), [], () => {}];
  client = await server.connect();
  return () => client.close();
});

const open = (query: string, parameters?, options = {}) =>
  Probe.open(client, query, parameters, { schedule: 1, ...options });
const openEach = (query: string, ids: number[]) => Promise.all(ids.map((id) => open(query, { id })));

/** The outcomes of the next tick, which comes after a poll of each. */
async function tick(probes: readonly Probe[]) {
  // A reply comes after the earlier polls have been cleared away.
  await client.listActiveConnectors();
  reads = [];
  const outcomes = probes.map((probe) => probe.next());
  clock.advance(1000);
  return Promise.all(outcomes);
}

describe("identical polls", () => {
  const QUERY = "SELECT id, state FROM items WHERE id < 2";

  test("run once for all their clients, and each has a baseline of its own", async () => {
    const first = await open(QUERY);
    await first.poll();
    items[0].state = "old";
    await using other = await server.connect();
    const second = await Probe.open(other, QUERY, undefined, { schedule: 1 });
    expect(await second.poll()).toEqual(added([0, "old"], [1, "new"]));

    items[1].state = "old";
    expect(await tick([first, second])).toEqual([
      { added: ['[0,"old"]', '[1,"old"]'], deleted: ['[0,"new"]', '[1,"new"]'] },
      changed([1, "new"], [1, "old"]),
    ]);
    expect(reads).toHaveLength(1);
    await first.close();
    items[1].state = "gone";
    expect(await second.poll()).toEqual(changed([1, "old"], [1, "gone"]));
  });

  test("one that is asked for during a read does not get that read's rows", async () => {
    const [early, late] = await Promise.all([open(QUERY), open(QUERY)]);
    await pollAll([early, late]);
    const held = gate();
    [reads, delay] = [[], () => held.passed];
    const outcome = early.poll();
    await until(() => reads.length === 1);
    items[0].state = "written";
    const afterWrite = late.next();
    await late.pollNow();
    await client.listActiveConnectors();
    held.open();
    expect([await outcome, await afterWrite]).toEqual([NOTHING, changed([0, "new"], [0, "written"])]);
  });

  test("one's time limit or closing does not stop the read for the others", async () => {
    const probes = await Promise.all([
      open(QUERY, undefined, { restriction: { timeout: 0.5 } }),
      open(QUERY),
      open(QUERY),
    ]);
    await pollAll(probes);
    const held = gate();
    delay = () => held.passed;
    items[0].state = "old";
    const limited = probes[0].next();
    const patient = tick([probes[2]]);
    await until(() => reads.length === 1 && clock.elapsed() % 1000 === 0);
    await probes[1].close();
    clock.advance(500);
    expect(await limited).toEqual({ error: expect.stringContaining("time limit of 0.5 s") });
    held.open();
    expect(await patient).toEqual([changed([0, "new"], [0, "old"])]);
    expect(await probes[0].poll()).toEqual(changed([0, "new"], [0, "old"]));
  });

  test("one that falls far behind gets the net change", async () => {
    const [eager, idle] = await Promise.all([open(QUERY), open(QUERY)]);
    const sibling = await open(QUERY);
    await pollAll([eager, idle, sibling]);
    const many = (state: string) => upTo(700).map(() => ({ id: 1, state }));
    for (const round of upTo(8)) {
      items = [items[0], ...many(`round ${round}`)];
      await eager.poll();
      if (round % 2 === 1) expect((await sibling.poll()).added).toEqual(bag(many(`round ${round}`).map(Object.values)));
    }
    items = [items[0], { id: 1, state: "last" }];
    expect(await idle.poll()).toEqual(changed([1, "new"], [1, "last"]));
  });

  test("a reader that stalls on a large delta holds up nobody, and loses nothing", async () => {
    const query = "SELECT id, state, repeat('x', 100000) FROM items";
    const brief = (rows) =>
      rows.map((row) => String((typeof row === "string" ? JSON.parse(row) : row).slice(0, 2))).sort();
    const quick = await open(query);
    using slow = await openWire(server, "native");
    const { handle } = await slow.call("create-polled-query", {
      query,
      method: "p",
      "report-initial": "with delta",
      delay: true,
    });
    slow.socket.pause();
    slow.send("poll-now", { handle });
    await until(() => reads.length === 1);
    expect((await quick.poll()).added).toHaveLength(100);
    items[7].state = "old";
    expect(brief((await quick.poll()).added)).toEqual(["7,old"]);

    slow.socket.resume();
    await slow.call("poll-now", { handle });
    const deltas = () => slow.notifications("p").map(({ message }) => message.params.delta);
    await until(() => deltas().at(-1)?.deleted.length === 1);
    expect(brief(deltas().flatMap((delta) => delta.added))).toEqual(
      [...upTo(100).map((id) => `${id},new`), "7,old"].sort(),
    );
    expect(brief(deltas().flatMap((delta) => delta.deleted))).toEqual(["7,new"]);
  });
});

describe("polls that differ in their parameters", () => {
  const BY_ID = "SELECT id, state FROM item WHERE id = :id";

  test("make one read a tick, and each hears of its own rows", async () => {
    const probes = await openEach("SELECT count(*), max(state) FROM items WHERE id = :id", upTo(120));
    expect(await pollAll(probes)).toEqual(upTo(120).map((id) => added(id < 100 ? [1, "new"] : [0, null])));
    items[5].id = 110;
    const outcomes = await tick(probes);
    expect(reads).toHaveLength(1);
    const [none, one] = [
      [0, null],
      [1, "new"],
    ];
    expect(outcomes).toEqual(
      upTo(120).map((id) => (id === 5 ? changed(one, none) : id === 110 ? changed(none, one) : NOTHING)),
    );
  });

  test("a value that makes the query fail does so for its poll alone, which recovers", async () => {
    for (const item of items) item.state = String(item.id);
    const probes = await openEach("SELECT CAST(state AS INTEGER) FROM item WHERE id = :id", upTo(30));
    await pollAll(probes);
    [items[11].state, items[12].state] = ["eleven", "-12"];
    const failure = { error: expect.stringContaining("eleven") };
    expect(await tick(probes)).toEqual(
      upTo(30).map((id) => (id === 11 ? failure : id === 12 ? changed([12], [-12]) : NOTHING)),
    );
    expect(await tick(probes)).toEqual(upTo(30).map((id) => (id === 11 ? failure : NOTHING)));
    expect(reads).toHaveLength(30);
    items[11].state = "-11";
    expect((await tick(probes))[11]).toEqual(changed([11], [-11]));
    expect(await tick(probes)).toEqual(upTo(30).map(() => NOTHING));
  });

  test("a value that the source hangs on holds up its poll alone", async () => {
    const probes = await openEach(BY_ID, upTo(10));
    await pollAll(probes);
    const held = gate();
    delay = (id) => id === 0 && held.passed;
    for (const item of items) item.state = "old";
    const hanging = probes[0].next();
    const others = upTo(10).slice(1);
    expect(await tick(probes.slice(1))).toEqual(others.map((id) => changed([id, "new"], [id, "old"])));
    held.open();
    expect(await hanging).toEqual(changed([0, "new"], [0, "old"]));
  });

  test("a statement that fails though each of its polls succeeds alone is given up", async () => {
    const probes = await openEach("SELECT state FROM items WHERE id = :id", upTo(3));
    await pollAll(probes);
    for (const _ of upTo(3)) {
      delay = () => reads.length === 1 && Promise.reject(new Error("too much at once"));
      expect(await tick(probes)).toEqual([NOTHING, NOTHING, NOTHING]);
    }
    using runs = vi.spyOn(BatchStatement.prototype, "run");
    [delay, items[1].state] = [() => {}, "old"];
    expect(await tick(probes)).toEqual([NOTHING, changed(["new"], ["old"]), NOTHING]);
    expect(runs).not.toHaveBeenCalled();
  });

  test("a source that is down fails them all without a read for each, and nothing is lost", async () => {
    const probes = await openEach("SELECT state FROM items WHERE id = :id", upTo(400));
    await pollAll(probes);
    delay = () => Promise.reject(new Error("source down"));
    items[3].state = "old";
    expect(await tick(probes)).toEqual(upTo(400).map(() => ({ error: expect.stringContaining("source down") })));
    expect(reads.length).toBeLessThan(100);
    delay = () => {};
    expect(await tick(probes)).toEqual(upTo(400).map((id) => (id === 3 ? changed(["new"], ["old"]) : NOTHING)));
  });

  test("a result may grow too large to share, and shrink again", async () => {
    const probes = await openEach(BY_ID, upTo(3));
    await pollAll(probes);
    const extra = upTo(300).map((at) => ({ id: 1, state: String(at).repeat(500) }));
    const rows = bag(extra.map(Object.values));
    items.push(...extra);
    expect(await tick(probes)).toEqual([NOTHING, { added: rows, deleted: [] }, NOTHING]);
    items.length = 100;
    expect(await tick(probes)).toEqual([NOTHING, { added: [], deleted: rows }, NOTHING]);
    items[1].state = "old";
    expect(await tick(probes)).toEqual([NOTHING, changed([1, "new"], [1, "old"]), NOTHING]);
  });

  test.each([
    ["SELECT id FROM items WHERE size IS NOT DISTINCT FROM :v::INTEGER AND id < 3", [null, 1, 2]],
    ["SELECT id FROM items ORDER BY id DESC LIMIT :v", [0, 1, 2]],
    ["SELECT CAST(:v::DOUBLE AS VARCHAR) FROM items WHERE id = 1", ["0", "-0.0", "nan"]],
    ["SELECT DATE '2027-01-31' + :v::INTERVAL FROM items WHERE id = 1", ["1 month", "30 days"]],
    ["SELECT round(id * 1.2345, :v::INTEGER)::VARCHAR FROM items WHERE id = 1", [1, 2]],
    ["SELECT sum(:v::INTEGER), count(*) FROM items", [1, 2]],
    ["SELECT approx_count_distinct(state), coalesce(sum(id), -1) FROM items WHERE id = :v", [1, 500]],
    ["SELECT DISTINCT max(state) FROM items WHERE id = :v", [1, 500]],
    ["SELECT geomean(id) FROM items WHERE id = :v UNION ALL SELECT 5", [1, 500]],
    ["WITH c AS (FROM items WHERE id = :v) SELECT max(id) FROM c UNION ALL SELECT 5", [1, 500]],
    ["SELECT count(*) FROM items WHERE id = :v HAVING count(*) = 0", [1, 500]],
    ["SELECT state, count(*) FROM items WHERE id < :v GROUP BY ROLLUP (state)", [0, 2]],
    ["SELECT -0.0::DOUBLE * id + 1 FROM items WHERE state = :v AND id = 1", ["new", "it's", "a\0b", "\\N"]],
    ["SELECT id FROM items WHERE state COLLATE NOCASE = :v AND id = 1", ["NEW", "new", "old"]],
    ["SELECT id FROM items WHERE id * 1.01 < :v", ["1.01", "1.0101", "0"]],
  ])("%s", async (query, values) => {
    using wire = await openWire(server, "native");
    const { handle } = await wire.call("prepare-query", { query });
    const creating = values.map((value, at) => {
      const params = { query, inputs: [value], method: `p${at}`, "report-initial": "with delta", delay: true };
      return wire.call("create-polled-query", params);
    });
    for (const poll of await Promise.all(creating)) wire.send("poll-now", { handle: poll.handle });
    for (const [at, value] of values.entries()) {
      const { batch } = await wire.call("create-resultset", { handle, inputs: [value] });
      expect(bag((await wire.next(`p${at}`)).delta.added), String(value)).toEqual(bag(batch.tuples));
    }
  });

  test("named ones go on from their stored baselines, together", async () => {
    const dataDir = await mkdtemp(join(tmpdir(), "triggerware-test-"));
    const ids = [0, 1, 2, 2];
    const session = async () => {
      await using own = await startTestServer({ kinds, dataDir, scheduler: "embedded" });
      await own.client.activateConnector("web");
      const query = "SELECT id, state FROM items WHERE id = :id";
      const probes = await Promise.all(ids.map((id, at) => Probe.open(own.client, query, { id }, { name: `t${at}` })));
      const outcomes = await pollAll(probes);
      await until(async () => (await own.client.listTriggers()).every(({ backlog }) => backlog === 0));
      return outcomes;
    };
    try {
      expect(await session()).toEqual(ids.map((id) => added([id, "new"])));
      items[2].state = "old";
      expect(await session()).toEqual(ids.map((id) => (id === 2 ? changed([2, "new"], [2, "old"]) : NOTHING)));
    } finally {
      await rm(dataDir, { recursive: true, force: true });
    }
  });
});

describe("polls of different queries", () => {
  const QUERIES = ["SELECT count(id) FROM items", "SELECT max(state) FROM items", "SELECT sum(size) FROM items"];

  test.each([100, 70_000])("read a table of %i rows once, with the columns of them all", async (rows) => {
    const probes = await Promise.all(QUERIES.map((query) => open(query)));
    await pollAll(probes);
    items = [...upTo(rows).map((id) => ({ id, state: "new" })), { id: -1, state: "z\t\\", size: 5 }];
    expect(await tick(probes)).toEqual([changed([100], [rows + 1]), changed(["new"], ["z\t\\"]), changed([null], [5])]);
    expect(reads.map(({ columns }) => columns.toSorted())).toEqual([["id", "size", "state"]]);
  });

  test("ask once for each required value", async () => {
    const probes = [
      await open("SELECT state FROM item WHERE id = 1"),
      await open("SELECT size FROM item WHERE id = 1"),
    ];
    await pollAll(probes);
    items[1].size = 5;
    expect(await tick(probes)).toEqual([NOTHING, changed([null], [5])]);
    expect(reads.map(({ id }) => id)).toEqual([1]);
  });

  test("a bad value fails only those that read its column", async () => {
    const probes = await Promise.all(QUERIES.map((query) => open(query)));
    await pollAll(probes);
    items.push({ id: 100, state: "z", size: "huge" });
    const failure = { error: expect.stringContaining("size") };
    expect(await tick(probes)).toEqual([changed([100], [101]), changed(["new"], ["z"]), failure]);
  });
});

describePostgres("over PostgreSQL", () => {
  const QUERIES = [
    "SELECT * FROM t WHERE k = :k",
    "SELECT count(*), sum(v) FROM t WHERE k = :k",
    "SELECT v FROM t WHERE k >= :k ORDER BY v DESC LIMIT 2",
    "SELECT v, count(*) FROM t WHERE k <> :k GROUP BY v",
    "SELECT a.v, b.v FROM t a LEFT JOIN t b ON b.k = a.v WHERE a.k = :k",
    "SELECT 1000 // CAST(note AS INTEGER) FROM t WHERE k = :k",
  ];

  test("as polls come and go and rows change, shared polls report what plain ones do", {
    timeout: 120_000,
  }, async () => {
    const random = randomFrom(Number(process.env.SHARING_SEED ?? 1));
    await using database = await createPostgres();
    await using plain = await startTestServer({ polling: "plain", scheduler: "embedded" });
    await database.exec("CREATE TABLE t (k integer, v integer, note text)");
    await Promise.all([client, plain.client].map((each) => each.activateConnector("shop", database.settings)));
    const number = () => (random.chance(0.1) ? null : random.int(0, 3));
    const pairs: Probe[][] = [];
    const seen = { deltas: 0, errors: 0 };

    for (const round of upTo(12)) {
      for (const _ of upTo(round === 0 ? 16 : 2)) {
        const [query, k] = [random.pick(QUERIES), number()];
        pairs.push(await Promise.all([client, plain.client].map((each) => Probe.open(each, query, { k }))));
      }
      await Promise.all(
        pairs
          .splice(random.int(0, pairs.length - 1), 1)
          .flat()
          .map((probe) => probe.close()),
      );
      const row = () => `(${number()}, ${number()}, '${random.chance(0.1) ? "bad" : random.int(1, 9)}')`;
      if (random.chance(0.8)) {
        await database.exec(`DELETE FROM t WHERE v = ${number()}; INSERT INTO t VALUES ${random.some(1, 6, row)}`);
      }
      const due = pairs.filter(() => random.chance(0.7));
      const [shared, expected] = await Promise.all([0, 1].map((side) => pollAll(due.map((pair) => pair[side]))));
      expect(shared, `round ${round}`).toEqual(expected);
      seen.errors += expected.filter((outcome) => outcome.error).length;
      seen.deltas += expected.filter((outcome) => outcome.deleted?.length).length;
    }
    expect(seen.deltas).toBeGreaterThan(20);
    expect(seen.errors).toBeGreaterThan(0);
  });

  test("a table is not read whole for a few polls that the database can answer from an index", async () => {
    await using database = await createPostgres();
    await database.exec("CREATE TABLE big AS SELECT n AS id FROM generate_series(1, 160000) n; ANALYZE big");
    await client.activateConnector("big", database.settings);
    const probes = await openEach("SELECT id FROM big.big WHERE id > :id", [159_998, 159_999]);
    expect(await pollAll(probes)).toEqual([added([159_999], [160_000]), added([160_000])]);
    expect((await client.serverStatus()).connectors.find(({ name }) => name === "big").rows).toBeLessThan(10);
  });
});
