import { writeFileSync } from "node:fs";
import { get as getOverTls } from "node:https";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { TriggerwareClient } from "../../src/client/index.js";
import { defineConnector, defineTable } from "../../src/connectors/index.js";
import { startServer } from "../../src/server/index.js";
import { appFolder, STOCK, serve, triggerware } from "../cli/support.js";
import { read } from "../docs/support.js";
import { makeCertificate } from "../guard/certificate.js";
import { scriptedSources } from "../polls/source.js";
import { postgres, postgresStore, relayTo } from "../store/support.js";
import { manualClock } from "../support/clock.js";
import { describePostgres } from "../support/databases.js";
import { freePort } from "../support/own-servers.mjs";
import { startTestServer } from "../support/server.js";
import { openWire, until } from "../support/wire.js";

const scripted = scriptedSources();

async function get({ httpPort }, path, options?) {
  const response = await fetch(`http://127.0.0.1:${httpPort}${path}`, options);
  return [response.status, await response.text()];
}

/** Our series, without their prefix. Every line has to be in Prometheus's text format, and no series may come twice. */
async function scrape(server) {
  const [status, text] = await get(server, "/metrics");
  expect(status).toBe(200);
  const lines = text.split("\n").filter((line) => /^[^#]/.test(line) && !/^(nodejs|process)_/.test(line));
  const series = lines.map((line) => {
    const sample = /^triggerware_([a-z_]+(?:\{(?:[a-z]+="(?:[^"\\]|\\[\\"n])*",?)+\})?) ([\d.e+-]+)$/.exec(line);
    expect(sample, line).not.toBeNull();
    // The order of labels means nothing, and prom-client puts `le` first.
    return [sample[1].replace(/\{(le="[^"]*"),(.*)\}/, "{$2,$1}"), Number(sample[2])];
  });
  expect(new Set(series.map(([name]) => name)).size).toBe(series.length);
  return Object.fromEntries(series);
}

const polled = (server, kind, count) =>
  until(async () => (await server.client.serverStatus()).polls[kind].seconds.count === count);

describe("/metrics", () => {
  test("it counts the slots, and polls' durations, lateness, skips, errors and deltas", async () => {
    const clock = manualClock();
    await using server = await startTestServer({ httpPort: 0, parallelism: 1, kinds: [scripted.kind], clock });
    using wire = await openWire(server, "native");
    const slow = await scripted.activate(server, [
      [1, "a"],
      [2, "b"],
    ]);
    const broken = await scripted.activate(server);
    const release = slow.holdNextRead();
    const { handle } = await wire.call("create-polled-query", { query: slow.query, method: "p", schedule: 2 });
    await until(() => slow.signals.length === 1);
    broken.failNextRead();
    await wire.call("create-polled-query", { query: broken.query, method: "q", schedule: 3600 });
    await until(async () => (await scrape(server)).controller_waiting_polls === 1);
    expect(await scrape(server)).toMatchObject({
      controller_registered_nodes: 1,
      controller_registered_slots: 1,
      controller_free_slots: 0,
      connections: 2,
      'queries{kind="polled"}': 2,
    });

    clock.advance(3000);
    release();
    await polled(server, "unnamed", 2);
    slow.rows = [[1, "c"]];
    await wire.call("poll-now", { handle });
    await polled(server, "unnamed", 3);
    await wire.call("poll-now", { handle });
    await polled(server, "unnamed", 4);
    const of = (source) => `{connector="${source.name}",kind="scripted"}`;
    expect(await scrape(server)).toMatchObject({
      controller_free_slots: 1,
      controller_waiting_polls: 0,
      'poll_duration_seconds_count{kind="unnamed"}': 4,
      'poll_duration_seconds_sum{kind="unnamed"}': 3,
      'poll_duration_seconds_bucket{kind="unnamed",le="2.5"}': 3,
      'poll_duration_seconds_bucket{kind="unnamed",le="5"}': 4,
      'poll_duration_seconds_bucket{kind="unnamed",le="+Inf"}': 4,
      'poll_lateness_seconds_sum{kind="unnamed"}': 3,
      'poll_duration_seconds_count{kind="named"}': 0,
      poll_skips_total: 1,
      'poll_errors_total{kind="unnamed",code="connector"}': 1,
      'poll_errors_total{kind="unnamed",code="timeLimit"}': 0,
      'delta_rows_count{kind="unnamed"}': 2,
      'delta_rows_sum{kind="unnamed"}': 5,
      'delta_added_rows_total{kind="unnamed"}': 3,
      'delta_deleted_rows_total{kind="unnamed"}': 2,
      [`connector_requests_total${of(slow)}`]: 3,
      [`connector_rows_total${of(slow)}`]: 4,
      [`connector_errors_total${of(slow)}`]: 0,
      [`connector_requests_total${of(broken)}`]: 1,
      [`connector_errors_total${of(broken)}`]: 1,
    });
  });

  test("it follows the backlog, and names no trigger, query or error", async () => {
    await using server = await startTestServer({ httpPort: 0, dataDir: appFolder(), kinds: [scripted.kind] });
    using wire = await openWire(server, "native");
    const source = await scripted.activate(server, [[1, "a"]]);
    const trigger = { query: `${source.query} WHERE state <> 'private'`, method: "p", schedule: 3600 };
    const { handle } = await wire.call("create-polled-query", {
      ...trigger,
      name: "private",
      "report-initial": "with delta",
    });
    await wire.next("p");
    source.rows = [];
    await wire.call("poll-now", { handle });
    await polled(server, "named", 2);
    source.failNextRead();
    await wire.call("poll-now", { handle });
    await until(async () => (await scrape(server)).triggers_failing === 1);
    await server.client.pauseTrigger("private");
    expect(await scrape(server)).toMatchObject({
      store_triggers: 1,
      triggers: 1,
      triggers_paused: 1,
      backlog_deltas: 2,
      backlog_largest_deltas: 2,
      'poll_errors_total{kind="named",code="connector"}': 1,
    });
    expect((await get(server, "/metrics"))[1]).not.toMatch(/private|source down/);
    await server.client.dropTrigger("private");
    expect(await scrape(server)).toMatchObject({ triggers: 0, backlog_deltas: 0 });
  });

  test("clients cannot make its series grow, and docs/reference/operations.md lists each metric", async () => {
    await using server = await startTestServer({ httpPort: 0 });
    const { client } = server;
    writeFileSync(join(server.dir, "stock.csv"), STOCK);
    await client.activateConnector("f", { type: "files", path: server.dir });
    await server.rows("SELECT * FROM stock");
    await client.execute("CREATE SOURCE s0 (n INTEGER, t TIMESTAMP, WATERMARK FOR t AS t - INTERVAL '1' SECOND)");
    await client.execute("CREATE STREAM large AS SELECT n FROM s0 WHERE n > 1");
    await client.execute("INSERT INTO s0 VALUES (1, '2027-01-01 00:00:01'), (2, '2027-01-01 00:00:01')");
    for (let at = 1; at < 100; at++) await client.execute(`CREATE SOURCE s${at} (n INTEGER)`);
    const before = await scrape(server);
    expect(before).toMatchObject({
      'connector_rows_total{connector="f",kind="files"}': 2,
      'live_state{state="running"}': 1,
      live_ingested_total: 2,
      'live_table_rows{table="large",kind="stream"}': 1,
      'live_table_watermark_seconds{table="s0",kind="source"}': Date.parse("2027-01-01T00:00:00Z") / 1000,
    });

    await client.execute("CREATE SOURCE one_more (n INTEGER)");
    await client.activateConnector("brief", { type: "files", path: server.dir });
    await client.deactivateConnector("brief");
    await expect(client.activateConnector("bad", { type: "files", path: join(server.dir, "no") })).rejects.toThrow();
    const after = await scrape(server);
    expect(Object.keys(after)).toEqual(Object.keys(before));
    expect(after['live_tables{kind="source"}']).toBe(101);

    const served = [...(await get(server, "/metrics"))[1].matchAll(/^# TYPE triggerware_(\w+)/gm)].map((it) => it[1]);
    const section = read("docs/reference/operations.md").split("\n## Metrics\n")[1].split("\n### ")[0];
    const listed = [...section.matchAll(/^\| (`[^|]*)/gm)].flatMap((row) => row[1].match(/\w+/g));
    expect(served.sort()).toEqual(listed.sort());
  });

  test("it needs either token, over the server's TLS, while the probes need none", async () => {
    const { ca, files } = makeCertificate(appFolder());
    await using server = await startServer({ port: 0, httpPort: 0, token: "full", readOnlyToken: "läsa", ...files });
    const status = (path, authorization?) =>
      new Promise((resolve, reject) => {
        const headers = authorization ? { authorization: Buffer.from(authorization).toString("latin1") } : {};
        const options = { host: "127.0.0.1", port: server.httpPort, path, ca, headers };
        getOverTls(options, (response) => resolve(response.resume().statusCode)).on("error", reject);
      });
    expect([await status("/healthz"), await status("/readyz")]).toEqual([200, 200]);
    for (const given of [undefined, "Bearer ful", "Bearer ", "full", "Basic full"]) {
      expect(await status("/metrics", given)).toBe(401);
    }
    for (const given of ["Bearer full", "bearer läsa"]) expect(await status("/metrics", given)).toBe(200);
    await expect(get(server, "/healthz")).rejects.toThrow();

    await using reader = await TriggerwareClient.connectTcp(server.host, server.port, { token: "läsa", tls: { ca } });
    expect(await reader.serverStatus()).toMatchObject({ notReady: [], connections: 1 });
  });
});

describe("the probes", () => {
  test("a server is alive, and not ready, while it starts and while it stops", async () => {
    const httpPort = await freePort();
    const seen = {};
    const look = async (phase) => {
      seen[phase] = await Promise.all(["/healthz", "/readyz"].map((path) => get({ httpPort }, path)));
    };
    const kind = defineConnector({
      kind: "looking",
      description: "It looks at the probes as it opens and closes.",
      async tables({ onClose }) {
        onClose(() => look("stopping"));
        await look("starting");
        return [defineTable({ name: "none", description: "Nothing.", columns: { n: "integer" }, rows: () => [] })];
      },
    });
    const server = await startServer({ port: 0, httpPort, kinds: [kind], connectors: { looking: {} } });
    await look("running");
    await server.close();
    const ok = [200, "ok\n"];
    expect(seen).toEqual({
      starting: [ok, [503, "not ready: starting\n"]],
      running: [ok, ok],
      stopping: [ok, [503, "not ready: stopping\n"]],
    });
    await expect(get({ httpPort }, "/healthz")).rejects.toThrow();
  });

  test("other requests are refused, and a port that cannot be had fails the start", async () => {
    await using server = await startTestServer({ httpPort: 0 });
    expect(await get(server, "/")).toEqual([404, "this port has /healthz, /readyz and /metrics\n"]);
    expect(await get(server, "/metrics", { method: "POST", body: "x" })).toEqual([405, "use GET\n"]);
    expect(await get(server, "/readyz", { method: "HEAD" })).toEqual([200, ""]);
    await expect(startServer({ port: 0, httpPort: server.httpPort })).rejects.toThrow("the port is in use");
    await expect(startServer({ port: 0, httpHost: "127.0.0.1" })).rejects.toThrow("http-host needs http-port");
  });
});

describePostgres("with PostgreSQL", () => {
  test("a store that is down or silent makes the server unready and its status fail, and a source does not", async () => {
    const relay = await relayTo((await postgresStore()).options.store);
    const source = await relayTo((await postgres()).url);
    source.set("down");
    const connectors = { shop: { type: "postgres", url: source.url } };
    await using server = await startTestServer({ httpPort: 0, store: relay.url, connectors, logLevel: "silent" });
    const becomes = (code) => until(async () => (await get(server, "/readyz"))[0] === code);
    await becomes(200);
    expect(await scrape(server)).toMatchObject({ 'connector_active{connector="shop",kind="postgres"}': 0 });

    for (const state of ["silent", "down"]) {
      relay.set(state);
      await becomes(503);
      expect(await get(server, "/readyz")).toEqual([503, "not ready: store\n"]);
    }
    expect(await get(server, "/readyz?exclude=store")).toEqual([200, "ok\n"]);
    expect(await get(server, "/healthz")).toEqual([200, "ok\n"]);
    expect(await scrape(server)).toMatchObject({ ready: 0, store_up: 0 });
    const { code, stdout } = await triggerware(["status", "--connect", `127.0.0.1:${server.port}`]).ended;
    expect([code, stdout.split("\n")[0]]).toEqual([1, "server         NOT READY: the store does not answer"]);
    relay.set("up");
    await becomes(200);
  });

  test("a server with no worker is not ready", async () => {
    await using server = await startTestServer({ httpPort: 0, scheduler: "queue", ...(await postgresStore()).options });
    await until(async () => (await get(server, "/readyz"))[1] === "not ready: workers\n");
    expect(await scrape(server)).toMatchObject({ controller_registered_nodes: 0, controller_registered_slots: 0 });
  });

  test("status shows what a worker process asked of a source, and every line of the log is JSON", async () => {
    const shop = await postgres();
    await shop.exec("CREATE TABLE items AS SELECT n, 'a' || chr(10) || 'b' AS note FROM generate_series(1, 1234) n");
    const cwd = appFolder({
      "warns.mjs": `import { defineConnector } from "triggerware-ts/connector";
        process.on("SIGUSR2", () => { throw Object.assign(new Error("boom"), { password: "hunter2" }); });
        export default defineConnector({ kind: "warns", description: "It warns, and fails.",
          tables() { process.emitWarning("mind the gap"); throw new Error("no way"); } });`,
      "triggerware.toml": `connector-modules = ["./warns.mjs"]
        [connectors.warns]
        [connectors.shop]
        type = "postgres"
        url = "${shop.url}"`,
    });
    const server = await serve(["--scheduler=process", "--parallelism=2", "--data-dir=data"], { cwd });
    const client = await TriggerwareClient.connectTcp("127.0.0.1", server.port);
    onTestFinished(() => client.close());
    await client.createTrigger({
      name: "all",
      query: "SELECT * FROM items",
      schedule: 3600,
      controls: { reportInitial: "with delta" },
    });
    await polled({ client }, "named", 1);
    await until(async () => (await client.serverStatus()).triggers.backlog === 1);

    const { code, stdout } = await triggerware(["status", "--connect", server.address]).ended;
    expect(code).toBe(0);
    expect(stdout).toMatch(/^scheduler +process, 1 worker, 2 of 2 slots free$/m);
    expect(stdout).toMatch(/^ {2}backlog +1 delta,/m);
    expect(stdout).toMatch(/^named polls +1 run, 0 failed\n {2}duration +mean [\d.]+ m?s, 99% within/m);
    expect(stdout).toMatch(/^ {2}deltas +1, 1,234 rows added, 0 deleted$/m);
    expect(stdout).toMatch(/^shop +\| postgres \| active +\| +[1-9] \| 1234 \| +0$/m);
    expect(stdout).toMatch(/^warns +\| warns +\| not active \| +0 \| +0 \| +[1-9]\d*$/m);

    const crash = await server.stop("SIGUSR2");
    expect(crash).toMatchObject({ code: 1, stderr: expect.not.stringContaining("hunter2") });
    const lines = crash.stderr
      .trimEnd()
      .split("\n")
      .map((line) => JSON.parse(line));
    expect(lines).toContainEqual(expect.objectContaining({ msg: "crashed", stack: expect.stringContaining("boom") }));
    expect(lines).toContainEqual({ level: "warn", time: expect.any(String), warning: "Warning", msg: "mind the gap" });
    expect(lines).toContainEqual(
      expect.objectContaining({ connector: "warns", msg: expect.stringContaining("no way") }),
    );
  });
});
