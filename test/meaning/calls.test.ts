import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { PreparedQuery, SqlQuery } from "../../src/client/index.js";
import { Database } from "../../src/duckdb/database.js";
import { isDefined } from "../../src/duckdb/macros/functions/index.js";
import { compile } from "../../src/live/incremental/index.js";
import { BUILT_IN } from "../../src/sql/postgres/calls.js";
import { NEVER } from "../../src/util/abort.js";
import { testEngine } from "../incremental/support.js";
import { startTestServer, type TestServer } from "../support/server.js";

let server: TestServer;
const engine = testEngine();
beforeAll(async () => {
  server = await startTestServer();
  const path = join(server.dir, "orders.csv");
  await writeFile(path, "id,name,placed\n1,ann lee,2024-01-02 03:04:05\n2,bob,2024-02-03 04:05:06\n");
  await server.client.activateConnector("shop", { type: "files", path });
});
afterAll(() => server.close());

const row = async (list: string) => (await server.rows(`SELECT ${list}`))[0];

test("what only DuckDB has keeps its meaning", async () => {
  expect(
    await row(`format('{} of {}', 1, 'a'), format('{:.1f}% done', 2.25::DOUBLE * 2), concat([1], [2]), cardinality(MAP {1: 2}),
      json_extract_path_text('{"a": [5]}', '$.a[0]'), main.substr('abc', -1), substr('abc', 3, -2), regexp_matches('ab', 'b'),
      regexp_replace('ab', 'b', '\\0\\0'), array_length([]), decode(encode('é')), date_part(['year'], DATE '2024-01-02').year`),
  ).toEqual(["1 of a", "4.5% done", [1, 2], 1, "5", "c", "ab", true, "abb", 0, "é", 2024]);
});

test("a column is named after the call as it was written", async () => {
  const names = {
    "upper(name)": 'upper("name")',
    "substring(name FROM id)": 'main."substring"("name", id)',
    "trim(name)": 'main."trim"("name")',
    "concat(id, initcap(name))": 'concat(id, initcap("name"))',
    "to_char(placed, 'YYYY')": "to_char(placed, 'YYYY')",
    "json_object_agg(id, name)": 'json_object_agg(id, "name")',
  };
  const { columns } = await server.client.executeQuery(`SELECT ${Object.keys(names)} FROM orders GROUP BY ALL`);
  expect(columns).toEqual(Object.values(names));
});

test("a call takes aggregates, windows, subqueries, aliases and an outer query's columns", async () => {
  expect(
    await server.rows(`
      SELECT to_char(placed, 'Mon') AS month, initcap(max(name)), format('%s', sum(id)), to_char(rank() OVER (ORDER BY max(id)), 'FM0th'),
        regexp_match((SELECT min(name) FROM orders), '(l)'), upper(month), (SELECT initcap('x' || month))
      FROM orders GROUP BY to_char(placed, 'Mon') HAVING to_char(count(*), 'FM9') = '1' ORDER BY max(id) LIMIT 1`),
  ).toEqual([["Jan", "Ann Lee", "1", "1st", ["l"], "JAN", "Xjan"]]);
});

test("a name that is no call stays", async () => {
  expect(
    await server.rows(`WITH upper(a) AS (SELECT 'x'), trim(b) AS (SELECT 1)
      SELECT DISTINCT ON (a) upper(a), c, d FROM upper JOIN trim ON upper('ß') = 'ß', (SELECT 2) round(c), range(1) AS age(d)`),
  ).toEqual([["X", 2, 0]]);
});

test("a volatile argument is computed once", async () => {
  const halves = "count(*) FILTER (round(floor(random() * 2) + 0.5) NOT IN (0, 2))";
  const parts = "count(*) FILTER (substr('ab', (random() > 0.5)::int * 3 - 1, 3) NOT IN ('a', 'b'))";
  expect(await row(`${halves}, ${parts} FROM range(500)`)).toEqual([0, 0]);
});

test("nested calls do not multiply", async () => {
  const nested = (call: (inner: string) => string, first: string) =>
    Array.from({ length: 14 }).reduce<string>(call, first);
  expect(
    await row(`${nested((x) => `round(${x})`, "2.5::float8")}, ${nested((s) => `lpad(${s}, 2, chr(120))`, "'a'")}`),
  ).toEqual([2, "xa"]);
});

