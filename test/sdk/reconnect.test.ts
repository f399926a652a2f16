import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import {
  ConnectionException,
  ErrorCode,
  InvalidQueryException,
  SchemaException,
  Subscription,
} from "../../src/client/index.js";
import { durableServer, pairTable } from "../delivery/support.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { eventually, flakyRelay, numbers } from "./support.js";

const server = durableServer();

let sources = 0;
async function setUp(columns = "id BIGINT PRIMARY KEY, v TEXT") {
  const name = `s${++sources}`;
  await server.client.execute(`CREATE SOURCE ${name} (${columns})`);
  const change = (op, row) => server.client.applyChanges([{ table: name, op, row }]);
  const relay = await flakyRelay(server);
  const client = await relay.connect();
  return {
    name,
    relay,
    client,
    put: (id, v = "a") => change("upsert", { id, v }),
    remove: (id) => change("delete", { id }),
    outage: (work?) => relay.outage(client, work),
  };
}
const liveIds = async () => (await server.client.listQueries()).map(({ id }) => id);

describe("with reconnect, a live query", () => {
  test("goes on in every form with the net change, in which a key pairs up as an update", async () => {
    const { name, client, put, remove, outage } = await setUp();
    const big = 2n ** 60n;
    for (const id of [1, 2, big]) await put(id);
    const all = await client.subscribe(name, { key: "id" });
    const later = await client.view(name).subscribe({ initial: false });
    const called = [];
    const handle = await client.view(name).subscribe((change) => called.push(change), { initial: false });
    expect(all.tryNext()).toMatchObject({ initial: true, merged: false });
    expect(later.tryNext()).toBeUndefined();

    await outage(async () => {
      await remove(1);
      for (const v of "xyb") await put(big, v);
      await put(3);
      await put(4).then(() => remove(4));
    });
    const change = await all.next();
    expect(change).toMatchObject({ initial: false, merged: true });
    expect(change.rows).toHaveLength(3);
    expect(change.rows).toEqual(
      expect.arrayContaining([
        { op: "delete", before: [1, "a"] },
        { op: "update", before: [big, "a"], after: [big, "b"] },
        { op: "insert", after: [3, "a"] },
      ]),
    );
    await eventually(() => expect(called).toHaveLength(1));
    for (const { added, deleted } of [await later.next(), called[0]]) {
      expect([added.toSorted(), deleted.toSorted()]).toEqual([change.added.toSorted(), change.deleted.toSorted()]);
    }

    await server.client.cancelQuery(handle.id);
    await expect(handle.wait()).rejects.toMatchObject({ code: ErrorCode.cancelled });
  });

  test("reports nothing if nothing changed, and keeps what was unread before the net change", async () => {
    const { name, client, put, outage } = await setUp();
    const live = await client.subscribe(`SELECT v FROM ${name} WHERE id > :least`, { parameters: { least: 1 } });
    const resume = async (work?) => {
      const { id } = live;
      await outage(work);
      await eventually(() => expect(live.id).not.toBe(id));
    };
    await put(2);
    await client.listQueries();
    await resume();
    await resume(() => Promise.all([put(1), put(3), put(4)]));
    await put(5, "b");
    expect([await live.next(), await live.next(), await live.next(), await live.next()]).toMatchObject([
      { initial: true, added: [] },
      { added: [["a"]], deleted: [], merged: false },
      { added: [["a"], ["a"]], deleted: [], merged: true },
      { added: [["b"]], deleted: [], merged: false },
    ]);
  });

  test("outlasts a restart of the server, with its schedule", async () => {
    const { name, client, relay, put } = await setUp();
    const file = await pairTable(server, ["1,x"]);
    for (const id of [1, 2, 3]) await put(id);
    const query = `SELECT id FROM ${name} JOIN ${file.name} USING (id)`;
    const live = await client.subscribe(query, { schedule: 0.1, initial: false });
    relay.down = true;
    await server.stop();
    file.set(["2,y"]);
    await server.restart();
    relay.down = false;
    expect(await live.next()).toMatchObject({ added: [[2]], deleted: [[1]], merged: true });
    file.set(["2,y", "3,z"]);
    expect(await live.next()).toMatchObject({ added: [[3]], deleted: [], merged: false });
  });

  test("never shows a delta, or new initial rows, that were cut off midway", async () => {
    const { name, client, relay, put } = await setUp();
    const live = await client.subscribe(name, { initial: false });
    client.on("disconnect", () => relay.cutsMidway === 1 && relay.cutAfter(2_500_000));
    relay.cutAfter(2_500_000);
    await server.client.insert(name, { id: numbers(40).flat(), v: Array(40).fill("x".repeat(100_000)) });
    const { added, deleted, merged } = await live.next();
    expect([added.length, deleted.length, merged, relay.cutsMidway]).toEqual([40, 0, true, 2]);
    await put(40);
    expect((await live.next()).added).toEqual([[40, "a"]]);

    relay.cutAfter(2_500_000);
    await expect(client.subscribe(name, { initial: false })).rejects.toThrow(ConnectionException);
  });

  test("tells why it cannot resume yet, deletes nothing meanwhile, and goes on once it can", async () => {
    const { name, client, put, outage } = await setUp();
    await put(1);
    const errors = [];
    const live = await client.subscribe(name, { initial: false, onError: (error) => errors.push(error) });
    const next = live.next();
    await outage(() => eventually(() => server.client.execute(`DROP SOURCE ${name}`)));
    await eventually(() => expect(errors).toEqual([expect.any(InvalidQueryException)]));
    await outage(async () => {
      await server.client.execute(`CREATE SOURCE ${name} (id BIGINT PRIMARY KEY, v TEXT)`);
      for (const id of [1, 2]) await put(id);
    });
    expect(await next).toMatchObject({ added: [[2, "a"]], deleted: [] });
  });

  test.each(["id BIGINT, w TEXT", "id BIGINT, v DATE", "id BIGINT"])("ends if its columns become %s", async (now) => {
    const { name, client, put, outage } = await setUp();
    await put(1);
    const live = await client.subscribe(name, { initial: false, onError() {} });
    await outage(async () => {
      await eventually(() => server.client.execute(`DROP SOURCE ${name}`));
      await server.client.execute(`CREATE SOURCE ${name} (${now})`);
    });
    await expect(live.next()).rejects.toThrow(SchemaException);
    expect(live.active).toBe(false);
    await eventually(async () => expect(await liveIds()).toEqual([]));
  });

  test.each(["", "EMIT ON WINDOW CLOSE"])("ends if its windows close, but not over a stream %s", async (emit) => {
    const { name, client, outage } = await setUp("ts TIMESTAMP, WATERMARK FOR ts AS ts");
    const add = (minute) => server.client.insert(name, { ts: `2027-01-01T00:0${minute}:00Z` });
    const windows = `TUMBLE(${name}, ts, INTERVAL '1 minute')`;
    const query = `SELECT minute(window_start) AS m, count(*) AS n FROM ${windows} GROUP BY window_start ${emit}`;
    await server.client.execute(`CREATE STREAM of_${name} AS ${query}`);
    for (const minute of [0, 1]) await add(minute);
    const [direct, overStream, ungrouped] = await Promise.all(
      [query, `of_${name}`, `SELECT ts FROM ${windows}`].map((each) => client.subscribe(each, { initial: false })),
    );
    // A new query would count the late row in the window that has closed.
    await outage(() => add(0).then(() => add(2)));
    await expect(direct.next()).rejects.toThrow(/lost the connection.*windows close cannot resume/);
    expect(await overStream.next()).toMatchObject({ added: [[emit ? 1 : 2, 1]], deleted: [] });
    expect((await ungrouped.next()).added).toHaveLength(2);
  });

  test("that is closed, aborted or loses its client during an outage ends, and is not created again", async () => {
    const { name, client, relay, outage } = await setUp();
    const stop = new AbortController();
    const [closed, aborted, last] = await Promise.all(
      [undefined, stop.signal, undefined].map((signal) => client.subscribe(name, () => {}, { signal })),
    );
    const { id } = last;
    await outage(async () => {
      await closed.cancel();
      stop.abort(new Error("enough"));
      await expect(aborted.wait()).rejects.toThrow("enough");
    });
    await eventually(async () => expect([await liveIds(), last.id === id]).toEqual([[last.id], false]));
    relay.down = true;
    relay.cut();
    await eventually(() => expect(client.isConnected).toBe(false));
    await client.close();
    await Promise.all([closed.wait(), last.wait()]);
  });

  test("adds up to the result, whatever is written and wherever the connection is cut", async () => {
    const write = fc.record({ id: fc.nat(7), v: fc.constantFrom("a", "b", "c", undefined) });
    const step = fc.record({
      writes: fc.array(write, { maxLength: 4 }),
      cutAfter: fc.option(fc.nat(900), { freq: 2 }),
    });
    const scenario = fc.record({
      select: fc.constantFrom("v FROM $", "id, v FROM $", "v, count(*) FROM $ GROUP BY v", "median(id) FROM $"),
      initial: fc.boolean(),
      bufferSize: fc.constantFrom(1, 1000),
      steps: fc.array(step, { minLength: 3, maxLength: 6 }),
    });
    let merges = 0;
    const check = async ({ select, initial, bufferSize, steps }) => {
      const { name, client, relay, put, remove } = await setUp();
      for (const id of [0, 1]) await put(id);
      const query = `SELECT ${select.replace("$", name)}`;
      const result = async () => (await server.rows(query)).map(String).sort();
      const rows = initial ? [] : await result();
      const live = await client.subscribe(query, { initial, bufferSize });
      for (const { writes, cutAfter } of steps) {
        if (cutAfter !== null) relay.cutAfter(cutAfter);
        for (const { id, v } of writes) await (v ? put(id, v) : put(id).then(() => remove(id)));
        for (const wanted = await result(); String(rows.sort()) !== String(wanted); ) {
          const { added, deleted, merged } = await live.next(30);
          if (merged) merges++;
          expect(added.filter((row) => deleted.map(String).includes(String(row)))).toEqual([]);
          expect(added.length + deleted.length).toBeGreaterThan(0);
          for (const row of deleted.map(String)) {
            expect(rows).toContain(row);
            rows.splice(rows.indexOf(row), 1);
          }
          rows.push(...added.map(String));
        }
      }
      await client.close();
    };
    await fc.assert(fc.asyncProperty(scenario, check), { seed: 6931502, numRuns: 20, endOnFailure: true });
    expect(merges).toBeGreaterThan(0);
  });
});

