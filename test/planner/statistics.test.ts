// The plans that rest on a database's statistics, over two PostgreSQL databases and beside a DuckDB with all the rows.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Database } from "../../src/duckdb/database.js";
import { integersIn } from "../../src/engine/execution/read-values.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { startTestServer } from "../support/server.js";
import { randomFrom } from "./random.js";

const series = (count: number) => `FROM generate_series(1, ${count}) AS series(i)`;
/** Texts that an array's syntax has to quote. */
const CODE = `(CASE i % 6 WHEN 0 THEN '"' WHEN 1 THEN '\\' WHEN 2 THEN ', ' WHEN 3 THEN '{''}' WHEN 4 THEN 'é' ELSE '' END)`;
const SALES = `CREATE TABLE sales (id integer PRIMARY KEY, buyer integer, item bigint, units integer, small smallint,
    price decimal(12,2), big bigint, day date, note text, code text);
  INSERT INTO sales SELECT i, nullif(i * 7 % 331, 5), i % 4000, nullif(i % 11, 3), i % 97, i * 7919 % 100003 * 0.01,
    9223372036854775807 - i::bigint * i * i * 104729, DATE '2020-01-01' + (i % 1000)::integer, 'n' || i % 13,
    ${CODE} || i % 3000 ${series(12_000)};
  CREATE INDEX sales_item ON sales (item)`;
const BUYERS = `CREATE TABLE buyers (id integer PRIMARY KEY, region integer, tier text, ref integer, code text);
  INSERT INTO buyers SELECT i, i % 5, CASE WHEN i % 100 = 0 THEN 'gold' ELSE 'plain' END, nullif(i % 50, 7),
    ${CODE} || i ${series(400)}`;
const ITEMS = `CREATE TABLE items (id bigint PRIMARY KEY, kind text, weight integer);
  INSERT INTO items SELECT i, 'kind' || i % 200, i % 9 ${series(4000)}`;

async function createWorld() {
  const [server, near, far, reference] = await Promise.all([
    startTestServer(),
    createPostgres(),
    createPostgres(),
    Database.open({ threads: 1 }),
  ]);
  for (const [name, database, tables] of [
    ["near", near, [SALES, ITEMS]],
    ["far", far, [BUYERS, ITEMS]],
  ] as const) {
    await database.exec([...tables, "ANALYZE"].join(";"));
    await server.client.activateConnector(name, database.settings);
  }
  for (const statement of [SALES, BUYERS, ITEMS].flatMap((table) => table.split(";"))) await reference.all(statement);
  const close = () => Promise.all([server.close().then(near.close).then(far.close), reference.close()]);
  return { server, reference, close };
}

