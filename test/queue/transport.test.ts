import { hash, randomUUID } from "node:crypto";
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { Relay } from "bullmq";
import { Redis } from "ioredis";
import { describe, expect, onTestFinished, test } from "vitest";
import { QueueTransport } from "../../src/workers/queue/queue-transport.js";
import { QueueWorker } from "../../src/workers/queue/queue-worker.js";
import { type Answer, type RemoteWorker, type TaskRunner, WorkerLost } from "../../src/workers/transport.js";
import { startRelay } from "../databases/relay.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { freePort, startRedis } from "../support/own-servers.mjs";
import { kept, until } from "./support.js";

const log = { info() {}, warn() {} };

/** Both ends of a queue. A job that is a number is answered with its double; any other is held until `finish`. */
function fleet(url: string, timeoutMs = 2500) {
  const options = { url, storeId: randomUUID(), timeoutMs, log };
  async function server(more = {}) {
    const workers = new Set<RemoteWorker>();
    const transport = kept(new QueueTransport({ ...options, ...more }));
    await transport.start({ joined: (it) => workers.add(it), left: (it) => workers.delete(it), changed() {} });
    const find = (size = 1) => until(() => [...workers].find(({ slots }) => slots === size));
    return { transport, workers, find };
  }
  async function worker(name: string, slots: number, more = {}) {
    const begun: unknown[] = [];
    const forgotten: number[] = [];
    const held = new Map<string, (outcome: string) => void>();
    const runner: TaskRunner = {
      async run({ id, jobs }, answer) {
        const one = async (job: unknown, place: number) => {
          begun.push(job);
          const hold = () => new Promise((resolve) => held.set(`${id}/${place}`, resolve));
          answer([[place, typeof job === "number" ? 2 * job : await hold()]]);
          held.delete(`${id}/${place}`);
        };
        await Promise.all(jobs.map(one));
      },
      onNotice(notice) {
        if ("forget" in notice) return void forgotten.push(...notice.forget);
        for (const place of notice.cancel.places) held.get(`${notice.cancel.task}/${place}`)?.("cancelled");
      },
    };
    const finish = () => {
      for (const end of held.values()) end("finished");
    };
    const end = kept(new QueueWorker(runner, { ...options, name, slots, ...more }));
    onTestFinished(finish);
    await end.start();
    return { end, begun, forgotten, held, finish };
  }
  return { server, worker };
}

/** `ended` gives the answers, or the loss. */
function run(worker: RemoteWorker, ...jobs: unknown[]) {
  const id = randomUUID();
  const answers: Answer[] = [];
  const ended = worker
    .run({ id, jobs }, (some) => answers.push(...some))
    .then(
      () => answers,
      (error) => error,
    );
  return { id, answers, ended };
}

/** The ids of the processes that have a queue among `names`. */
const ownersOf = (names: string[]) => [
  ...new Set(names.flatMap((name) => /-(.{36})-(?:tasks|messages)/.exec(name)?.[1] ?? [])),
];

async function redis() {
  const server = kept(await startRedis());
  const client = new Redis(server.url, { retryStrategy: null }).on("error", () => {});
  onTestFinished(() => client.disconnect());
  // A lock expires by itself.
  const keys = async () => (await client.keys("*")).filter((key) => !key.endsWith(":lock"));
  return {
    ...server,
    flush: () => client.flushall(),
    owners: async () => ownersOf(await keys()),
    jobs: async () => (await keys()).filter((key) => /:[-\w]{36}$/.test(key)).length,
    events: async () =>
      Math.max(...(await Promise.all((await client.keys("*:events")).map((key) => client.xlen(key))))),
  };
}

async function postgres() {
  const database = kept(await createPostgres());
  const tables = ["job", "meta", "event"].map((table) => `triggerware_queue.${table}`);
  const count = async (from: string) => Number((await database.query(`SELECT count(*) FROM ${from}`))[0][0]);
  return {
    url: `${database.url}?options=${encodeURIComponent("-c statement_timeout=60s")}`,
    flush: () => database.exec(tables.map((table) => `DELETE FROM ${table}`).join(";")),
    owners: async () =>
      ownersOf((await database.query(tables.map((table) => `SELECT queue FROM ${table}`).join(" UNION "))).flat()),
    jobs: () => count(tables[0]),
    events: () => count(`${tables[2]} GROUP BY queue ORDER BY 1 DESC`),
  };
}

