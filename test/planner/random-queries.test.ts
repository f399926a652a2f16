// PLANNER_SEED and PLANNER_QUERIES give another run or a longer one. A miss is shrunk, and says how to repeat it.
import { expect, test } from "vitest";
import { describeMysql, describePostgres } from "../support/databases.js";
import { judge, type Manner, type Verdict } from "./judge.js";
import { randomQuery } from "./queries.js";
import { randomFrom } from "./random.js";
import { print, type Sql, shrink } from "./sql-tree.js";
import { createWorld, type World } from "./world.js";

const SEED = fromEnvironment("PLANNER_SEED") ?? 1;
const QUERIES = fromEnvironment("PLANNER_QUERIES") ?? 200;
/** Runs that one query of the seed, and prints its tables and its plan. */
const ONLY = fromEnvironment("PLANNER_ONLY");
const QUERIES_PER_WORLD = 100;
/** The first queries also run a second time, for their plans. */
const ANALYZED = Math.min(QUERIES, 200);
const MAX_MISSES = 20;

function fromEnvironment(name: string): number | undefined {
  const text = process.env[name];
  if (text && !/^\d+$/.test(text)) throw new Error(`${name} must be a whole number, not "${text}"`);
  return text ? Number(text) : undefined;
}

/** Signs in an analyzed plan that the planner did more than read whole tables, and the least share of queries with each. */
const FEATS = [
  { name: "pushed a condition", sign: /^ {2}pushed: /m, least: 0.1 },
  { name: "pushed the whole query", sign: /runs the whole query/, least: 0.05 },
  { name: "pushed a part of the query", sign: /runs a part of the query/, least: 0.02 },
  { name: "sent keys", sign: /, sent [1-9]\d* key/, least: 0.05 },
  { name: "supplied a required column", sign: /, asked for [1-9]\d* value/, least: 0.03 },
];

describePostgres("with PostgreSQL", () => {
  describeMysql("and MySQL", () => {
    const timeout = 120_000 + QUERIES * 1000;

    test("a query gives the same rows wherever its tables are", { timeout }, async () => {
      const misses: string[] = [];
      const seen: Record<string, number> = {};
      const count = (what: string) => Object.assign(seen, { [what]: (seen[what] ?? 0) + 1 });
      const [first, end] = ONLY === undefined ? [0, QUERIES] : [ONLY, ONLY + 1];

      for (let number = first; number < end && misses.length < MAX_MISSES; ) {
        const worldNumber = Math.floor(number / QUERIES_PER_WORLD);
        // In every third world most joins have too many keys, and fall back to a scan.
        await using world = await createWorld(randomFrom(SEED, worldNumber), worldNumber % 3 === 1 ? 3 : undefined);
        for (; number < Math.min(end, (worldNumber + 1) * QUERIES_PER_WORLD); number++) {
          const { sql, manner } = await draw(world, number);
          const text = print(sql);
          if (ONLY !== undefined) console.log([...world.script, text, await planOf(world, text)].join(";\n"));
          const verdict = await judge(world, text, manner);
          if (verdict.kind === "right") {
            count("compared");
            if (verdict.rows > 0) count("had rows");
            const plan = number < ANALYZED ? await planOf(world, text, true) : "";
            for (const { name, sign } of FEATS) if (sign.test(plan)) count(name);
          } else if (verdict.kind !== "void" && misses.length < MAX_MISSES) {
            misses.push(await describeMiss(world, number, sql, manner, verdict));
          }
        }
      }

      if (misses.length > 0) expect.fail(misses.join("\n\n"));
      if (ONLY !== undefined) return;
      const share = (what: string, of = QUERIES) => (seen[what] ?? 0) / of;
      expect(share("compared")).toBeGreaterThan(0.95);
      expect(share("had rows")).toBeGreaterThan(0.7);
      for (const { name, least } of FEATS) expect(share(name, ANALYZED), name).toBeGreaterThan(least);
    });
  });
});

/** A query with no rows shows little, and random conditions leave many so. Most of those are drawn again. */
async function draw(world: World, number: number) {
  const random = randomFrom(SEED, number, 0);
  for (;;) {
    const { sql, ordered } = randomQuery(random, world.tables);
    const rows = await world.reference.all(print(sql)).catch(() => undefined);
    const way = random.pick(["executed", "executed", "executed", "prepared", "watched", "watched"] as const);
    if (rows?.length !== 0 || random.chance(0.2)) return { sql, manner: { ordered, way } };
  }
}

const planOf = async ({ client }: World, sql: string, analyze = false) => (await client.explain(sql, { analyze })).text;

async function describeMiss(world: World, number: number, sql: Sql, manner: Manner, miss: Verdict): Promise<string> {
  const sort = (verdict: Verdict) => (verdict.kind === "error" ? verdict.detail.slice(0, 24) : verdict.kind);
  const smallest = print(await shrink(sql, async (text) => sort(await judge(world, text, manner)) === sort(miss)));
  const verdict = await judge(world, smallest, manner);
  return [
    `PLANNER_SEED=${SEED} PLANNER_ONLY=${number}, ${manner.way}, shrunk: ${smallest}`,
    `${verdict.kind}: ${"detail" in verdict ? verdict.detail : `it failed once, as ${JSON.stringify(miss)}`}`,
    await planOf(world, smallest).catch(() => "It has no plan."),
  ].join("\n");
}
