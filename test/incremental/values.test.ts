import fc from "fast-check";
import { expect, test } from "vitest";
import { Codec, ConversionError, consolidate, RowCodec, rowKey, sameRow } from "../../src/live/values/index.js";
import { parseJson } from "../../src/protocol/json.js";
import { SAMPLES } from "./samples.js";
import { rowsOf, testEngine } from "./support.js";

const engine = testEngine();

async function throughDuckDb(type: string, values) {
  const { t } = await engine.declare({ t: { columns: { v: type } } });
  t.rows = values.map((value) => [value]);
  const wire = await engine.run("SELECT v FROM t");
  expect(t.rows.map((row) => t.codec.toJson(row))).toEqual(wire);
  return wire;
}

test.each(Object.keys(SAMPLES))("%s is written as the engine writes it, and read back", async (type) => {
  const codec = new Codec(type);
  const values = [null, ...SAMPLES[type].map((text) => codec.fromText(text))];
  const wire = await throughDuckDb(type, values);
  const again = wire.map((row) => new RowCodec([type]).fromWire(row)[0]);
  if (type === "JSON") return expect(again).toEqual(values.map((text) => text?.replace("\n", " ") ?? null));
  expect(again).toEqual(values);
  expect(wire.map((row) => codec.fromJson(parseJson(row)[0]))).toEqual(values);
});

test.each([
  ["DOUBLE", fc.double().map((value) => value + 0)],
  ["DOUBLE", fc.maxSafeInteger().map((value) => value / 8)],
  ["DOUBLE", fc.maxSafeInteger().map((value) => value * 8)],
  // DuckDB misprints these three: 2^81 as 4.835703278458517e+24, which is 2^82.
  ["DOUBLE", fc.integer({ min: -1074, max: 1023 }).map((power) => ([81, 91, 807].includes(power) ? 0 : 2 ** power))],
  ["FLOAT", fc.integer({ min: -45, max: 38 }).map((power) => Math.fround(Number(`1e${power}`)))],
  ["FLOAT", fc.integer().map((value) => Math.fround(value * 100))],
  ["FLOAT", fc.float().map((value) => value + 0)],
  ["FLOAT", fc.integer().map((value) => Math.fround(value / 64))],
  ["FLOAT", fc.integer({ min: -149, max: 127 }).map((power) => 2 ** power)],
  ["VARCHAR", fc.string({ unit: "binary" })],
  ["VARCHAR", fc.string({ unit: "binary-ascii" })],
  ["DATE", fc.integer({ min: -2e9, max: 2e9 })],
  ["TIMESTAMP", fc.bigInt({ min: -(2n ** 62n), max: 2n ** 62n })],
])("random values of %s are written as the engine writes them", async (type, values) => {
  await throughDuckDb(type, fc.sample(values, { seed: 1, numRuns: 1000 }));
});

test("types that a client cannot send are carried from the engine and back", async () => {
  await engine.declare({ none: { columns: { v: "INTEGER" } } });
  const bound = await engine.bind(
    "SELECT {a: 9007199254740993, b: ['x,']}, MAP {'k': 1.5}, '1'::BIT, 5::BIGNUM",
    "prepared",
  );
  const types = bound.columns.map((column) => column.sqlType);
  const { t } = await engine.declare({ t: { columns: Object.fromEntries(types.map((type, at) => [`c${at}`, type])) } });
  const wire = await rowsOf(bound);
  t.rows = wire.map((row) => t.codec.fromWire(row));
  expect(await engine.run("FROM t")).toEqual(wire);
});

test.each([
  ["INTEGER", "42", "42"],
  ["BIGINT", 9007199254740993n, '"9007199254740993"'],
  ["DECIMAL(5,2)", 1.5, '"1.50"'],
  ["DECIMAL(12,9)", 1e-7, '"0.000000100"'],
  ["DOUBLE", -0, "0.0"],
  ["BOOLEAN", 1, "true"],
  ["TIMESTAMP", "2027-01-02 03:04:05+02:30", '"2027-01-02T00:34:05Z"'],
  ["TIMESTAMP", "2027-01-02T03:04:05.123456000Z", '"2027-01-02T03:04:05.123456Z"'],
  ["TIMESTAMP", 1500, '"1970-01-01T00:00:01.5Z"'],
  ["DATE", new Date("2027-01-02"), '"2027-01-02"'],
  ["INTERVAL", "1 day 90 minutes", '"P1DT1H30M"'],
  ["BLOB", Uint8Array.of(1, 2), '"AQI="'],
])("%s takes %s", (type, value, json) => {
  const codec = new Codec(type);
  expect(codec.toJson(codec.fromJson(value))).toBe(json);
});

test.each([
  ["INTEGER", [1.5, 2 ** 31, "", "1e", "x", true, [], Number.NaN]],
  ["BIGINT", [2 ** 53 + 2, 2n ** 63n]],
  ["UINTEGER", [-1]],
  ["DECIMAL(5,2)", [1.005, 1000, "0.001", "NaN"]],
  ["DOUBLE", ["", "1e999", "0x10", false]],
  ["FLOAT", [1e39]],
  ["VARCHAR", [1, "\ud800", {}]],
  ["JSON", [{ a: "\ud800" }]],
  ["BOOLEAN", [2, "maybe"]],
  ["DATE", ["2023-02-29", "2024-13-01", "2024-01-01T10:00:00", "today"]],
  ["TIME", ["24:00:01", "12:60", 5]],
  ["TIMESTAMP", ["2024-01-01T00:00:00.0000001", "2024-01-01T25:00", "+300000-01-01", new Date(Number.NaN), 1e300]],
  ["INTERVAL", ["P", "1.5 months", "1 fortnight", "1 day and", "3000000000 days", "1 constructor"]],
  ["UUID", ["123"]],
  ["BLOB", ["a", "\\xf", "***="]],
  ["INTEGER[]", [1, [1.5]]],
  ["STRUCT(a INTEGER)", [{ a: 1 }]],
])("%s refuses what it would have to round, cut or guess", (type, values) => {
  for (const value of values) expect(() => new Codec(type).fromJson(value), String(value)).toThrow(ConversionError);
});

test("keys are equal exactly when rows are, and changes net out", () => {
  const text = fc.option(fc.string({ unit: fc.constantFrom(",", ":", "1", "0"), maxLength: 3 }));
  const row = fc.tuple(text, text, fc.constantFrom(null, 0, Number.NaN, 1));
  const changes = fc.array(fc.record({ row, weight: fc.constantFrom(1, -1, 2) }), { maxLength: 60, size: "max" });
  const weightOf = (list, row) => list.reduce((sum, change) => sum + (sameRow(change.row, row) ? change.weight : 0), 0);
  const property = fc.property(changes, (list) => {
    const net = consolidate(list);
    const keysAgree = list.every((a) => list.every((b) => (rowKey(a.row) === rowKey(b.row)) === sameRow(a.row, b.row)));
    return (
      keysAgree &&
      list.every(({ row }) => weightOf(list, row) === weightOf(net, row)) &&
      net.every(({ row, weight }) => weight !== 0 && weight === weightOf(net, row))
    );
  });
  fc.assert(property, { seed: 1 });
});
