import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { Redis } from "ioredis";
import { describe, expect, onTestFinished, test } from "vitest";
import { QueueTransport } from "../../src/workers/queue/queue-transport.js";
import { QueueWorker } from "../../src/workers/queue/queue-worker.js";
import { type Answer, type RemoteWorker, type TaskRunner, WorkerLost } from "../../src/workers/transport.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { freePort, startRedis } from "../support/own-servers.mjs";
import { kept, until } from "./support.js";

const log = { info() {}, warn() {} };

/** Both ends of a queue. An order that is a number is answered with its double; any other is held until `finish`. */
function fleet(url: string, timeoutMs = 2500) {
  const options = { url, storeId: randomUUID(), timeoutMs, log };
  async function server(more = {}) {
    const workers = new Set<RemoteWorker>();
    const transport = kept(new QueueTransport({ ...options, ...more }));
    await transport.start({ joined: (it) => workers.add(it), left: (it) => workers.delete(it), changed() {} });
    const find = (name: string) => until(() => [...workers].find(({ id }) => id.startsWith(`${name}/`)));
    return { transport, workers, find };
  }
  async function worker(name: string, slots: number, more = {}) {
    const begun: unknown[] = [];
    const held = new Map<string, (outcome: string) => void>();
    const runner: TaskRunner = {
      async run({ id, jobs }, answer) {
        const one = async (order: unknown, place: number) => {
          begun.push(order);
          const hold = () => new Promise((resolve) => held.set(`${id}/${place}`, resolve));
          answer([[place, typeof order === "number" ? 2 * order : await hold()]]);
          held.delete(`${id}/${place}`);
        };
        await Promise.all(jobs.map(one));
      },
      onNotice(notice) {
        if ("forget" in notice) return;
        for (const place of notice.cancel.places) held.get(`${notice.cancel.task}/${place}`)?.("cancelled");
      },
    };
    const finish = () => {
      for (const end of held.values()) end("finished");
    };
    const end = kept(new QueueWorker(runner, { ...options, name, slots, ...more }));
    onTestFinished(finish);
    await end.start();
    return { end, begun, held, finish };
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

async function redis() {
  const server = kept(await startRedis());
  const client = new Redis(server.url, { retryStrategy: null }).on("error", () => {});
  onTestFinished(() => client.disconnect());
  const streams = async () => (await client.keys("*")).filter((key) => key.endsWith(":inbox"));
  return {
    ...server,
    flush: () => client.flushall(),
    nodes: async () => (await client.keys("*:node")).length,
    messages: async () =>
      (await Promise.all((await streams()).map((key) => client.xlen(key)))).reduce((a, b) => a + b, 0),
  };
}

async function postgres() {
  const database = kept(await createPostgres());
  const count = async (table: string) =>
    Number((await database.query(`SELECT count(*) FROM triggerware_queue.${table}`))[0][0]);
  return {
    url: `${database.url}?options=${encodeURIComponent("-c statement_timeout=60s")}`,
    flush: () => database.exec("DELETE FROM triggerware_queue.relay_node"),
    nodes: () => count("relay_node"),
    messages: () => count("relay_inbox"),
  };
}

function behaviour(open: typeof postgres | typeof redis) {
  test("a task goes to the chosen worker, is answered poll by poll, and leaves nothing in the queue", async () => {
    const queue = await open();
    const { server, worker } = fleet(queue.url, 20_000);
    const [a, b] = await Promise.all([worker("a", 2), worker("b", 300)]);
    const stranger = await worker("stranger", 1, { storeId: "another store" });
    const { find, workers, transport } = await server();
    const [toA, toB] = [await find("a"), await find("b")];

    const task = run(toA, "slow", 21, "unwanted");
    await until(() => task.answers.length === 1);
    toA.tell({ cancel: { task: task.id, places: [2] } });
    await until(() => task.answers.length === 2);
    a.finish();
    expect((await task.ended).flat()).toEqual([1, 42, 2, "cancelled", 0, "finished"]);
    expect(b.begun).toEqual([]);

    const numbers = Array.from({ length: 300 }, (_, index) => index);
    const answers = await Promise.all(numbers.map((number) => run(toB, number).ended));
    expect(answers).toEqual(numbers.map((number) => [[0, 2 * number]]));
    expect([...workers].map(({ slots }) => slots).sort()).toEqual([2, 300]);
    await until(async () => (await queue.messages()) === 0);
    expect(await queue.nodes()).toBe(4);
    await Promise.all([transport.close(), ...[a, b, stranger].map(({ end }) => end.close())]);
    expect(await queue.nodes()).toBe(0);
  });

  test("emptying the queue loses the running task through no fault of its own, and the worker comes back", async () => {
    const queue = await open();
    const { server, worker } = fleet(queue.url, 1500);
    const [a, { find }] = await Promise.all([worker("a", 1), server()]);
    const before = await find("a");
    const task = run(before, "slow");
    await until(() => a.begun.length === 1);
    await queue.flush();
    a.finish();
    expect(await task.ended).toBeInstanceOf(WorkerLost);
    expect(await task.ended).toMatchObject({ blameless: true });
    await until(async () => Array.isArray(await run(await find("a"), 4).ended));
    expect(a.begun.filter((order) => order === "slow")).toHaveLength(1);
  });
}

describePostgres("on PostgreSQL", () => behaviour(postgres));

describe("on Redis", () => {
  behaviour(redis);

  test("two servers share a worker's slots, and the tasks of one that leaves are stopped", async () => {
    const { server, worker } = fleet((await redis()).url, 20_000);
    const a = await worker("a", 1);
    const [one, two] = await Promise.all([server(), server()]);
    const [fromOne, fromTwo] = [await one.find("a"), await two.find("a")];
    run(fromOne, "first");
    await until(() => fromTwo.othersBusy === 1);
    expect(fromOne.othersBusy).toBe(0);

    const [unwanted, second] = [run(fromTwo, "unwanted"), run(fromTwo, 1, "partly unwanted")];
    fromTwo.tell({ cancel: { task: second.id, places: [1] } });
    fromTwo.tell({ cancel: { task: unwanted.id, places: [0] } });
    expect(await unwanted.ended).toMatchObject({ blameless: true });
    expect(a.begun).toEqual(["first"]);

    await one.transport.close();
    expect((await second.ended).flat()).toEqual([0, 2, 1, "cancelled"]);
    expect(fromTwo.othersBusy).toBe(0);
  });

  test("a worker that is leaving finishes what it has begun, and gives back the rest", async () => {
    const { server, worker } = fleet((await redis()).url, 20_000);
    const a = await worker("a", 1);
    const { find, workers } = await server();
    const toA = await find("a");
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

  test("a worker that is cut off counts as lost, stops its task, and comes back on a new connection", async () => {
    const queue = await redis();
    const sockets: Socket[] = [];
    const proxy = createServer((near) => {
      const far = connect(queue.port, "127.0.0.1");
      sockets.push(near, far);
      near
        .on("error", () => {})
        .pipe(far.on("error", () => {}))
        .pipe(near);
    }).listen(0, "127.0.0.1");
    await once(kept(proxy), "listening");
    const { server, worker } = fleet(queue.url, 1000);
    const a = await worker("a", 1, { url: `redis://127.0.0.1:${proxy.address().port}` });
    const { find } = await server();
    const task = run(await find("a"), "slow");
    await until(() => a.held.size === 1);
    // Its connections stay open, and carry nothing ever again.
    for (const socket of sockets) socket.unpipe();
    expect(await task.ended).toMatchObject({ message: "the worker a fell silent", blameless: false });
    await until(() => a.held.size === 0);
    expect(await run(await find("a"), 4).ended).toEqual([[0, 8]]);
  });

  test("both ends outlast a restart of Redis", async () => {
    const queue = await redis();
    const { server, worker } = fleet(queue.url, 1500);
    const [a, { find }] = await Promise.all([worker("a", 1), server()]);
    const task = run(await find("a"), "slow");
    await until(() => a.held.size === 1);
    await queue.stop();
    expect(await task.ended).toMatchObject({ blameless: true });
    expect(a.end.connected).toBe(false);
    kept(await startRedis(queue.port));
    expect(await run(await find("a"), 4).ended).toEqual([[0, 8]]);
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
