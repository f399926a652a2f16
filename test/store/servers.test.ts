import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { Store } from "../../src/store/store.js";
import { manualClock } from "../support/clock.js";
import { describePostgres } from "../support/databases.js";
import { startReceiver } from "../support/receiver.js";
import { until } from "../support/wire.js";
import { folder, nextDelta, postgres, relayTo, start } from "./support.js";

/** A store, and a way to start servers on it. They share a clock, which only the test moves. */
async function cluster(common = {}) {
  const database = await postgres();
  const clock = manualClock();
  const join = (options = {}) =>
    start({ store: database.url, storeKey: "the key of these tests", clock, ...common, ...options });
  /** A server whose way to the store the test can cut. It is the only one that is soon given up. */
  const joinFragile = async (options = {}) => {
    const relay = await relayTo(database.url);
    return { ...(await join({ store: relay.url, failoverTimeout: 2, ...options })), relay };
  };
  const count = async (from) => (await database.query(`SELECT count(*)::int FROM triggerware_${from}`))[0][0];
  return { database, clock, join, joinFragile, count };
}

const shows = (server, check) => until(async () => check((await server.list())[0]));

describePostgres("servers that share a store", () => {
  test("a trigger of one is listed, read, polled, paused, replaced and dropped on another", async () => {
    const { clock, join } = await cluster();
    const [a, b] = await Promise.all([join(), join()]);
    const source = await a.source([[1, "a"]]);
    expect(await b.rows(source.query)).toEqual([[1, "a"]]);
    await a.register({ query: source.query, schedule: 5 });
    expect(await nextDelta(a.wire)).toEqual([1, [[1, "a"]], []]);

    const { handle } = await b.register({});
    expect(await a.wire.next("p")).toMatchObject({ detached: "taken-over" });
    expect(await nextDelta(b.wire)).toEqual([1, [[1, "a"]], []]);
    await b.wire.call("acknowledge", { handle, seq: 1 });
    const reads = source.signals.length;
    source.rows = [[1, "b"]];
    clock.advance(5000);
    expect(await nextDelta(b.wire)).toEqual([2, [[1, "b"]], [[1, "a"]]]);
    const listed = await b.list();
    expect(listed).toEqual(await a.list());
    const times = { lastPoll: "2027-01-01T00:00:05.000Z", nextPoll: "2027-01-01T00:00:10.000Z" };
    expect(listed).toMatchObject([{ attached: true, backlog: 1, acknowledged: 1, ...times }]);
    expect(source.signals).toHaveLength(reads + 1);

    source.failNextRead();
    await b.wire.call("poll-now", { handle });
    expect(await b.wire.next("p")).toMatchObject({ code: -32004, error: expect.stringContaining("source down") });
    expect(await b.list()).toMatchObject([{ lastError: expect.stringContaining("source down") }]);

    await b.wire.call("pause-trigger", { name: "t" });
    await shows(b, ({ nextPoll }) => nextPoll === null);
    source.rows = [];
    clock.advance(5000);
    expect(await a.list()).toMatchObject([{ paused: true, backlog: 1 }]);
    await b.wire.call("resume-trigger", { name: "t" });
    expect(await nextDelta(b.wire)).toEqual([3, [], [[1, "b"]]]);
    expect(source.signals).toHaveLength(reads + 3);

    await b.register({ query: source.query, schedule: 60, method: null });
    await shows(b, ({ nextPoll }) => nextPoll === "2027-01-01T00:01:10.000Z");
    await a.register({ query: "SELECT 7", replace: true });
    expect(await b.wire.next("p")).toMatchObject({ detached: "replaced" });
    expect(await nextDelta(a.wire)).toEqual([4, [[7]], []]);
    await b.wire.call("drop-trigger", { name: "t" });
    expect(await a.wire.next("p")).toMatchObject({ detached: "dropped" });
    expect([await a.list(), clock.pendingTimers()]).toEqual([[], 0]);

    await b.client.deactivateConnector(source.name);
    expect(await a.client.listActiveConnectors()).toEqual([]);
  });

  test("the same activation and registration on both at once make one connector and one trigger", async () => {
    const { join, count } = await cluster({ triggers: { c: { query: "SELECT 1" } } });
    const servers = await Promise.all([join(), join()]);
    const [a] = servers;
    const source = await a.source([[1, "a"]]);
    const both = (call) => Promise.all(servers.map(call));
    for (const name of ["x", "y", "z"]) {
      await both(({ client }) => client.activateConnector(name, { type: "scripted", key: source.name }));
      const [one, other] = await both((it) => it.register({ name, query: `FROM ${name}.items`, method: null }));
      expect(one.id).toBe(other.id);
    }
    await until(async () => (await a.list()).every(({ lastPoll }) => lastPoll));
    expect([await count("triggers"), await count("deltas"), source.signals.length]).toEqual([4, 3, 3]);
  });

  test.each(["closes", "dies", "freezes"])("when the keeper %s, another carries on for the client", async (fate) => {
    const { clock, join, joinFragile } = await cluster();
    const [a, b] = [await joinFragile(), await join()];
    const source = await a.source([[1, "a"]]);
    await a.register({ query: source.query, schedule: 5, method: null });
    await b.register({});
    await nextDelta(b.wire);

    const release = source.holdNextRead([[9, "stale"]]);
    clock.advance(5000);
    await until(() => source.signals.length === 2);
    source.rows = [[1, "b"]];
    if (fate === "closes") await a.close();
    else a.relay.set(fate === "dies" ? "down" : "silent");
    expect(await nextDelta(b.wire)).toEqual([2, [[1, "b"]], [[1, "a"]]]);

    a.relay.set("up");
    release();
    await until(() => clock.pendingTimers() === 1);
    source.rows = [];
    clock.advance(5000);
    expect(await nextDelta(b.wire)).toEqual([3, [], [[1, "b"]]]);
    expect(source.signals).toHaveLength(4);
  });

  test("one server posts a webhook, and stops before another goes on with it", async () => {
    const receiver = await startReceiver();
    const { clock, join, joinFragile } = await cluster({ webhookHosts: [receiver.host] });
    const [a, b] = [await joinFragile(), await join()];
    const source = await a.source([[1, "a"]]);
    let [open, most] = [0, 0];
    receiver.answer = (_, response) => {
      most = Math.max(most, ++open);
      response.once("close", () => open--);
      // The second post hangs until its sender gives it up.
      return receiver.attempts.length === 2 ? undefined : 204;
    };
    const webhook = { url: receiver.url, secret: receiver.secret, timeout: 600 };
    await a.register({ query: source.query, schedule: 5, webhook, method: null });
    await shows(b, ({ acknowledged }) => acknowledged === 1);
    source.rows = [[1, "b"]];
    clock.advance(5000);
    await until(() => receiver.attempts.length === 2);

    source.rows = [[1, "c"]];
    a.relay.set("silent");
    expect((await receiver.received(3)).map(({ seq }) => seq)).toEqual([1, 2, 3]);
    const [, given, repeated] = receiver.attempts;
    expect([repeated.id, repeated.text, receiver.attempts.length, most]).toEqual([given.id, given.text, 4, 1]);
  });

  test("a transaction of a frozen process is ended, and one that only waits for its rows is not", async () => {
    const { database, join } = await cluster({ failoverTimeout: 1 });
    const server = await join();
    await server.register({ query: "SELECT 1" });
    await nextDelta(server.wire);
    const relay = await relayTo(database.url);
    const worker = await Store.open({ url: relay.url });
    onTestFinished(() => worker.close());
    const blocked = async () =>
      (
        await database.query(
          `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`,
        )
      ).length > 0;
    /** A worker's commit, which stops in its transaction. */
    const commit = async (meanwhile) => {
      const { number, epoch, version } = await worker.triggerByName("t");
      async function* changes() {
        await meanwhile();
        yield { added: ["[2]"], deleted: [] };
      }
      const terms = { epoch, version, time: new Date(), report: "changes", maxBacklog: 10, sent: 0 } as const;
      await worker.commit(number, { ...terms, changes: changes() }, 1000);
    };
    const pause = () => server.wire.call("pause-trigger", { name: "t" });

    let pausing: Promise<unknown>;
    await commit(async () => {
      pausing = pause();
      await until(blocked);
      await sleep(1300);
    });
    await pausing;
    const freeze = async () => {
      relay.set("silent");
      await pause();
      relay.set("up");
    };
    await expect(commit(freeze)).rejects.toThrow("the store cannot be written");
    expect(await server.list()).toMatchObject([{ paused: true, backlog: 2 }]);

    const heir = await join();
    await heir.wire.call("resume-trigger", { name: "t" });
    await shows(server, ({ backlog }) => backlog === 3);
    const orphan = async () => {
      relay.set("silent");
      await server.close();
      await shows(heir, ({ lastPoll }) => lastPoll);
      relay.set("up");
    };
    await expect(commit(orphan)).rejects.toThrow("the store cannot be written");
  });

  test("an operator's own transaction is left alone, and holds up only the trigger that it has locked", async () => {
    const { database, clock, join } = await cluster({ failoverTimeout: 0.5 });
    const server = await join();
    const source = await server.source([[1, "a"]]);
    for (const name of ["p", "q"]) await server.register({ name, method: name, query: source.query, schedule: 5 });
    await Promise.all([server.wire.next("p"), server.wire.next("q")]);
    const operator = await new pg.Client(database.url).connect();
    operator.on("error", () => {});
    await operator.query("BEGIN; SELECT FROM triggerware_triggers WHERE name = 'p' FOR UPDATE");
    source.rows = [];
    clock.advance(5000);
    expect(await server.wire.next("q")).toMatchObject({ seq: 2 });
    await sleep(1000);
    expect(await operator.query("COMMIT").finally(() => operator.end())).toMatchObject({ command: "COMMIT" });
    expect(await nextDelta(server.wire)).toEqual([2, [], [[1, "a"]]]);
  });

  test("a trigger over pushed sources waits for the server that has them, unless a client moves it", async () => {
    const { join } = await cluster();
    const dataDir = folder();
    const [a, b] = [await join({ dataDir }), await join({ dataDir: folder() })];
    for (const [id, { client }] of [a, b].entries()) {
      await client.execute("CREATE SOURCE pushed (id INTEGER)");
      await client.insert("pushed", [{ id }]);
    }
    await a.register({ query: "SELECT id FROM pushed", method: null });
    await a.register({ name: "u", query: "SELECT 1", method: null });
    await b.register({});
    expect(await nextDelta(b.wire)).toEqual([1, [[0]], []]);
    await a.close();
    await until(async () => (await b.list())[1].lastPoll);
    expect((await b.list())[0]).toMatchObject({
      lastError: expect.stringContaining("a server that is away"),
      backlog: 1,
    });

    const again = await join({ dataDir });
    await shows(b, ({ lastPoll }) => lastPoll);
    expect((await b.list())[0]).toMatchObject({ lastError: null, backlog: 1 });
    await again.close();
    await b.wire.call("resume-trigger", { name: "t" });
    expect(await nextDelta(b.wire)).toEqual([2, [[1]], [[0]]]);
  });

  test("a server with no data directory takes its trigger over pushed sources back after an outage", async () => {
    const { join, joinFragile, count } = await cluster();
    const [a, b] = [await joinFragile(), await join()];
    for (const { client } of [a, b]) await client.execute("CREATE SOURCE pushed (id INTEGER)");
    await a.client.insert("pushed", [{ id: 1 }]);
    await a.register({ query: "SELECT id FROM pushed", method: null });
    await b.register({});
    await nextDelta(b.wire);
    a.relay.set("down");
    await until(async () => (await count("servers")) === 1);
    await shows(b, ({ lastError }) => lastError?.includes("a server that is away"));
    await a.client.insert("pushed", [{ id: 2 }]);
    a.relay.set("up");
    expect(await nextDelta(b.wire)).toEqual([2, [[2]], []]);
  });

  test("a configured trigger is kept only by a server that declares it", async () => {
    const { join } = await cluster();
    const triggers = { t: { query: "SELECT 1", "report-initial": "with delta" } };
    const [a, b] = [await join({ triggers }), await join()];
    await shows(b, ({ backlog }) => backlog === 1);
    expect(await b.list()).toMatchObject([{ configured: true, paused: false, lastError: null }]);
    await expect(b.register({})).rejects.toThrow("another server's configuration");
    await expect(b.wire.call("drop-trigger", { name: "t" })).rejects.toThrow("configuration");
    await a.close();
    await shows(b, ({ lastError }) => lastError?.includes("no longer in the configuration"));
    await join({ triggers });
    await shows(b, ({ lastPoll, lastError }) => lastPoll && !lastError);
  });

  test("the baselines of a dead server's unnamed queries are cleared, and not those of a living one", async () => {
    const { database, join, count } = await cluster();
    await join({ failoverTimeout: 0.5 });
    const living = await join();
    const [[host]] = await database.query("SELECT id FROM triggerware_servers ORDER BY expires DESC LIMIT 1");
    const store = await Store.open({ url: database.url });
    onTestFinished(() => store.close());
    for (const each of [host, "a server that was killed"]) {
      const { number } = await store.createTransient(each, "{}", "{}");
      const changes = [{ added: ["[1]"], deleted: [] }];
      await store.commit(
        number,
        {
          epoch: 0,
          version: 0,
          time: new Date(),
          changes,
          report: "changes",
          maxBacklog: 1,
          sent: 0,
        },
        1,
      );
    }
    const counts = async () => [await count("triggers"), await count("baseline_rows"), await count("delta_rows")];
    await until(async () => (await count("triggers")) < 2);
    expect([await store.transientHosts(), await counts(), await living.list()]).toEqual([[host], [1, 1, 1], []]);
    await living.close();
    expect([await counts(), await count("servers")]).toEqual([[0, 0, 0], 1]);
  });
});