/** A way to the queue whose connections, after `freeze`, stay open and carry nothing. New ones work unless it is `closed`. */
async function proxyTo(address: string) {
  const url = new URL(address);
  const [port, host] = [Number(url.port || 5432), url.hostname];
  const sockets: Socket[] = [];
  const proxy = createServer((near) => {
    const far = connect(port, host).on("error", () => {});
    sockets.push(near, far);
    near
      .on("error", () => {})
      .pipe(far)
      .pipe(near);
  }).listen(0, "127.0.0.1");
  await once(kept(proxy), "listening");
  onTestFinished(() => sockets.forEach((socket) => void socket.destroy()));
  url.host = `127.0.0.1:${proxy.address().port}`;
  const freeze = ({ closed = false } = {}) => {
    if (closed) proxy.close();
    for (const socket of sockets) socket.unpipe();
  };
  return { url: url.href, freeze };
}

function behaviour(open: typeof postgres | typeof redis) {
  test("a task goes to the chosen worker, is answered poll by poll, and leaves nothing in the queue", async () => {
    const queue = await open();
    const { server, worker } = fleet(queue.url, 20_000);
    const [a, b] = await Promise.all([worker("a", 2), worker("b", 300)]);
    const stranger = await worker("stranger", 1, { storeId: "another store" });
    const { find, workers, transport } = await server();
    const [toA, toB] = [await find(2), await find(300)];

    const task = run(toA, "slow", 21, "unwanted");
    await until(() => task.answers.length === 1);
    toA.notify({ cancel: { task: task.id, places: [2] } });
    await until(() => task.answers.length === 2);
    a.finish();
    expect((await task.ended).flat()).toEqual([1, 42, 2, "cancelled", 0, "finished"]);
    expect(b.begun).toEqual([]);

    const numbers = Array.from({ length: 300 }, (_, index) => index);
    const answers = await Promise.all(numbers.map((number) => run(toB, number).ended));
    expect(answers).toEqual(numbers.map((number) => [[0, 2 * number]]));
    expect([...workers].map(({ slots }) => slots).sort()).toEqual([2, 300]);
    // One registration for each process.
    await until(async () => (await queue.jobs()) === 4);
    await Promise.all([transport.close(), ...[a, b, stranger].map(({ end }) => end.close())]);
    expect([await queue.jobs(), await queue.owners()]).toEqual([0, []]);
  });

  test("emptying the queue loses the running task through no fault of its own, and the worker comes back", async () => {
    const queue = await open();
    const { server, worker } = fleet(queue.url, 1500);
    const [a, { find }] = await Promise.all([worker("a", 1), server()]);
    const before = await find();
    const task = run(before, "slow");
    await until(() => a.begun.length === 1);
    await queue.flush();
    expect(await task.ended).toBeInstanceOf(WorkerLost);
    expect(await task.ended).toMatchObject({ blameless: true });
    await until(async () => Array.isArray(await run(await find(), 4).ended));
    expect(a.begun.filter((job) => job === "slow")).toHaveLength(1);
    await until(async () => (await queue.owners()).length === 2);
  });

  test("a worker that is cut off counts as lost by its server's timeout, stops its task, and comes back", async () => {
    const queue = await open();
    const proxy = await proxyTo(queue.url);
    const { server, worker } = fleet(queue.url, 1000);
    const a = await worker("a", 1, { url: proxy.url, timeoutMs: 4000 });
    const { find } = await server();
    const task = run(await find(), "slow");
    await until(() => a.held.size === 1);
    proxy.freeze();
    expect(await task.ended).toMatchObject({ message: "the worker a fell silent", blameless: false });
    await until(() => a.held.size === 0);
    expect(await run(await find(), 4).ended).toEqual([[0, 8]]);
    expect(a.begun).toEqual(["slow", 4]);
  });

  test("the jobs and queues of dead servers and workers are deleted, even by a process that never met them", async () => {
    const queue = await open();
    const proxy = await proxyTo(queue.url);
    const { server, worker } = fleet(queue.url, 1500);
    const [a, { find }] = await Promise.all([worker("a", 1, { url: proxy.url }), server({ url: proxy.url })]);
    for (const job of ["slow", "waiting"]) run(await find(), job);
    await until(async () => a.held.size === 1 && (await queue.jobs()) === 4);
    const dead = await queue.owners();
    proxy.freeze({ closed: true });
    await worker("b", 1);
    await until(async () => (await queue.jobs()) === 1 && !(await queue.owners()).some((id) => dead.includes(id)));
    expect(dead).toHaveLength(2);
  });

  test("BullMQ's events of finished tasks do not pile up", async () => {
    const queue = await open();
    const { server, worker } = fleet(queue.url, 20_000);
    const [, { find }] = await Promise.all([worker("a", 1), server()]);
    // Each task makes at least four events in either queue.
    for (let count = 0; count < 600; count++) await run(await find(), count).ended;
    expect(await queue.events()).toBeLessThan(2000);
  });
}