test("a half that is a decimal in PostgreSQL rounds away from zero", async () => {
  expect(
    await row(
      "round(mean), to_char(mean, 'FM9'), round(f) FROM (SELECT avg(id + 1) AS mean, 2.5::float8 AS f FROM orders)",
    ),
  ).toEqual([3, "3", 2]);
});

test("parameters keep their types", async () => {
  const query = new PreparedQuery(
    server.client,
    `SELECT substring(name, :start), to_char(placed, :pattern), date_trunc(:unit, placed)::text,
    format(:format, id), concat(:prefix, id), regexp_replace(name, :regex, '') FROM orders WHERE upper(:name) = upper(name)`,
  );
  const values = { start: -1, pattern: "DD Mon", unit: "month", format: "#%s", prefix: "n", regex: "o", name: "Bob" };
  await query.register();
  for (const [name, value] of Object.entries(values)) query.setParameter(name, value);
  expect(await (await query.execute()).pull(9)).toEqual([["bob", "03 Feb", "2024-02-01 00:00:00", "#2", "n2", "bb"]]);
});

test("the clock's functions take empty brackets", async () => {
  expect(
    await row("current_timestamp() = now(), current_date() = current_date, current_time() = current_time"),
  ).toEqual([true, true, true]);
});

test.each([
  ["to_char(1)", "to_char() does not take 1 argument(s)"],
  ["to_char(1, 'RN')", "to_char() cannot print a number as RN"],
  ["to_char('2024-01-02', 'YYYY')", "cast this VARCHAR"],
  ["to_date('2024-02-30', 'YYYY-MM-DD')", 'the text "2024-02-30" is no time of the pattern YYYY-MM-DD'],
  ["to_date('2024-10', 'IYYY-IW')", "cannot read the field IYYY"],
  ["to_number('12345', '999')", "is no number of the pattern 999"],
  [
    "initcap(name), upper(id) FROM orders",
    "of upper() has a type that it does not take; add a cast (line 1, column 23)",
  ],
  ["round(name) FROM orders", "an argument of round() has a type"],
  ["upper(name), lower(id) FROM orders", "'lower(BIGINT)'"],
  ["format('%d', 1)", "format() takes %s, %I and %L"],
  ["1,\n initcap(nmae) FROM orders", "did you mean name? (line 2, column 10)"],
])("what cannot be done is a clear error (%#)", (list, message) => expect(row(list)).rejects.toThrow(message));

test("a live query over these calls is maintained", async () => {
  await engine.declare({ t: { columns: { s: "VARCHAR", n: "INTEGER", f: "DOUBLE", ts: "TIMESTAMP" } } });
  const bound = await engine.bind(
    `SELECT substring(s, n), substr(s, n, n), trim(s), btrim(s), upper(s), concat(s, n, n > 1), concat_ws(',', s, ts), round(f), round(n),
      extract(second FROM ts), extract(epoch FROM ts), extract(minute FROM ts) / 15, date_trunc(lower('DAY'), ts), date_part(lower('DAY'), ts)
    FROM t`,
    "watched",
  );
  expect(compile(await bound.plan(NEVER))).toMatchObject({ ok: true });
});

test("other dialects keep their own meaning", async () => {
  const query = "SELECT substring('abc', -1), substr('abc', -2, 1)";
  for (const dialect of ["mysql", "sqlite"] as const)
    expect(await (await server.client.executeQuery(new SqlQuery(query, { dialect }))).pull(1)).toEqual([["c", "b"]]);
});

test("a call that we have no form for is left to DuckDB only if it has the name", async () => {
  const database = await Database.open();
  const names = (await database.all("SELECT function_name FROM duckdb_functions()")).flat().map(String);
  await database.close();
  expect([...new Set(names.filter(isDefined))].sort()).toEqual([...BUILT_IN].sort());
});

test("DuckDB's timezone takes an interval", async () => {
  expect(await row("timezone(INTERVAL '1 hour', TIMETZ '10:00:00+00')::text")).toEqual(["11:00:00+01"]);
});
