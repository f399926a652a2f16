import { beforeEach, describe, expect, test } from "vitest";
import { Database } from "../../src/duckdb/database.js";
import { setFunctions } from "../../src/engine/binding/set-functions.js";
import { bag, Probe, pollAll } from "../sharing/support.js";
import { COLUMNS, KEPT, OPEN, ROWS, STATED, UNSTABLE } from "./cases.js";
import { shuffledServer } from "./support.js";

const { server, store, fill, polled, oneOff, couldGive, explain } = shuffledServer();
const WARNING = "unchanged data may give a delta, since";

beforeEach(() => fill(COLUMNS, ROWS));

describe("a poll keeps the order that its query states", () => {
  test.for(STATED)("%s", async (query) => {
    expect(await polled(query)).toEqual(await oneOff(query));
    expect(await explain(query)).not.toContain(WARNING);
  });

  test.for(KEPT)("%s", async ([query, rows]) => {
    expect(await polled(query)).toEqual(bag(rows));
  });
});

describe("where the query leaves a choice, a poll always makes the same one, which a one-off query could make", () => {
  test.for(OPEN)("%s", async (query) => {
    expect(await explain(query)).not.toContain(WARNING);
    const rows = await polled(query);
    expect(await couldGive(query, rows), String(rows)).toBe(true);
  });
});

describe("explain says why a query cannot be made stable", () => {
  test.for(UNSTABLE)("%s", async ([query, reason]) => {
    expect((await explain(query)).split("\n").find((line) => line.includes(WARNING))).toContain(reason);
  });
});

describe("a LIMIT over a recursion", () => {
  const ENDLESS = "an endless one runs to the time limit";
  const counting = (anchor, rest = "WHERE n > 0") =>
    `WITH RECURSIVE r(n) AS (${anchor} UNION ALL SELECT n + 1 FROM r ${rest})`;

  test.for([
    [`${counting("SELECT 1")} SELECT * FROM r LIMIT 3`, [1, 2, 3]],
    [`${counting("VALUES (1)", "")} SELECT * FROM r WHERE n % 7 = 0 LIMIT 2 OFFSET 1`, [14, 21]],
    [`${counting("SELECT 1")} SELECT sum(n) FROM (FROM r LIMIT 3 OFFSET 1)`, [9]],
    [`${counting("SELECT id * 10 FROM t")} SELECT * FROM r LIMIT 6`, [10, 20, 30, 40, 11, 21]],
    [`${counting("SELECT id * 10 FROM t", "")} SELECT -n FROM r LIMIT 1 OFFSET 7`, [-11]],
    [`${counting("SELECT 1", "JOIN t ON id = 1")} SELECT * FROM r LIMIT 3`, [1, 2, 3]],
  ] as const)("stops an endless one: %s", async ([query, values]) => {
    expect(await polled(query)).toEqual(bag(values.map((value) => [value])));
    expect(await explain(query)).not.toMatch(new RegExp(`${WARNING}|${ENDLESS}`));
  });

  test.for([
    ["SELECT n FROM r WHERE n > 4 LIMIT 1", 5],
    ["SELECT count(*) FROM r LIMIT 1", 5],
    ["SELECT n + (SELECT max(n) FROM r) FROM r LIMIT 1", 6],
  ] as const)("reads all of one where it has to, and explain says so: %s", async ([reader, value]) => {
    const query = `${counting("SELECT min(id) FROM t", "WHERE n < 5")} ${reader}`;
    expect(await polled(query)).toEqual(bag([[value]]));
    const text = await explain(query);
    expect([text.includes(WARNING), text.includes(ENDLESS)]).toEqual([false, !reader.includes("count")]);
  });
});

test("no aggregate, and no macro over one, gives a delta for rows in another order", async () => {
  const database = await Database.open();
  await database.all("CREATE TABLE t (id INTEGER, g INTEGER, x DOUBLE, word TEXT)");
  const calls: string[] = [];
  for (const name of (await setFunctions(database)).aggregating) {
    for (const call of ["x", "word", "x, g", "word, x"].map((args) => `"${name}"(${args})`)) {
      if (await database.describe(`SELECT ${call} FROM t`).catch(() => false)) calls.push(call);
    }
  }
  await database.close();
  // These bind, but take a constant count or a string of bits.
  const runnable = calls.filter((call) => !/top_k|^"(min|max|bit_\w+)"\((\w+,|word)/.test(call));
  expect(runnable.length).toBeGreaterThan(80);
  await fill(
    COLUMNS,
    ROWS.map((row, at) => row.with(3, [1e9, 0.1, 0.7, 1e-9][at])),
  );
  const query = `SELECT ${runnable.join(", ")} FROM t`;
  expect(await explain(query)).not.toContain(WARNING);
  expect(await polled(query)).toHaveLength(1);
});

test("a poll of the largest row reports a larger one", async () => {
  const query = "WITH r AS (SELECT id, amt FROM t ORDER BY amt DESC) SELECT * FROM r LIMIT 1";
  await using poll = await Probe.open(server.client, query);
  expect(await poll.poll()).toEqual({ added: ["[3,90]"], deleted: [] });
  store([...ROWS, [5, 1, 999, 0, null, null, 0]]);
  expect(await poll.poll()).toEqual({ added: ["[5,999]"], deleted: ["[3,90]"] });
});

test.for([
  "SELECT id FROM (SELECT id FROM t WHERE g = ? ORDER BY amt DESC) LIMIT 1",
  "SELECT list(id), first(word) FROM (FROM t ORDER BY amt DESC) WHERE g = ?",
  "SELECT id, lag(id) OVER () FROM (SELECT id FROM t WHERE g = ? ORDER BY amt DESC)",
  "SELECT list(n) FROM (SELECT unnest([amt, id]) AS n FROM (FROM t WHERE g = ? ORDER BY word))",
  "SELECT list(n) FROM unnest([3, 1, 2, 0]) u(n) WHERE n <> ?",
  "SELECT id FROM (SELECT id FROM t ORDER BY abs(amt - 20 * ?::integer), id DESC) LIMIT 1",
])("polls that share a statement each keep the order of %s", async (query) => {
  const values = [1, 2, 3];
  const polls = await Promise.all(values.map((value) => Probe.open(server.client, query, [value])));
  const expected = await Promise.all(values.map((value) => oneOff(query.replace("?", String(value)))));
  expect(await pollAll(polls)).toEqual(expected.map((added) => ({ added, deleted: [] })));
  store(ROWS.toReversed());
  expect(await pollAll(polls)).toEqual(values.map(() => ({ added: [], deleted: [] })));
  await Promise.all(polls.map((poll) => poll[Symbol.asyncDispose]()));
});
