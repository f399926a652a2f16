import fc from "fast-check";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { ExactSum } from "../../src/live/incremental/aggregates/exact-sum.js";
import { EvaluationError } from "../../src/live/incremental/index.js";
import { added, deleted, testEngine } from "./support.js";

const engine = testEngine();
const INT = "INTEGER";

let tables = {};

beforeAll(async () => {
  tables = await engine.declare({
    parents: { columns: { id: INT, name: "VARCHAR" }, primaryKey: ["id"] },
    children: { columns: { id: INT, parent: INT }, primaryKey: ["id"] },
    toys: { columns: { id: INT, child: INT, maker: INT }, primaryKey: ["id"] },
    measures: { columns: { x: "DOUBLE", current_value: INT, tags: "VARCHAR[]" } },
  });
});

test.each([
  "SELECT name FROM parents p WHERE EXISTS (SELECT 1 FROM children c WHERE c.parent = p.id)",
  "SELECT name FROM parents WHERE id IN (SELECT parent FROM children)",
  "SELECT DISTINCT name FROM parents p JOIN children c ON c.parent = p.id",
])("a parent leaves only with its last child: %s", async (query) => {
  const view = await engine.maintain(query);
  expect(view.apply({ parents: added([1, "P"]), children: added([1, 1], [2, 1]) })).toEqual(['+["P"]']);
  expect(view.apply({ children: deleted([1, 1]) })).toEqual([]);
  expect(view.apply({ children: deleted([2, 1]) })).toEqual(['-["P"]']);
});

test("NOT IN has no rows while its subquery has a NULL", async () => {
  const view = await engine.maintain("SELECT name FROM parents WHERE id NOT IN (SELECT parent FROM children)");
  expect(view.apply({ parents: added([1, "P"], [null, "N"]) })).toEqual(['+["N"]', '+["P"]']);
  expect(view.apply({ children: added([1, 2]) })).toEqual(['-["N"]']);
  expect(view.apply({ children: added([2, null]) })).toEqual(['-["P"]']);
  expect(view.apply({ children: deleted([1, 2], [2, null]) })).toEqual(['+["N"]', '+["P"]']);
});

test("a correlated count is 0 for a row with no matches", async () => {
  const view = await engine.maintain("SELECT name, (SELECT count(*) FROM children WHERE parent = p.id) FROM parents p");
  expect(view.apply({ parents: added([1, "P"], [2, "Q"]), children: added([1, 1]) })).toEqual(['+["P",1]', '+["Q",0]']);
  expect(view.apply({ children: deleted([1, 1]) })).toEqual(['+["P",0]', '-["P",1]']);
});

describe("a sum of doubles", () => {
  test.each([1e20, 1.7e308, Infinity, Number.NaN])("is 0.1 again once %d has come and gone", async (visitor) => {
    const view = await engine.maintain("SELECT sum(x), avg(x) FROM measures");
    view.apply({ measures: added([0.1, 0, null]) });
    view.apply({ measures: added([visitor, 0, null], [visitor, 0, null]) });
    expect(view.rows()).not.toEqual(["[0.1,0.1]"]);
    view.apply({ measures: deleted([visitor, 0, null], [visitor, 0, null]) });
    expect(view.rows()).toEqual(["[0.1,0.1]"]);
  });

  test("is the double nearest to the true sum, whatever came before", () => {
    // Whole numbers, so that bigints can tell the truth. Their few bits make ties common.
    const term = fc.record({
      digits: fc.integer({ min: -7, max: 7 }),
      power: fc.integer({ min: 0, max: 120 }),
      weight: fc.integer({ min: 1, max: 9 }),
    });
    const property = fc.property(
      fc.array(term),
      fc.array(fc.double()),
      fc.constantFrom(0, 890),
      (terms, visitors, shift) => {
        const sum = new ExactSum();
        for (const visitor of visitors) sum.add(visitor, 3);
        for (const { digits, power, weight } of terms) sum.add(digits * 2 ** (power + shift), weight);
        for (const visitor of visitors) sum.add(visitor, -3);
        const truth = terms.reduce(
          (all, { digits, power, weight }) => all + (BigInt(digits * weight) << BigInt(power + shift)),
          0n,
        );
        return sum.value === Number(truth);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 3000 });
  });
});