describePostgres("with statistics", () => {
  let world: Awaited<ReturnType<typeof createWorld>>;
  beforeAll(async () => {
    world = await createWorld();
  });
  afterAll(() => world?.close());

  const bag = (rows: readonly (readonly unknown[])[]) => rows.map((row) => JSON.stringify(row.map(String))).sort();
  async function expectRightRows(sql: string) {
    const expected = await world.reference.all(sql.replace(/\b(near|far)\./g, ""));
    expect(bag(await world.server.rows(sql)), sql).toEqual(bag(expected));
  }
  const planOf = async (sql: string, analyze = false) => (await world.server.client.explain(sql, { analyze })).text;

  /** Checks the answer, and gives the plan with the number of rows that each step fetched. */
  async function run(sql: string) {
    await expectRightRows(sql);
    const text = await planOf(sql, true);
    const counts = [...text.matchAll(/actual: (\d+) row/g)].map(([, count]) => Number(count));
    return { text, fetched: counts.slice(0, -1) };
  }

  test("a rare value's keys go to the other side, and a common one's do not", async () => {
    const of = (tier: string) => `SELECT s.id FROM sales s JOIN buyers b ON b.id = buyer WHERE tier = '${tier}'`;
    expect((await run(of("gold"))).text).toContain("sent 4 keys");
    expect((await run(of("plain"))).text).not.toContain("keys:");
  });

  test("the larger table is read first if its condition leaves less of it", async () => {
    const { fetched } = await run(`SELECT kind, price FROM far.items i JOIN sales ON item = i.id
      WHERE day >= DATE '2020-02-01' AND day < DATE '2020-02-03'`);
    expect(fetched).toEqual([24, 8]);
  });

  test("of two joins, the one that leaves fewer rows gives the keys", async () => {
    const { text } = await run(`SELECT s.id FROM buyers b, far.items i, sales s
      WHERE b.id = buyer AND i.id = item AND region = 1 AND kind = 'kind7'`);
    expect(text).toMatch(/scans sales(\n .*)*\n {2}actual: 60 rows .* sent 20 keys/);
  });

  test("many keys go in one request, whatever their text", async () => {
    const { text, fetched } = await run("SELECT s.id FROM sales s JOIN buyers b USING (code) WHERE region < 3");
    expect(text).toMatch(/ms, sent 240 keys/);
    expect(fetched).toEqual([240, 960]);
    const list = Array.from({ length: 60 }, (_, at) => at * 3);
    for (const members of [`${list}`, `${list}, NULL`, `${list}, 1.5, 99999999999`]) {
      await expectRightRows(
        `SELECT count(*), count(*) FILTER (units NOT IN (${members})) FROM sales WHERE item IN (${members})`,
      );
    }
  });

  test("a column that only the source's condition reads is not fetched", async () => {
    const { text } = await run("SELECT region, s.id FROM sales s JOIN buyers b ON b.id = buyer WHERE note <> 'n1'");
    expect(text).toMatch(/asks: SELECT "t1"."id", "t1"."buyer" FROM .* <> 'n1'/);
    expect(await planOf("SELECT md5(code) FROM sales WHERE note <> 'n1' LIMIT 3")).toContain("LIMIT 3");
  });

  test.each(["price", "units", "big", "DISTINCT units"])("avg(%s) is the engine's, to the last bit", async (value) => {
    const { fetched } = await run(
      `SELECT item, avg(${value}), avg(${value}) FILTER (id > 9000) FROM sales GROUP BY item`,
    );
    expect(fetched).toEqual([4000]);
    expect((await run(`SELECT avg(${value}) FROM sales`)).fetched).toEqual([1]);
    await expectRightRows(`SELECT avg(${value}) FROM sales WHERE note = 'none'`);
  });

  test("an average that the engine rounds in another way stays in it", async () => {
    expect((await run("SELECT buyer, avg(small) FROM sales GROUP BY buyer")).fetched).toEqual([12_000]);
  });

  test.each(["near", "far"])("a correlated aggregate is computed for the outer keys, with items %s", async (place) => {
    const { text, fetched } = await run(`SELECT i.id FROM ${place}.items i
      WHERE kind = 'kind0' AND weight < (SELECT 0.9 * avg(units) FROM sales WHERE item = i.id AND note <> 'n1')`);
    expect(text).toContain("sent 20 keys");
    expect(fetched).toEqual([20, 19]);
  });

  test("a small one goes down whole", async () => {
    const { text } = await run(`SELECT id FROM buyers b WHERE region = 1
      AND id = (SELECT max(id) FROM buyers other WHERE other.ref = b.ref)`);
    expect(text).toContain("runs the whole query");
  });

  test.each([
    "SELECT count(*) FROM sales WHERE buyer = b.ref",
    "SELECT coalesce(sum(units), -1) FROM sales WHERE buyer = b.ref + 320",
    "SELECT sum(units + b.ref) FROM sales WHERE buyer = b.ref",
    "SELECT max(units) FROM sales WHERE buyer IS NOT DISTINCT FROM b.ref",
    "SELECT min(price) FROM sales WHERE buyer = b.ref AND small > b.region * 20",
    "SELECT min(price) FROM sales WHERE buyer = b.ref AND units = b.region",
    "SELECT b.ref + sum(units) FROM sales WHERE buyer = b.ref",
    // This overflows only in rows that no buyer asks for.
    "SELECT sum(buyer * 10000000) FROM sales WHERE buyer = b.ref",
  ])("a correlated subquery keeps its meaning: %s", async (subquery) => {
    await expectRightRows(`SELECT id, (${subquery}) FROM buyers b WHERE id < 60`);
  });

  test("a grouping with two uses is computed once", async () => {
    const { text, fetched } = await run(`WITH totals AS (SELECT buyer, sum(price) AS total FROM sales GROUP BY buyer)
      SELECT buyer FROM totals WHERE total = (SELECT max(total) FROM totals)`);
    expect(fetched, text).toEqual([331]);
  });

  test.each(["EXISTS", "NOT EXISTS"])("%s fetches each value once", async (exists) => {
    const { fetched } = await run(
      `SELECT id FROM buyers b WHERE ${exists} (FROM sales WHERE buyer = b.id AND units > 2)`,
    );
    expect(Math.max(...fetched)).toBe(400);
  });

  test("rows are grouped before a join, and random groupings keep their answers", { timeout: 120_000 }, async () => {
    const { fetched } = await run(
      "SELECT b.id, count(s.id) FROM buyers b LEFT JOIN sales s ON buyer = b.id GROUP BY 1",
    );
    expect(fetched.toSorted()).toEqual([331, 400]);

    const random = randomFrom(1, 0);
    const aggregates = `count(*); count(*); count(units); sum(units); sum(big); sum(price); min(note); max(day); sum(1);
      count(*) FILTER (units > 5); count(coalesce(units, 0)); sum(CASE WHEN units IS NULL THEN 1 ELSE 0 END); max(ref);
      count(DISTINCT note); count(DISTINCT region); sum(region); count(ref); sum(buyer * 6600000)`.split(";");
    const joins = [
      "buyers b JOIN sales s ON buyer = ref",
      "buyers b JOIN sales s ON buyer = b.id AND b.id < 300 AND units > region",
      "buyers b LEFT JOIN sales s ON buyer = b.id AND b.id < 300 AND note <> 'n2'",
      "sales s LEFT JOIN buyers b ON buyer = ref AND units <> 4",
      "buyers b JOIN sales s ON buyer IS NOT DISTINCT FROM ref AND tier < 'a'",
    ];
    let early = 0;
    for (let count = 0; count < 40; count++) {
      const join = random.pick(joins);
      const group = random.pick(["", "", "region, ", "tier, note, ", "ref % 3, ", "buyer, "]);
      const chosen = random.some(1, 3, () =>
        random.pick(aggregates.slice(0, join.startsWith("sales") ? -1 : undefined)),
      );
      const sql = `SELECT ${group}${chosen} FROM ${join} GROUP BY ALL`;
      await expectRightRows(sql);
      if (/asks: .*GROUP BY/.test(await planOf(sql))) early++;
    }
    expect(early).toBeGreaterThan(12);
  });
});

describe("keys from spooled text", () => {
  test("they are distinct and ascending, with NULL last", () => {
    const text = Buffer.from("a\\tb\t10\tx\n\t-3\ty\n\\N\t\\N\tz\nc\t10\t\nd\t9\t\n");
    expect(integersIn(text, 1)).toEqual(["-3", "9", "10", null]);
  });

  test.each(["9007199254740993", "1.5", "", "-", "1e3"])("%j is left to the engine", (value) => {
    expect(integersIn(Buffer.from(`1\n${value}\n`), 0)).toBeUndefined();
  });
});
