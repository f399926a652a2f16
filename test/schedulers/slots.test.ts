// Sizes and orders of events that real processes would take minutes over. The workers here are in memory.
import { setImmediate as turn } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { NEVER } from "../../src/util/abort.js";
import { RemoteSlots } from "../../src/workers/remote-slots.js";
import { WorkerLost } from "../../src/workers/transport.js";
import { until } from "../support/wire.js";

function cluster(failoverMs = 60_000) {
  const warnings = [];
  const slots = new RemoteSlots({ failoverMs, warn: (message) => warnings.push(message) });
  const workers = [];
  function join(size, onTask = () => {}) {
    const running = new Set();
    const worker = {
      slots: size,
      othersBusy: 0,
      running,
      tasks: [],
      most: 0,
      forgotten: [],
      run: (task, answer) =>
        new Promise((resolve, reject) => {
          const finish = () => {
            if (!running.delete(entry)) return;
            answer(task.jobs.map(({ number }, place) => [place, { number }]));
            resolve();
          };
          const entry = { numbers: task.jobs.map(({ number }) => number), finish, reject };
          worker.tasks.push(entry.numbers);
          worker.most = Math.max(worker.most, running.add(entry).size);
          setImmediate(onTask, entry, worker);
        }),
      notify: ({ forget = [] }) => worker.forgotten.push(...forget),
      die(blameless = false) {
        slots.left(worker);
        for (const { reject } of running) reject(new WorkerLost("it died", { blameless }));
        running.clear();
      },
    };
    workers.push(worker);
    slots.joined(worker);
    return worker;
  }
  async function poll(shape, number, signal = NEVER) {
    for (;;) {
      try {
        slots.admit(number);
        return (await slots.send(shape, { number }, () => {}, signal)).number;
      } catch (error) {
        if (!(error instanceof WorkerLost)) return error;
      }
    }
  }
  return { slots, workers, warnings, join, poll };
}

const upTo = (count) => Array.from({ length: count }, (_, at) => at);
const finishing = (task) => task.finish();

test("whatever joins, leaves or is cancelled, each poll gets its own answer, and no slot is overbooked or lost", async () => {
  const step = fc.tuple(
    fc.constantFrom("poll", "poll", "poll", "join", "leave", "finish", "cancel", "turn"),
    fc.nat(5),
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 60 }), async (steps) => {
    const { slots, workers, join, poll } = cluster();
    const polls = [];
    for (const [action, n] of steps) {
      if (action === "poll") {
        const stop = new AbortController();
        const entry = { stop, result: undefined };
        poll(`shape ${n}`, polls.push(entry) - 1, stop.signal).then((result) => Object.assign(entry, { result }));
      } else if (action === "join") join(1 + (n % 2));
      else if (action === "leave") workers[n]?.die(true);
      else if (action === "finish") [...(workers[n]?.running ?? [])][0]?.finish();
      else if (action === "cancel" && polls[n]?.result === undefined) polls[n]?.stop.abort("cancelled");
      else await turn();
    }
    join(1);
    for (let turns = 0; turns < 100; turns++) {
      for (const { running } of workers) for (const task of running) task.finish();
      await turn();
    }
    for (const [number, { stop, result }] of polls.entries()) {
      expect(stop.signal.aborted ? [number, "cancelled"] : [number]).toContain(result);
    }
    expect(workers.filter(({ most, slots }) => most > slots)).toEqual([]);
    expect(slots.stats()).toMatchObject({ waiting: 0, freeSlots: slots.stats().slots });
  });
  await fc.assert(property, { seed: 8, numRuns: 150 });
});

test("a shape of thousands is spread over the workers in tasks of 1,000, and each poll returns to its worker", async () => {
  const { slots, join, poll } = cluster();
  const workers = upTo(3).map(() => join(4, finishing));
  for (const _ of upTo(2)) expect(await Promise.all(upTo(2500).map((at) => poll("one", at)))).toEqual(upTo(2500));
  expect(workers.map(({ tasks }) => tasks.map(({ length }) => length))).toEqual([
    [1000, 1000],
    [1000, 1000],
    [500, 500],
  ]);
  for (const { tasks } of workers) expect(tasks[1]).toEqual(tasks[0]);
  slots.release(1000);
  await until(() => workers[1].forgotten.length > 0);
  expect(workers.map(({ forgotten }) => forgotten)).toEqual([[], [1000], []]);
});

test("a poll whose worker stays full moves to a free one for good, and the first forgets it", async () => {
  const { join, poll } = cluster();
  const stuck = join(1, (task) => task.numbers[0] === 2 || task.finish());
  const other = join(1, finishing);
  for (const number of [0, 1]) await poll(`shape ${number}`, number);
  void poll("shape 2", 2);
  for (const _ of upTo(2)) expect(await poll("shape 0", 0)).toBe(0);
  expect([stuck.tasks, other.tasks, stuck.forgotten]).toEqual([[[0], [2]], [[1], [0], [0]], [0]]);
});

test("one poll in a thousand that kills its worker is singled out, and all the others are answered", async () => {
  const { workers, join, poll } = cluster();
  const onTask = (task, worker) => {
    if (!task.numbers.includes(617)) return task.finish();
    worker.die();
    join(4, onTask);
  };
  join(4, onTask);
  const results = await Promise.all([...upTo(1000).map((at) => poll("one", at)), poll("another", 1000)]);
  expect(results.filter((result, at) => result !== at)).toEqual([results[617]]);
  expect(results[617].message).toContain("kill its workers");
  expect(workers.length - 1).toBe(6);
  expect(await poll("one", 617)).toBeInstanceOf(Error);
  expect(workers.length - 1).toBe(6);
});

test("with no worker polls wait, and the operator is told", async () => {
  const { warnings, join, poll } = cluster(10);
  const waiting = poll("one", 1);
  await until(() => warnings.length > 0);
  join(1, finishing);
  expect([await waiting, warnings]).toEqual([1, ["polls are due, and there is no worker to run them"]]);
});
