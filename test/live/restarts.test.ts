import { open } from "node:fs/promises";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { Engine } from "../../src/engine/engine.js";
import { Live } from "../../src/live/live.js";
import { executeStatement } from "../../src/live/statements/execute.js";
import { NEVER } from "../../src/util/abort.js";
import { systemClock } from "../../src/util/clock.js";
import { serve } from "../cli/support.js";
import { until } from "../support/wire.js";
import { cachedShop, linesOf, liveWire, sorted, startLive, tempDir } from "./support.js";

const READINGS = "CREATE SOURCE r (v INT, ts TIMESTAMP, WATERMARK FOR ts)";
const SUMS = `CREATE STREAM sums AS SELECT sum(v) AS v FROM TUMBLE(passed, ts, INTERVAL '1 minute')
  GROUP BY window_start EMIT ON WINDOW CLOSE`;

/** Attaches to a durable trigger. Each member polls, and gives the next delta or the next error. */
async function trigger(live, name, query) {
  const { handle } = await live.call("create-polled-query", {
    name,
    query,
    method: name,
    "report-initial": "with delta",
  });
  const next = async () => {
    await live.call("poll-now", { handle });
    return live.next(name);
  };
  return {
    error: async () => (await next()).error,
    async delta() {
      let told = await next();
      while (told.error) told = await live.next(name);
      await live.call("acknowledge", { handle, seq: told.seq });
      return { seq: told.seq, added: sorted(told.delta.added), deleted: told.delta.deleted };
    },
  };
}

test("durable triggers over a source and a stream report only what changed across kill -9", async () => {
  const dataDir = await tempDir();
  const start = async (...statements) => {
    const server = await serve(["--data-dir", dataDir], {});
    const live = await liveWire({ host: "127.0.0.1", port: server.port });
    await live.sql(...statements);
    const rows = await trigger(live, "rows", "SELECT * FROM t");
    return { server, live, rows, sum: await trigger(live, "sum", "SELECT * FROM total") };
  };
  const first = await start(
    "CREATE SOURCE t (id INT PRIMARY KEY, v DOUBLE)",
    "CREATE STREAM total AS SELECT sum(v) AS v FROM t",
    "INSERT INTO t VALUES (1, 0.5)",
  );
  expect([(await first.rows.delta()).added, (await first.sum.delta()).added]).toEqual([[[1, 0.5]], [[0.5]]]);
  await first.live.call("checkpoint");
  await first.live.insert("t", [2, 4]);
  await first.server.stop("SIGKILL");

  const { live, rows, sum } = await start();
  expect(await rows.delta()).toEqual({ seq: 2, added: [[2, 4]], deleted: [] });
  expect(await sum.delta()).toEqual({ seq: 2, added: [[4.5]], deleted: [[0.5]] });
  await live.sql("DROP STREAM total");
  expect(await sum.error()).toMatch(/total/);
});

test.each(["shop.items", "s"])(
  "a durable trigger on %s deletes nothing while the cached database is away",
  async (table) => {
    const { database, shop, options } = await cachedShop();
    const attach = (live) => trigger(live, "ids", `SELECT id FROM ${table}`);
    const first = await startLive({ ...options, connectors: { shop } }, "CREATE STREAM s AS SELECT id FROM shop.items");
    expect(await (await attach(first)).delta()).toEqual({ seq: 1, added: [[1]], deleted: [] });
    await first.server.close();

    database.exec("INSERT INTO items VALUES (2)");
    const live = await startLive(options);
    const ids = await attach(live);
    expect(await ids.error()).toMatch(/shop/);
    await live.call("activate-connector", { name: "shop", "json-data": shop });
    await until(() => live.table("s").catch(() => false));
    expect(await ids.delta()).toEqual({ seq: 2, added: [[2]], deleted: [] });
  },
);