test("variances are DuckDB's, and an outlier that has left leaves no trace", async () => {
  const calls = ["variance", "var_samp", "var_pop", "stddev", "stddev_samp", "stddev_pop"].map((name) => `${name}(x)`);
  const view = await engine.maintain(`SELECT ${calls}, count_if(x > 1), sum(x > 1) FROM measures`);
  const outlier = [1e30, 0, null];
  view.apply({});
  expect(view.rows()).toEqual(await view.fresh());
  for (const x of [0.1, 0.1, -2.5, 1000]) {
    tables.measures.rows.push([x, 0, null]);
    view.apply({ measures: added([x, 0, null], outlier) });
    view.apply({ measures: deleted(outlier) });
    const expected = JSON.parse((await view.fresh())[0]).map((value) => value && expect.closeTo(value, 8));
    expect(JSON.parse(view.rows()[0])).toEqual(expected);
  }
});

describe("an expression that fails", () => {
  const query = "SELECT p.id * c.id FROM parents p JOIN children c ON length(name) = parent";

  test("leaves the dataflow spent", async () => {
    const view = await engine.maintain(query);
    const overflow = () => view.apply({ parents: added([1e6, "P"]), children: added([1e6, 1]) });
    expect(overflow).toThrow(EvaluationError);
    expect(() => view.apply({})).toThrow("overflow: a product is out of the range of INTEGER");
  });

  test("is never given a pair of rows that were not there at one time", async () => {
    const view = await engine.maintain(query);
    view.apply({ parents: added([1, "P"]), children: added([1e6, 1]) });
    const parents = [...added([1e6, "P"], [2e9, "P"]), ...deleted([1, "P"], [2e9, "P"])];
    expect(view.apply({ parents, children: [...added([2, 1]), ...deleted([1e6, 1])] })).toEqual([
      "+[2000000]",
      "-[1000000]",
    ]);
  });
});

test("a product that is too large is an error, and does not fill the heap", async () => {
  const rows = Array.from({ length: 200 }, (_, id) => [id, 1]);
  for (const outputs of ["a.id, b.id", "1"]) {
    const view = await engine.maintain(`SELECT ${outputs} FROM children a, children b`, { maxRows: 10_000 });
    expect(() => view.apply({ children: added(...rows) })).toThrow("gives rise to over 10200 rows");
  }
});

test.each(["JOIN", "SEMI JOIN"])(
  "a %s that has too many pairs to compare is an error, and does not hold the server up",
  async (join) => {
    const view = await engine.maintain(`SELECT a.id FROM children a ${join} children b ON a.id + b.id < 0`, {
      maxRows: 1000,
    });
    const rows = Array.from({ length: 200 }, (_, id) => [id, 1]);
    expect(() => view.apply({ children: added(...rows) })).toThrow("has to compare over 12000 pairs");
  },
);

test.each([
  "SELECT name, count(*) FROM parents p JOIN children c ON parent = p.id GROUP BY name ORDER BY 2, 1 LIMIT 3",
  "SELECT name FROM parents p WHERE EXISTS (SELECT 1 FROM children c WHERE parent = p.id) UNION ALL SELECT 'x' FROM children",
  "SELECT c.id, n FROM children c LEFT JOIN (SELECT parent, count(*) AS n FROM children GROUP BY 1) USING (parent)",
  "SELECT sqrt(coalesce(c.id, -1)) FROM parents p LEFT JOIN children c ON parent = p.id",
  "SELECT sqrt(id - 190) FROM (SELECT id FROM children ORDER BY id DESC LIMIT 5)",
])(
  "a load of many slices gives the whole answer, and no expression sees a row that is not in it: %s",
  async (query) => {
    const { parents, children } = tables;
    parents.rows = Array.from({ length: 40 }, (_, id) => [id, `name ${id % 7}`]);
    children.rows = Array.from({ length: 200 }, (_, id) => [id, Math.floor(id / 5)]);
    onTestFinished(() => {
      [parents.rows, children.rows] = [[], []];
    });
    const view = await engine.maintain(query, { maxRows: 200 });
    view.apply({ parents: added(...parents.rows), children: added(...children.rows) });
    expect(view.rows()).toEqual(await view.fresh());
  },
);

