// Revenue by region, a join with grouping, kept current while one order at a time is updated. It all runs in process,
// with no socket or disk to hide the work.
import assert from "node:assert/strict";
import { D2, groupBy, groupByOperators, join, MultiSet, map, output } from "@tanstack/db-ivm";
import { defineConnector, defineTable } from "../dist/connectors/index.js";
import { Engine } from "../dist/engine/engine.js";
import { compile } from "../dist/live/incremental/index.js";
import { open } from "../dist/server/index.js";
import { NEVER } from "../dist/util/abort.js";
import { benchmark, formatCount, scaled } from "./support.mjs";

const [SMALL, MEDIUM, LARGE] = [10_000, 100_000, 1_000_000].map(scaled);
const BATCH = 10_000;
const SQL = "SELECT region, count(*), sum(amount) FROM orders o JOIN customers c ON c.id = o.customer GROUP BY region";
const TABLES = {
  customers: { id: "INTEGER", region: "VARCHAR" },
  orders: { id: "INTEGER", customer: "INTEGER", amount: "DOUBLE" },
};

/** Ten orders a customer, in 100 regions. Amounts are quarters, so that every way of adding them gives one sum. */
function shop(size) {
  const count = Math.ceil(size / 10);
  const customers = Array.from({ length: count }, (_, id) => [id, `region ${id % 100}`]);
  const orders = Array.from({ length: size }, (_, id) => [id, id % count, ((id * 7919) % 99_991) / 4]);
  let changes = 0;
  return {
    orders,
    customers,
    /** The next order's old and new row. Orders far apart take turns, but every fifth change is of the first. */
    change() {
      const id = ++changes % 5 === 0 ? 0 : (changes * 7919) % size;
      const old = orders[id];
      orders[id] = [id, old[1], old[2] + 0.25];
      return [old, orders[id]];
    },
    answer() {
      const regions = new Map();
      for (const [, customer, amount] of orders) {
        const region = customers[customer][1];
        const [, count, sum] = regions.get(region) ?? [region, 0, 0];
        regions.set(region, [region, count + 1, sum + amount]);
      }
      return regions;
    },
  };
}

function heapBytes() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

// Each contender has its `data`, the `answer` that it was told of, and a way to `apply` one change.

/** The whole product: a change is sent, checked and stored, and its delta reaches a subscriber. */
async function embedded(bench, size) {
  const [data, answer] = [shop(size), new Map()];
  const client = await open(":memory:");
  bench.defer(() => client.close());
  for (const [name, columns] of Object.entries(TABLES)) {
    const declared = Object.entries(columns).map((column) => column.join(" "));
    await client.execute(`CREATE SOURCE ${name} (${declared}, PRIMARY KEY (id))`);
  }
  const revenue = await client.subscribe(SQL, { initial: false });
  assert.ok(revenue.incremental, "the query is not maintained");
  const follow = async () => {
    for (const row of (await revenue.next()).added) answer.set(row[0], row);
  };

  const [before, started] = [heapBytes(), performance.now()];
  await client.insert("customers", data.customers);
  for (let at = 0; at < size; at += BATCH)
    await client.insert("orders", data.orders.slice(at, at + BATCH)).then(follow);
  const rows = size + data.customers.length;
  const rowsPerSecond = (1000 * rows) / (performance.now() - started);
  const bytesPerRow = (heapBytes() - before) / rows;
  const apply = (_, [id, , amount]) =>
    client.applyChanges([{ table: "orders", op: "update", row: { id, amount } }]).then(follow);
  return { data, answer, apply, rowsPerSecond, bytesPerRow };
}