describe("a client's events", () => {
  function record(client) {
    const events = [];
    for (const event of ["disconnect", "reconnect", "close"]) {
      client.on(event, (error) => events.push([event, error?.code, client.isConnected, client.isClosed]));
    }
    return events;
  }

  test("tell of each outage once and of the close, whatever other listeners throw", async () => {
    using warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
    const { client, outage } = await setUp();
    const removed = vi.fn();
    client.on("disconnect", removed).off("disconnect", removed);
    client.on("disconnect", () => JSON.parse("")).on("reconnect", () => Promise.reject(new Error("pager is down")));
    const events = record(client);
    await outage();
    await outage();
    await client.close();
    await client.close();
    const once = [
      ["disconnect", ErrorCode.connection, false, false],
      ["reconnect", undefined, true, false],
    ];
    expect(events).toEqual([...once, ...once, ["close", undefined, false, true]]);
    expect(removed).not.toHaveBeenCalled();
    expect(warn).toHaveBeenCalledWith('a listener of "reconnect" failed: pager is down', "TriggerwareWarning");
    expect(() => client.on("closed", removed)).toThrow('unknown event "closed"');
    expect(() => client.on("close")).toThrow("a listener is a function");
  });

  test("without reconnect, a lost connection is also the close", async () => {
    const { relay } = await setUp();
    const events = record(await relay.connect({}));
    relay.cut();
    const state = [ErrorCode.connection, false, true];
    await eventually(() => expect(events).toEqual(["disconnect", "close"].map((event) => [event, ...state])));
  });

  test("a subscription ends with its connection, and a listener can activate it again", async () => {
    const { name, client, put, outage } = await setUp();
    const heard = [];
    class Alarm extends Subscription {
      handleNotification = (row) => heard.push(row);
      handleError = (error) => heard.push(error);
    }
    const alarm = await new Alarm(client, `SELECT id FROM ${name}`).activate();
    client.on("reconnect", () => alarm.activate());
    await outage(() => put(1));
    await eventually(() => expect(alarm.active).toBe(true));
    await put(2);
    await eventually(() => expect(heard).toEqual([expect.any(ConnectionException), [2]]));
  });
});

describePostgres("over a cached table", () => {
  test("a cached query works on after a reconnect, and a live query resumes", async () => {
    await using db = await createPostgres();
    await db.exec("CREATE TABLE items (id int PRIMARY KEY); INSERT INTO items VALUES (1)");
    await server.client.activateConnector("shop", { ...db.settings, cache: {} });
    const { client, outage } = await setUp();
    const cached = client.fromSql("SELECT count(*) FROM items");
    expect(await (await cached.query()).toArray()).toEqual([[1]]);
    const live = await client.subscribe("SELECT id FROM items", { initial: false });
    await outage(() => server.client.onInsert("items", { id: 2 }));
    expect(await (await cached.query()).toArray()).toEqual([[2]]);
    expect((await live.next()).added).toEqual([[2]]);
  });
});