test("joins follow their equalities and keys, not the written order", async () => {
  const { steps } = await engine.maintain(`
    SELECT count(*) FROM parents p, toys t, toys u, children c
    WHERE t.maker = u.maker AND c.id = t.child AND p.id = c.parent`);
  const joins = steps.filter((step) => step.includes("join")).map((step) => step.trim());
  expect(joins).toHaveLength(3);
  expect(joins.join()).not.toContain("no equality");
  expect(joins[0]).toBe("join on toys.maker = toys.maker");
});

test("the memory is counted, and given back as rows leave", async () => {
  const view = await engine.maintain(`
    SELECT name, min(c.id), count(DISTINCT c.id) FROM parents p LEFT JOIN children c ON parent = p.id
    WHERE p.id NOT IN (SELECT child FROM toys) GROUP BY name ORDER BY 2 LIMIT 3 OFFSET 1`);
  const empty = view.dataflow.bytes;
  const parents = Array.from({ length: 20 }, (_, id) => [id, `name ${id}`]);
  const children = Array.from({ length: 1000 }, (_, id) => [id, id % 20]);
  view.apply({ parents: added(...parents), children: added(...children) });
  expect(view.dataflow.bytes).toBeGreaterThan(100_000);
  view.apply({ parents: deleted(...parents), children: deleted(...children) });
  expect(view.dataflow.bytes).toBe(empty);
});

test("rows can be put in the query's order, also by what it does not show", async () => {
  const { dataflow } = await engine.maintain("SELECT name FROM parents ORDER BY -id DESC NULLS FIRST", {
    ordered: true,
  });
  const rows = dataflow.apply([added([2, "a"], [1, "b"], [null, "c"])]).map((change) => change.row);
  expect(rows.sort(dataflow.compare).map(([name]) => name)).toEqual(["c", "b", "a"]);
});

test("parameters are constants, and a column that is not looked into can have any type", async () => {
  const query = "SELECT tags FROM measures WHERE current_value = ANY(?::INTEGER[]) AND x > ?";
  const view = await engine.maintain(query, { inputs: [[1, 2], 0.5] });
  expect(view.apply({ measures: added([1, 2, '["a"]'], [0, 2, "[]"], [1, 3, "[]"]) })).toEqual(['+[["a"]]']);
});

test.each([
  ["SELECT id FROM parents WHERE current_date > '2020-01-01'", "it reads the clock"],
  ["SELECT id FROM parents WHERE id < year(now())", "it reads the clock"],
  ["SELECT id FROM parents WHERE name COLLATE nocase = 'a'", "it uses COLLATE"],
  ["SELECT id FROM parents WHERE random() < 0.5", "the function random() is not maintained"],
  ["SELECT md5(name) FROM parents", "the function md5(VARCHAR) is not maintained"],
  ["SELECT name::INTEGER FROM parents", "the cast from VARCHAR to INTEGER is not maintained"],
  ["SELECT median(x) FROM measures", "the aggregate median(DOUBLE) is not maintained"],
  ["SELECT first(name) FROM parents", "the aggregate arg_min_null(VARCHAR) is not maintained"],
  ["SELECT rank() OVER (ORDER BY id) FROM parents", "it uses a window function"],
  ["SELECT DISTINCT tags FROM measures", "it groups by VARCHAR[]"],
])("%s is refused with its reason", async (query, reason) => {
  expect(await engine.maintain(query)).toEqual({ ok: false, reason });
});
