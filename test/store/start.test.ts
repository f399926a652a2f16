import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { defineConnector, defineTable, SettingsError } from "../../src/connectors/index.js";
import { START_WAIT_MS } from "../../src/engine/connectors/opening.js";
import { read } from "../delivery/support.js";
import { eventually, gate } from "../sdk/support.js";
import { manualClock } from "../support/clock.js";
import { until } from "../support/wire.js";
import { folder, start } from "./support.js";

/** A kind with the table `KIND_rows`, which opens once `signIn` has resolved. */
function sourceKind(kind, signIn = () => {}) {
  const columns = { id: "integer", day: "date" } as const;
  const table = defineTable({ name: `${kind}_rows`, columns, rows: () => [{ id: 1, day: "2027-01-02" }] });
  const tables = async () => {
    await signIn();
    return [table];
  };
  return defineConnector({ kind, description: "One row.", tables });
}

const daily = (query, more = {}) => ({ query, schedule: 86_400, "report-initial": "with delta", ...more });
const down = () => Promise.reject(new Error("down for repairs"));

test("a configured source that hangs delays only its own triggers, which poll as soon as it is open", async () => {
  const options = {
    dataDir: folder(),
    clock: manualClock(),
    connectors: { fast: {}, slow: {} },
    triggers: {
      a: daily("SELECT id FROM fast_rows"),
      b: daily("((i) s.t. (e (d) (fast-rows i d)))", { language: "fol" }),
      c: daily("SELECT id FROM slow_rows"),
    },
  };
  // The second start binds the triggers to the tables that the first one found.
  for (const _ of ["new", "stored"]) {
    const answer = gate();
    const began = Date.now();
    const server = await start({ ...options, kinds: [sourceKind("fast"), sourceKind("slow", () => answer.opened)] });
    expect(Date.now() - began).toBeLessThan(START_WAIT_MS);
    const polled = async () => (await server.list()).flatMap(({ name, lastPoll }) => (lastPoll ? name : [])).join();
    await until(async () => (await polled()) === "a,b");
    const asked = Promise.all([
      server.rows("SELECT id FROM slow_rows"),
      server.client.listActiveConnectors(),
      server.client.listTables().then((tables) => tables.length),
    ]);
    await expect(server.rows("SELECT nothing FROM fast_rows")).rejects.toThrow("nothing");

    answer.open();
    expect(await asked).toEqual([[[1]], ["fast", "slow"], 2]);
    await until(async () => (await polled()) === "a,b,c");
    expect(await server.list()).toMatchObject(Array(3).fill({ lastError: null, backlog: 1 }));
    await server.close();
  }
});

test("a trigger whose source was down at the start polls when that opens, with no wait of its own", async () => {
  let signIn = down;
  const server = await start({
    clock: manualClock(),
    kinds: [sourceKind("late", () => signIn())],
    connectors: { late: {} },
    triggers: { t: daily("SELECT id FROM late.late_rows") },
  });
  await until(async () => (await server.list())[0].lastError === "late: down for repairs");
  signIn = async () => {};
  await until(async () => (await server.list())[0].backlog === 1);
});

test("bad settings fail the start, though the driver is slow to load and another source hangs", async () => {
  const loadAndRefuse = async () => {
    for (let step = 0; step < 4; step++) {
      for (const end = Date.now() + 200; Date.now() < end; );
      await sleep(1);
    }
    throw new SettingsError("no such site");
  };
  const kinds = [sourceKind("bad", loadAndRefuse), sourceKind("slow", () => gate().opened)];
  await expect(start({ kinds, connectors: { slow: {}, bad: {} } })).rejects.toThrow("bad: no such site");
});

test("a named query with parameters attaches while its source is down, and replace keeps its backlog", async () => {
  const options = { dataDir: folder(), connectors: { db: {} } };
  const day = new Date("2027-01-02");
  const trigger = {
    name: "t",
    query: "SELECT id, :mark IS NULL FROM db_rows WHERE day = :day AND id >= :least",
    parameters: { least: 1, day, mark: day },
    controls: { reportInitial: "with delta" },
    replace: true,
  } as const;
  const first = await start({ ...options, kinds: [sourceKind("db")] });
  await first.client.createTrigger(trigger);
  await until(async () => (await first.list())[0].backlog === 1);
  const [{ id }] = await first.list();
  await first.close();

  const second = await start({ ...options, kinds: [sourceKind("db", down)] });
  const reader = await read(second.client, trigger);
  await eventually(() => expect(reader.deltas).toEqual([{ added: [[1, false]], deleted: [] }]));
  const other = (changes) => second.client.createTrigger({ ...trigger, replace: false, ...changes });
  await expect(other({ parameters: { ...trigger.parameters, least: 2 } })).rejects.toThrow("another query");
  await expect(other({ parameters: { ...trigger.parameters, least: "x" } })).rejects.toThrow("a whole number");
  await expect(other({ query: "SELECT id FROM db_rows WHERE id = ?", parameters: [1] })).rejects.toThrow("repairs");
  expect(await second.list()).toMatchObject([{ id }]);
});