/** What db-ivm is: operators that are handed weighted rows. */
async function operators(bench, size) {
  const [data, answer] = [shop(size), new Map()];
  const tables = Object.entries(TABLES).map(([name, columns]) => defineTable({ name, columns, rows: () => [] }));
  const kinds = [defineConnector({ kind: "shop", description: "Tables to plan against.", tables: () => tables })];
  const settings = { dataDir: bench.dir, filesRoots: [], hiddenPaths: [], warn: console.warn };
  const engine = await Engine.open({ ...settings, kinds, connectors: { shop: {} } });
  bench.defer(() => engine.close());
  const statement = await engine.prepare({ query: SQL, language: "sql" }, { use: "watched" }, NEVER);
  const { dataflow } = compile(await (await statement.bind([], NEVER)).plan(NEVER));
  const step = (...changes) => {
    for (const { row, weight } of dataflow.apply(changes)) if (weight > 0) answer.set(row[0], row);
  };
  const weighted = (row, weight) => ({ row, weight });
  step(...[data.orders, data.customers].map((rows) => rows.map((row) => weighted(row, 1))));
  return { data, answer, apply: (old, order) => step([weighted(old, -1), weighted(order, 1)]) };
}

function peer(size) {
  const [data, answer, graph] = [shop(size), new Map(), new D2()];
  const [orders, customers] = [graph.newInput(), graph.newInput()];
  const { count, sum } = groupByOperators;
  orders.pipe(
    join(customers),
    map(([, [[, , amount], [, region]]]) => ({ region, amount })),
    groupBy(({ region }) => ({ region }), { orders: count(), revenue: sum(({ amount }) => amount) }),
    output((delta) => {
      for (const [[, { region, orders, revenue }], weight] of delta.getInner()) {
        if (weight > 0) answer.set(region, [region, orders, revenue]);
      }
    }),
  );
  graph.finalize();
  const byCustomer = (order, weight) => [[order[1], order], weight];
  customers.sendData(new MultiSet(data.customers.map((customer) => [[customer[0], customer], 1])));
  orders.sendData(new MultiSet(data.orders.map((order) => byCustomer(order, 1))));
  graph.run();
  const apply = (old, order) => {
    orders.sendData(new MultiSet([byCustomer(old, -1), byCustomer(order, 1)]));
    graph.run();
  };
  return { data, answer, apply };
}

/** Returns the milliseconds of each, in their order. */
async function race(bench, changes, contenders) {
  const run =
    ({ data, apply }) =>
    async () => {
      for (let done = 0; done < changes; done++) await apply(...data.change());
    };
  const check = () => {
    for (const { data, answer } of Object.values(contenders)) assert.deepEqual(answer, data.answer());
  };
  const runs = Object.entries(contenders).map(([name, contender]) => [name, run(contender)]);
  return Object.values(await bench.race(Object.fromEntries(runs), { check }));
}

const title = (changes) => `${formatCount(changes)} changes to a live join with grouping`;

for (const [size, changes] of [
  [SMALL, scaled(5000)],
  [MEDIUM, scaled(1000)],
]) {
  await benchmark(`${title(changes)} over ${formatCount(size)} orders`, async (bench) => {
    const [own, whole, theirs] = await race(bench, changes, {
      "our operators": await operators(bench, size),
      "the embedded client, from write to delta": await embedded(bench, size),
      "@tanstack/db-ivm": peer(size),
    });
    bench.atLeast("our operators, as fast as db-ivm", theirs / own, 3);
    bench.report("the embedded client, as fast as db-ivm", `${(theirs / whole).toFixed(2)}x`);
  });
}

const CHANGES = scaled(5000);
await benchmark(`${title(CHANGES)}, through the embedded client`, async (bench) => {
  const [small, large] = [await embedded(bench, SMALL), await embedded(bench, LARGE)];
  bench.report("rows ingested a second, with the view following", formatCount(Math.round(large.rowsPerSecond)));
  bench.report("bytes of memory a row, in the source and the view", large.bytesPerRow.toFixed(0));
  const contenders = { [`${formatCount(SMALL)} orders`]: small, [`${formatCount(LARGE)} orders`]: large };
  const times = await race(bench, CHANGES, contenders);
  bench.below("as long with the large tables", times[1] / times[0], 1.5);
});