describePostgres("on PostgreSQL", () => {
  behaviour(postgres);

  test("a connection that is lost while BullMQ makes its tables fails the start, and not the process", async () => {
    await using database = await createPostgres();
    await using relay = await startRelay(database.url);
    const uncaught = [];
    const record = (error) => uncaught.push(error);
    process.on("uncaughtExceptionMonitor", record);
    onTestFinished(() => void process.off("uncaughtExceptionMonitor", record));
    // Past two sign-ins, and before the end of the migrations.
    relay.cutAfter(1500);
    await expect(fleet(relay.url).server()).rejects.toThrow(/PostgreSQL at 127\.0\.0\.1/);
    expect(uncaught).toEqual([]);
  });
});

describe("on Redis", () => {
  behaviour(redis);

  test("two servers share a worker's slots, and the tasks of one that leaves are stopped", async () => {
    const { server, worker } = fleet((await redis()).url, 20_000);
    const a = await worker("a", 1);
    const [one, two] = await Promise.all([server(), server()]);
    const [fromOne, fromTwo] = [await one.find(), await two.find()];
    run(fromOne, "first");
    await until(() => fromTwo.othersBusy === 1);
    expect(fromOne.othersBusy).toBe(0);

    const [unwanted, second] = [run(fromTwo, "unwanted"), run(fromTwo, 1, "partly unwanted")];
    fromTwo.notify({ cancel: { task: second.id, places: [1] } });
    fromTwo.notify({ cancel: { task: unwanted.id, places: [0] } });
    fromTwo.notify({ forget: [7] });
    await until(() => a.forgotten.length > 0);
    expect(a.begun).toEqual(["first"]);

    await one.transport.close();
    expect(await unwanted.ended).toEqual([]);
    expect((await second.ended).flat()).toEqual([0, 2, 1, "cancelled"]);
    expect(a.begun).not.toContain("unwanted");
    expect(fromTwo.othersBusy).toBe(0);
  });

  test("a worker that is leaving finishes what it has begun, and gives back the rest", async () => {
    const { server, worker } = fleet((await redis()).url, 20_000);
    const a = await worker("a", 1);
    const { find, workers } = await server();
    const toA = await find();
    const [begun, waiting] = [run(toA, "slow"), run(toA, "later")];
    await until(() => a.begun.length === 1);
    const closed = a.end.close();
    expect(await waiting.ended).toMatchObject({ blameless: true });
    expect(workers.size).toBe(0);
    a.finish();
    await closed;
    expect(await begun.ended).toEqual([[0, "finished"]]);
    expect(a.begun).toEqual(["slow"]);
  });

  test("servers and workers of the first release are named in the log, and such a server is made to log it too", async () => {
    const { url } = await redis();
    const connection = new Redis(url);
    onTestFinished(() => connection.disconnect());
    const [storeId, received, warnings] = [randomUUID(), [], []];
    for (const group of ["servers", "workers"]) {
      const namespace = hash("sha256", storeId).slice(0, 16);
      const node = kept(new Relay({ connection, prefix: "triggerware", namespace, name: `triggerware ${group}` }));
      await node.subscribe(group, ({ data }) => received.push(data));
    }
    const { server, worker } = fleet(url);
    const more = { storeId, log: { ...log, warn: (_, message) => warnings.push(message) } };
    await Promise.all([worker("a", 1, more), server(more)]);
    await until(() => warnings.length === 2 && received.length > 0);
    expect(warnings.sort()).toEqual([
      expect.stringMatching(/^a server of another version is not used: it runs an earlier release/),
      expect.stringMatching(/^a worker of another version is not used: it runs an earlier release/),
    ]);
    expect(received[0]).toMatchObject({ kind: "here", format: 2, name: "a" });
  });

  test("both ends outlast a restart of Redis", async () => {
    const queue = await redis();
    const { server, worker } = fleet(queue.url, 1500);
    const [a, { find }] = await Promise.all([worker("a", 1), server()]);
    const task = run(await find(), "slow");
    await until(() => a.held.size === 1);
    await queue.stop();
    expect(await task.ended).toMatchObject({ blameless: true });
    await until(() => !a.end.connected);
    kept(await startRedis(queue.port));
    expect(await run(await find(), 4).ended).toEqual([[0, 8]]);
    await a.end.close();
  });
});

test.each([
  ["redis", "Redis"],
  ["postgres", "PostgreSQL"],
])("a %s queue that is not there is named, without its password", async (scheme, name) => {
  const host = `127.0.0.1:${await freePort()}`;
  await expect(fleet(`${scheme}://me:hunter2@${host}`).server()).rejects.toThrow(
    new Error(`cannot use the queue (${name} at ${host}): connect ECONNREFUSED ${host}`),
  );
});
