// SHARING_SEED and SHARING_QUERIES give another run or a longer one.
import { expect, test, vi } from "vitest";
import { PreparedQuery } from "../../src/client/index.js";
import { BatchStatement } from "../../src/polling/sharing/batch-statement.js";
import { SQL_TYPES, VALUES } from "../planner/data.js";
import { randomQuery } from "../planner/queries.js";
import { type Random, randomFrom } from "../planner/random.js";
import { print } from "../planner/sql-tree.js";
import { createWorld, type World } from "../planner/world.js";
import { describeMysql, describePostgres } from "../support/databases.js";
import { bag, Probe } from "./support.js";

const SEED = Number(process.env.SHARING_SEED ?? 1);
const QUERIES = Number(process.env.SHARING_QUERIES ?? 25);
const POLLS = 4;
const LITERAL =
  /'(?:[^']|'')*'(?:::(DOUBLE|DATE|TIMESTAMP))?|(?<=(?:[-=<>+*%]|BETWEEN|AND|THEN|ELSE) |IN \()\d+(\.\d+)?\b/g;

/** Turns up to three of a query's constants into parameters, with sets of values of which the first is the query's own. */
function withParameters(random: Random, sql: string) {
  const chosen = new Set([0, 1, 2].map(() => random.pick([...sql.matchAll(LITERAL)])?.index));
  const choices: unknown[][] = [];
  const query = sql.replace(LITERAL, (text, type, fraction, index) => {
    const quoted = text.startsWith("'");
    if (!chosen.has(index) || (!quoted && text.length > 6)) return text;
    const kind = type?.toLowerCase() ?? (quoted ? "text" : fraction ? "decimal" : "int");
    const own = quoted ? text.slice(1, text.lastIndexOf("'")).replaceAll("''", "'") : text;
    const other = () => (random.chance(0.05) ? null : random.chance(0.3) ? own : random.pick(VALUES[kind]));
    const texts = [own, ...Array.from({ length: POLLS - 1 }, other)];
    choices.push(texts.map((text) => (text !== null && ["int", "double"].includes(kind) ? Number(text) : text)));
    return `CAST($${choices.length} AS ${SQL_TYPES[kind]})`;
  });
  return { query, sets: Array.from({ length: POLLS }, (_, at) => choices.map((values) => values[at])) };
}

/** A query with parameters and some rows, and its answers when it is simply executed. */
async function draw({ tables, client, reference }: World, random: Random) {
  for (;;) {
    const sql = print(randomQuery(random, tables).sql);
    const { query, sets } = withParameters(random, sql);
    // Other values could keep a recursion from ending.
    const rows = query === sql || sql.includes("RECURSIVE") ? [] : await reference.all(sql).catch(() => []);
    if (rows.length === 0 || rows.length > 1000) continue;
    await using prepared = await new PreparedQuery(client, query).register().catch(() => undefined);
    const answers = [];
    for (const values of prepared ? sets : []) {
      for (const [at, value] of values.entries()) prepared.setParameter(at + 1, value);
      const result = prepared.execute().then((it) => it.toArray());
      answers.push(await result.then(bag, () => undefined));
    }
    if (answers.some(Boolean)) return { query, sets, answers };
  }
}

describePostgres("with PostgreSQL", () => {
  describeMysql("and MySQL", () => {
    const timeout = 60_000 + QUERIES * 3000;

    test("polls of any query that run as one statement get the rows that each gets alone", { timeout }, async () => {
      using runs = vi.spyOn(BatchStatement.prototype, "run");
      await using world = await createWorld(randomFrom(SEED, 0), undefined);
      let batched = 0;
      for (let number = 0; number < QUERIES; number++) {
        const { query, sets, answers } = await draw(world, randomFrom(SEED, number, 1));
        const probes = await Promise.all(sets.map((values) => Probe.open(world.client, query, values).catch(() => {})));
        runs.mockClear();
        const outcomes = await Promise.all(probes.map((probe) => probe?.poll()));
        if (runs.mock.settledResults.some(({ type }) => type === "fulfilled")) batched++;
        for (const [at, added] of answers.entries()) {
          const label = `query ${number} with ${JSON.stringify(sets[at])}: ${query}`;
          if (added) expect.soft(outcomes[at], label).toEqual({ added, deleted: [] });
        }
        await Promise.all(probes.map((probe) => probe?.close()));
      }
      if (process.env.SHARING_QUERIES) console.log(`${batched} of ${QUERIES} ran as one statement`);
      expect(batched / QUERIES).toBeGreaterThan(0.4);
    });
  });
});
