import { expect, test } from "vitest";
import * as today from "../../src/client/index.js";
import { durableServer, pairTable } from "../delivery/support.js";
import { ENDLESS, eventually, flakyRelay, gate, numbers } from "../sdk/support.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { describeRelease, record } from "./support.js";

describeRelease("the release's SDK, against today's server", (release) => {
  const server = durableServer();
  async function connect(options = {}) {
    const relay = await flakyRelay(server);
    return { ...release.sdk, relay, client: await relay.connect(options, release.sdk.TriggerwareClient) };
  }
  const rows = async (result) => (await result).toArray();

  test("every export of the release, and every member of its classes, is still there", () => {
    expect(release.sdk.TriggerwareClient).not.toBe(today.TriggerwareClient);
    for (const [name, value] of Object.entries(release.sdk)) {
      const present = Reflect.get(today, name);
      expect(typeof present, name).toBe(typeof value);
      const members = Object.getOwnPropertyNames(value.prototype ?? {});
      expect(members.filter((member) => !(member in present.prototype))).toEqual([]);
    }
    expect(today.ErrorCode).toMatchObject(release.sdk.ErrorCode);
  });

  test("queries in each language, with every kind of value, in pages", async () => {
    const { client, FolQuery, SqlQuery } = await connect();
    const { name } = await pairTable(server, ["1,a", "2,b"]);
    const values = await client.executeQuery(
      "SELECT true AS t, 9007199254740993 AS big, 1.50 AS d, 'nan'::DOUBLE, DATE '2027-01-02', 'hi'::BLOB, [1], NULL",
    );
    expect(values.signature.slice(0, 3)).toEqual([
      { attribute: "T", type: "BOOLEAN" },
      { attribute: "BIG", type: "BIGINT" },
      { attribute: "D", type: "DECIMAL" },
    ]);
    expect(await rows(values)).toEqual([[true, 9007199254740993n, "1.50", NaN, "2027-01-02", "aGk=", [1], null]]);
    expect(await rows(client.executeQuery(new FolQuery(`((v) s.t. (${name} 2 v))`)))).toEqual([["b"]]);
    const top = new SqlQuery(`SELECT TOP 1 v FROM ${name} ORDER BY id`, { dialect: "mssql" });
    expect(await rows((await client.executeQuery(top)).objects())).toEqual([{ v: "a" }]);

    const paged = await client.executeQuery("SELECT * FROM range(25) ORDER BY 1", { rowLimit: 4 });
    expect([await paged.pull(5), await paged.toArray()]).toEqual([numbers(5), numbers(25).slice(5)]);
    await (await client.executeQuery("SELECT * FROM range(25)", { rowLimit: 4 })).close();
    expect(await client.listQueries()).toEqual([]);
    expect(await client.listActiveConnectors()).toContain(name);
    expect(await client.listTables()).toContainEqual(expect.objectContaining({ name, required: [] }));
    expect((await client.explain(`SELECT * FROM ${name}`)).text).toContain(name);
    expect(await client.serverStatus()).toMatchObject({ notReady: [], polls: { skipped: 0 }, triggers: { kept: 0 } });
  });

  test("prepared queries", async () => {
    const { client, PreparedQuery, PreparedQueryException } = await connect();
    const { query } = await pairTable(server, ["1,a", "2,b"]);
    const byId = await new PreparedQuery(client, `${query} WHERE id = :id`).register();
    const second = byId.clone().setParameter("id", 2);
    await expect(byId.execute()).rejects.toThrow(PreparedQueryException);
    expect(await rows(byId.setParameter(":id", 1).execute())).toEqual([[1, "a"]]);
    await byId.close();
    expect(await rows(second.execute())).toEqual([[2, "b"]]);
  });

  test("errors keep their classes, codes and data", async () => {
    const { client, ...sdk } = await connect();
    const { name } = await pairTable(server, ["1,a"]);
    await client.createTable("strict", { id: "INTEGER" });
    const failures = [
      [() => client.validateQuery(`SELECT * FROM ${name}x`), "InvalidQuery", -32001, { suggestion: name, line: 1 }],
      [() => client.executeQuery(ENDLESS, { timeout: 0.05 }), "QueryTimeout", -32003, {}],
      [() => client.activateConnector("bad", { type: "files" }), "Connector", -32004, { connector: "bad" }],
      [() => record(sdk, client, { query: "SELECT 1", schedule: { hours: 24 } }), "PolledQuery", -32006, {}],
      [() => client.pauseTrigger("nobody"), "PolledQuery", -32009, {}],
      [() => client.insert("strict", [[1], ["x"]]), "Ingestion", -32020, { row: 2, field: "id" }],
      [() => client.createTable("strict", { id: "INTEGER" }), "Schema", -32021, {}],
    ];
    for (const [call, kind, code, data] of failures) {
      await expect(call()).rejects.toMatchObject({ name: `${kind}Exception`, code, data });
    }
    const signal = AbortSignal.timeout(50);
    await expect(client.executeQuery(ENDLESS, { signal })).rejects.toMatchObject({ name: "TimeoutError" });
  });

  test("a polled query reports its first rows, changes and failed polls", async () => {
    const { client, ...sdk } = await connect();
    const { name, query, set } = await pairTable(server, ["1,a", "2,b"]);
    const options = { query: `${query} WHERE id > ?`, parameters: [1], controls: { reportInitial: "with delta" } };
    const polled = await record(sdk, client, options);
    await polled.ready;
    set(["1,a", "2,cc"]);
    await polled.pollNow();
    await eventually(() => expect(polled.deltas).toHaveLength(2));
    await client.deactivateConnector(name);
    await polled.pollNow();
    await eventually(() => expect(polled.errors).toHaveLength(1));
    expect(polled.deltas).toEqual([
      { added: [[2, "b"]], deleted: [] },
      { added: [[2, "cc"]], deleted: [[2, "b"]] },
    ]);
  });

  test("a durable trigger is acknowledged, resumed after a restart, and taken over", async () => {
    const { client, relay, ...sdk } = await connect({ reconnect: true });
    const table = await pairTable(server, ["1,a"]);
    const stuck = await record(sdk, client, { ...table.options, key: "id" }, () => gate().opened);
    await eventually(() => expect(stuck.deltas).toHaveLength(1));
    const reader = await record(sdk, client, { name: table.name });
    await table.shows((trigger) => expect(trigger).toMatchObject({ acknowledged: 1, attached: true, key: ["id"] }));
    await relay.outage(client, async () => {
      await table.change(["1,bb"]);
      await server.restart();
    });
    await table.shows((trigger) => expect(trigger).toMatchObject({ acknowledged: 2, backlog: 0 }));
    expect(reader.deltas).toEqual([
      { seq: 1, added: [[1, "a"]], deleted: [] },
      { seq: 2, added: [[1, "bb"]], deleted: [[1, "a"]] },
    ]);
    await record(sdk, client, { name: table.name });
    await eventually(() => expect(reader.errors.at(-1)).toMatchObject({ code: -32010, reason: "taken-over" }));
    await client.dropTrigger(table.name);
    expect(await client.listTriggers()).toEqual([]);
  });

  test("writes in each form reach streams, live queries and subscriptions", async () => {
    const { client, Subscription, BatchSubscription } = await connect();
    await client.createTable("orders", { id: "INTEGER", total: "DOUBLE" }, { primaryKey: "id" });
    await client.execute("CREATE STREAM revenue AS SELECT sum(total) AS total FROM orders");
    const live = await client.subscribe("SELECT * FROM orders WHERE id = ?", { parameters: [1], key: "id" });
    const totals = [];
    const handle = await client.view("revenue").subscribe(({ added }) => totals.push(...added), { initial: false });
    const heard = [];
    class Large extends Subscription {
      handleNotification = (row) => heard.push(row);
    }
    await new Large(client, "SELECT id FROM orders WHERE total > 10").activate();
    await new BatchSubscription(client).addSubscription(new Large(client, "SELECT -id FROM orders WHERE total > 10"));

    await client.insert("orders", { id: 1, total: 1 });
    await client.insert("orders", "id,total\n2,2\n");
    const writer = await client.writer("orders");
    await writer.write([[3, 4]]);
    await writer.close();
    await client.applyChanges([{ table: "orders", op: "update", row: { id: 1, total: 20 } }]);

    expect([await live.next(), await live.next()]).toMatchObject([{ initial: true, added: [] }, { added: [[1, 1]] }]);
    expect((await live.next()).rows).toEqual([{ op: "update", before: [1, 1], after: [1, 20] }]);
    await eventually(() =>
      expect([totals.flat(), heard.flat().sort()]).toEqual([
        [1, 3, 7, 26],
        [-1, 1],
      ]),
    );
    expect(await client.listStreams()).toMatchObject([{ name: "revenue", inputs: ["orders"], incremental: true }]);
    expect((await client.topology()).edges).toContainEqual({ from: "orders", to: "revenue" });
    expect((await client.metrics()).sources).toContainEqual(expect.objectContaining({ name: "orders", rows: 3 }));
    expect(await client.checkpoint()).toBe((await client.pipelineStatus()).checkpoint);
    const ended = expect(handle.wait()).rejects.toMatchObject({ code: -32007 });
    await client.cancelQuery(handle.id);
    await ended;
  });

  describePostgres("over PostgreSQL", () => {
    test("a cached query follows reported writes and a refresh", async () => {
      const { client } = await connect();
      await using db = await createPostgres();
      await db.exec("CREATE TABLE items (id int PRIMARY KEY); INSERT INTO items VALUES (1)");
      await client.activateConnector("shop", { ...db.settings, cache: {} });
      await using sum = client.fromSql("SELECT sum(id) FROM items");
      expect(await rows(sum.query())).toEqual([[1]]);
      await client.onInsert("items", { id: 2 });
      expect(await rows(sum.query())).toEqual([[3]]);
      await client.refreshCache("shop");
      expect(await rows(sum.query())).toEqual([[1]]);
      expect(await client.listCachedTables()).toMatchObject([{ name: "shop.items", rows: 1 }]);
    });
  });
});
