import { readFileSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { FolQuery, PreparedQuery } from "../../src/client/index.js";
import { BUILT_INS } from "../../src/fol/compile.js";
import { createPostgres, describePostgres, type TestDatabase } from "../support/databases.js";
import { folServer, load, PEOPLE, sorted } from "./support.js";

const TWINS = [
  ['((n) s.t. (person n $ "Oslo"))', "select name from person where city = 'Oslo'"],
  ["((n y) s.t. (and (person n y $) (>= y 18)))", "select name, age from person where age >= 18"],
  [
    "((n c) s.t. (E (f) (and (knows n f) (person f $ c))))",
    "select k.a, p.city from knows k, person p where p.name = k.b",
  ],
  [
    '((n) s.t. (or (person n $ "Oslo") (knows n "Ann")))',
    "select name from person where city = 'Oslo' union select a from knows where b = 'Ann'",
  ],
  [
    "((n) s.t. (and (person n $ $) (not (knows n $))))",
    "select name from person p where not exists (select 1 from knows where a = p.name)",
  ],
  [
    "((n) s.t. (E (y) (and (person n y $) (A (z) (implies (person $ z $) (<= z y))))))",
    "select name from person p where not exists (select 1 from person where age > p.age)",
  ],
  ["((n left) s.t. (E (y) (and (person n y $) (+ y left 67))))", "select name, 67 - age from person"],
  ['((n) s.t. (and (person n $ $) (starts-with n "an")))', "select name from person where lower(name) like 'an%'"],
  [
    '((n) s.t. (and (person n $ $) (xor (knows n "Ann") (knows n "Bo"))))',
    "select name from person, knows where a = name and b in ('Ann','Bo') group by name having count(*) = 1",
  ],
  ["((i) s.t. (integer-in-range i 1 2))", "select 1 union select 2"],
];

const manual = readFileSync(new URL("../../docs/reference/fol.md", import.meta.url), "utf8");
const MANUAL_TWINS = [...manual.matchAll(/^```lisp\n([^`]*)```\n\n```sql\n([^`]*)```/gm)].map((match) =>
  match.slice(1),
);

const asSet = (rows) => sorted([...new Map(rows.map((row) => [JSON.stringify(row), row])).values()]);

function agreesWithTwins(server, rowsOfSql) {
  test.each([...TWINS, ...MANUAL_TWINS])("%s", async (fol, sql) => {
    const expected = asSet(await rowsOfSql(sql));
    expect(expected).not.toEqual([]);
    expect(await server.answer(fol)).toEqual(expected);
  });

  test("a free variable does what a named parameter does", async () => {
    await using query = await new PreparedQuery(server.client, new FolQuery("((n) s.t. (person n $ town))")).register();
    query.setParameter("TOWN", "Oslo");
    const expected = asSet(await rowsOfSql("select name from person where city = 'Oslo'"));
    expect(sorted(await (await query.execute()).toArray())).toEqual(expected);
  });
}

describe("a formula gives the rows of its SQL twin, as a set", () => {
  const server = folServer({ town: PEOPLE });
  agreesWithTwins(server, (sql) => server.rows(sql));
});

describePostgres("over PostgreSQL, a formula gives the rows that PostgreSQL gives for its twin", () => {
  const server = folServer();
  let database: TestDatabase;
  beforeAll(async () => {
    database = await createPostgres();
    await load(database, PEOPLE);
    await server.client.activateConnector("town", database.settings);
  });
  afterAll(() => database.close());
  agreesWithTwins(server, (sql) => database.query(sql));
});

test("the manual has a twin for each example, and lists every built-in relation", () => {
  expect(MANUAL_TWINS.length).toBeGreaterThan(8);
  expect(MANUAL_TWINS).toHaveLength(manual.match(/^```sql$/gm).length);
  expect([...BUILT_INS.keys()].filter((name) => !manual.includes(`\`(${name} `))).toEqual([]);
});