test("windows over a stream that has failed stay open across a restart", async () => {
  const options = { dataDir: await tempDir(), logLevel: "silent" };
  const first = await startLive(options, READINGS, "CREATE STREAM passed AS SELECT ts, v * 2 AS v FROM r", SUMS);
  await first.insert("r", [1, 1000]);
  await first.insert("r", [2_000_000_000, 2000], [2, 3000]);
  await first.call("advance-watermark", { table: "r", watermark: 60_000 });
  await first.server.close();

  const live = await startLive(options);
  await live.apply(["r", "delete", [2_000_000_000, 2000]]);
  expect(await until(() => live.table("sums").catch(() => false))).toEqual([[6]]);
});

test("a write that is under way when the server closes reaches the windows over a stream", async () => {
  const dataDir = await tempDir();
  const warn = () => {};
  const engine = await Engine.open({ dataDir, filesRoots: [], hiddenPaths: [], connectors: {}, kinds: [], warn });
  const consumerPolicy = { webhookHosts: [], files: engine.connectors.files, onlyConfiguredConnectors: false };
  const live = await Live.open({ engine, dataDir, consumerPolicy, clock: systemClock, warn });
  const rerun = "CREATE STREAM passed AS SELECT ts, v FROM r WHERE regexp_matches(v::TEXT, '[0-9]+')";
  for (const sql of [READINGS, rerun, SUMS]) await executeStatement(sql, live, NEVER);
  let closing: Promise<void> | undefined;
  await live.writes.insert(live.writes.source("r"), () => {
    closing = live.close();
    return [
      [5, 1_000_000],
      [7, 61_000_000],
    ];
  });
  await closing;
  await engine.close();

  expect(await (await startLive({ dataDir })).table("sums")).toEqual([[5]]);
});

test("with only configured connectors, no sink writes a file, and an earlier one keeps its deltas", async () => {
  const [dataDir, root] = [await tempDir(), await tempDir()];
  const options = { dataDir, filesRoots: [root], logLevel: "silent" };
  const first = await startLive(options, "CREATE SOURCE t (id INT)", "CREATE SINK k FROM t WITH (path = 'k.jsonl')");
  await first.server.close();

  const locked = await startLive({ ...options, onlyConfiguredConnectors: true });
  const why = /only-configured-connectors/;
  await expect(locked.sql("CREATE SINK other FROM t WITH (path = 'other.jsonl')")).rejects.toThrow(why);
  await locked.insert("t", [1]);
  await until(async () => why.test((await locked.call("list-sinks")).sinks[0].error));
  expect(await linesOf(join(root, "k.jsonl"))).toEqual([]);
  await locked.server.close();

  await (await startLive(options)).call("shutdown-pipeline");
  expect(await linesOf(join(root, "k.jsonl"))).toMatchObject([{ seq: 1, added: [{ id: 1 }] }]);
});

test("a stream's old rows are never read beside its source's new ones while its recovery waits for the disk", async () => {
  const dataDir = await tempDir();
  const statements = ["CREATE SOURCE t (v INT)", "CREATE STREAM twice AS SELECT v * 2 AS v FROM t"];
  const live = await startLive({ dataDir, logLevel: "silent" }, ...statements);
  await live.insert("t", [1], [2_000_000_000]);
  const handle = await open(join(dataDir, "probe"), "w");
  const prototype = Object.getPrototypeOf(handle);
  await handle.close();
  const gates: (() => void)[] = [];
  const spy = vi.spyOn(prototype, "datasync").mockImplementation(() => new Promise<void>((done) => gates.push(done)));
  const mending = live.apply(["t", "delete", [2_000_000_000]]);
  await until(async () => gates.length > 0 && !(await live.call("list-streams")).streams[0].error);

  const missed = "SELECT count(*) FROM t WHERE v = 1 AND 2 NOT IN (SELECT v FROM twice)";
  const early = await live.rows(missed).catch((error) => error.message);
  spy.mockRestore();
  for (const gate of gates) gate();
  await mending;
  expect([early, await live.rows(missed)]).toEqual([expect.stringMatching(/twice has failed/), [[0]]]);
});
