import { describe, expect, test } from "vitest";
import { FolQuery, PreparedQuery } from "../../src/client/index.js";
import { BUILT_INS } from "../../src/fol/compile.js";
import { folServer, sorted } from "./support.js";

/** 2027-01-02 03:04:05 UTC, a Saturday. */
const UT = 4_007_847_845;

/** For each relation: arguments that make it true, its modes as the positions that are given, and arguments that do not. */
const FACTS = [
  ["+", [2, 5, 7], ["01", "02", "12"], [2, 5, 8]],
  ["*", [-3, 5, -15], ["01"], [3, 5, -15]],
  ["/", [12, 4, 3], ["01", "02", "12"], [13, 4, 3]],
  ["<", [9, 10], [], [10, 10]],
  ["<=", [10, 10], [], [11, 10]],
  [">", [10, 9], [], [10, 10]],
  [">=", [10, 10], [], [9, 10]],
  ["=", [4, 4], ["0", "1"], [4, 5]],
  ["=", ["it's", "it's"], ["0", "1"], ["it's", "It's"]],
  ["round-to-integer", [2.5, 2], ["0"], [2.5, 3]],
  ["integer-in-range", [3, 3, 3], ["12"], [4, 1, 3]],
  ["string=", ["ab", "ab"], [], ["ab", "aB"]],
  ["string-equal", ["Éb", "éB"], [], ["ab", "abc"]],
  ["string-contains", ["a%Bc", "%b"], [], ["abc", "%"]],
  ["string-contains-cs", ["aBc", "Bc"], [], ["aBc", "bc"]],
  ["starts-with", ["Ann", "aN"], [], ["Ann", "_n"]],
  ["string-greaterp", ["a", "B"], [], ["B", "b"]],
  ["concatenate", ["a", "b", "a b"], ["01"], ["a", "b", "ab"]],
  ["split2", ["é::b::c", "::", "é", "b::c"], ["01", "123"], ["é::b::c", "::", "é::b", "c"]],
  ["parse2ints", ["12-5", 12, 5], ["0", "12"], ["12--5", 12, 5]],
  ["parse3ints", ["2026-3-4", 2026, 3, 4], ["0", "123"], ["2026-3-4", 2026, 4, 3]],
  ["int-list-string=", ["2026-03-04", "2026/3/4"], [], ["2026-03-04", "2026/3/40"]],
  ["date-diff", ["2028-02-27", "2028-03-01", 3], ["01", "02", "12"], ["2027-02-27", "2027-03-01", 3]],
  ["time-diff", ["23:59:30", "00:01:00", 90], ["01", "02", "12"], ["00:01:00", "23:59:30", 90]],
  ["date-time-string", [UT, "2027-01-02 03:04:05"], ["0"], [UT + 1, "2027-01-02 03:04:05"]],
  ["universaltime", [UT, 5.5, 5, 34, 21, 1, 1, 2027, 4], ["01", "1234567"], [UT, -5.5, 5, 34, 21, 1, 1, 2027, 4]],
  ["geodistance", [10, 20, 10, 20, 0, 0], ["0123"], [10, 20, 10, 21, 0, 0]],
];

const typeOf = (value) => (typeof value === "string" ? "text" : Number.isInteger(value) ? "bigint" : "double");
const NAMES = [..."abcdfghij"];

/** For each fact, a table with its true row, its false row, and a row with NULL in each place. */
const factTables = FACTS.map(([, truth, , falsehood], at) => [
  `fact_${at}`,
  {
    columns: Object.fromEntries([["id", "integer"], ...truth.map((value, at) => [NAMES[at], typeOf(value)])]),
    rows: [truth, falsehood, ...truth.map((_, at) => truth.with(at, null))].map((row, id) => [id, ...row]),
  },
]);

const server = folServer({
  data: {
    ...Object.fromEntries(factTables),
    small: { columns: { n: "tinyint" }, rows: [[100]] },
    price: { columns: { amount: "decimal(4,2)" }, rows: [["99.99"]] },
    odd: { columns: { x: "double" }, rows: [[Number.NaN], [Number.POSITIVE_INFINITY], [3.5]] },
    shift: { columns: { day: "date", begins: "time" }, rows: [["2027-01-02", "08:30:00"]] },
  },
});

const valuesOf = async (formula) => (await server.answer(`((x) s.t. ${formula})`)).flat();
const holds = async (formula) => (await server.answer(`(() s.t. ${formula})`)).length > 0;

describe.each(FACTS.map((fact, at) => [...fact, `fact-${at}`]))("%s %j", (name, truth, modes, falsehood, table) => {
  const names = NAMES.slice(0, truth.length);
  const call = (terms) => `(${name} ${terms.join(" ")})`;
  const written = (values) => values.map((value) => JSON.stringify(value));

  test("tests constants", async () => {
    expect([await holds(call(written(truth))), await holds(call(written(falsehood)))]).toEqual([true, false]);
  });

  test("tests columns, and is false of NULL, also under NOT", async () => {
    const ids = (test) => valuesOf(`(E (${names.join(" ")}) (and ${test} (${table} x ${names.join(" ")})))`);
    expect(await ids(call(names))).toEqual([0]);
    expect(await ids(`(not ${call(names)})`)).toEqual(sorted([[1], ...names.map((_, at) => [at + 2])]).flat());
  });

  test.each(modes)("produces the rest from arguments %s, be they constants, columns or parameters", async (mode) => {
    const [inputs, outputs] = [true, false].map((given) => names.filter((_, at) => mode.includes(at) === given));
    const query = (formula) => `((${outputs.join(" ")}) s.t. ${formula})`;
    const expected = [truth.filter((_, at) => !mode.includes(at))];

    const constants = names.map((each, at) => (mode.includes(at) ? written(truth)[at] : each));
    expect(await server.answer(query(call(constants)))).toEqual(expected);

    // The rows from 2 on repeat the true row, or have NULL for an input.
    const row = `(${table} id ${names.map((each, at) => (mode.includes(at) ? each : "$")).join(" ")})`;
    const fromColumns = `(E (id ${inputs.join(" ")}) (and ${call(names)} ${row} (not (= id 1))))`;
    expect(await server.answer(query(fromColumns))).toEqual(expected);

    await using prepared = await new PreparedQuery(server.client, new FolQuery(query(call(names)))).register();
    for (const input of inputs) prepared.setParameter(input.toUpperCase(), truth[names.indexOf(input)]);
    expect(await (await prepared.execute()).toArray()).toEqual(expected);
  });
});

test("every relation has a fact, or reads the clock", () => {
  const untested = [...BUILT_INS.keys()].filter((name) => !FACTS.some(([each]) => each === name));
  expect(untested).toEqual(["current-ut", "current-date", "current-time"]);
});

test("the clock is read once for a query, and zones count west", async () => {
  const seconds = () => Math.floor(Date.now() / 1000);
  const before = seconds();
  const [[ut, ...local]] = await server.answer(`((ut d1 t1 d2 t2) s.t. (and (current-ut ut)
    (current-date 11.5 d1) (current-time 11.5 t1) (current-date -12 d2) (current-time -12 t2)))`);
  const now = ut - 2_208_988_800;
  expect(now).toBeGreaterThanOrEqual(before);
  expect(now).toBeLessThanOrEqual(seconds());
  const at = (west) => new Date((now - west * 3600) * 1000).toISOString().slice(0, 19).replaceAll(":", "-").split("T");
  expect(local).toEqual([...at(11.5), ...at(-12)]);
  expect(await holds('(or (current-ut 0) (current-date 0 "1900-01-01") (current-time 0 "noon"))')).toBe(false);
});

test.each([
  ["a quarter of the equator", "0 0 0 90", Math.PI / 2],
  ["opposite points", "30 10 -30 -170", Math.PI],
  ["across a pole", "60 0 60 180", Math.PI / 3],
])("geodistance measures %s", async (_, places, angle) => {
  const expected = [expect.closeTo(6378 * angle, 2), expect.closeTo(3963.2 * angle, 2)];
  expect(await server.answer(`((km mi) s.t. (geodistance ${places} km mi))`)).toEqual([expected]);
});

test.each([
  ["(+ 0.1 0.2 x)", ["0.3"]],
  ["(+ 9007199254740992 1 x)", [9007199254740993n]],
  ["(* 2000000000 2000000000 x)", [4000000000000000000n]],
  ["(+ -2147483648 -2147483648 x)", [-4294967296]],
  ["(+ x -1 -1.5e0)", [-0.5]],
  ["(E (n) (and (small n) (+ n n x)))", [200]],
  ["(E (n) (and (price n) (* n n x)))", ["9998.0001"]],
  ["(/ 7 2 x)", [3.5]],
  ["(/ 7 0 x)", []],
  ["(/ 7 x 0)", []],
  ["(/ 0 x 7)", []],
  ["(/ x 0 7)", []],
  ["(and (= x 3) (/ 0.3 0.1 x))", [3]],
  ["(round-to-integer 3.5 x)", [4]],
  ["(round-to-integer -2.5 x)", [-2]],
  ["(round-to-integer -3.5 x)", [-4]],
  ["(round-to-integer -2.51 x)", [-3]],
  ["(round-to-integer 0.5e0 x)", [0]],
  ["(E (y) (and (odd y) (round-to-integer y x)))", [4]],
  ["(integer-in-range x 0.5 3.5)", [1, 2, 3]],
  ["(integer-in-range x 2 1)", []],
  ["(and (odd x) (integer-in-range x 1 5))", []],
  ["(and (integer-in-range x 1 9000000000000000000) (= x 7))", [7]],
  ["(E (n) (and (integer-in-range x 1 n) (integer-in-range n 1 3) (+ x 2 n)))", [1]],
  ['(split2 "abc" "-" x $)', []],
  ['(split2 "-abc" "-" x $)', [""]],
  ['(split2 x "-" "a-b" "c")', []],
  ['(concatenate "no." 7 x)', ["no. 7"]],
  ['(parse2ints "007:05" x $)', [7]],
  ['(parse2ints "1-2-3" x $)', []],
  ["(parse2ints x -1 2)", []],
  ['(and (= x "03:04") (parse2ints x 3 4))', ["03:04"]],
  ['(and (or (= x "03:04") (= x "3/4") (= x "4/3")) (parse2ints x 3 4))', ["03:04", "3/4"]],
  ['(and (time-diff "1:00" "1:01" x) (or (integer-in-range x 1 9000000000000000000) (= x 0)))', [60]],
  ['(date-diff "2027-1-2" "2026/12/31" x)', [-2]],
  ['(date-diff "2027-02-30" "2027-03-01" x)', []],
  ['(and (= x "2027-1-3") (date-diff "2027-1-2" x 1))', ["2027-1-3"]],
  ['(E (d) (and (shift d $) (date-diff "2027-01-01" d x)))', [1]],
  ['(time-diff "8:30" "9:00" x)', [1800]],
  ['(time-diff "25:00" "9:00" x)', []],
  ["(E (t) (and (shift $ t) (time-diff t x -90000)))", ["07:30:00"]],
  ["(universaltime x 0 0 0 0 1 1 1900 0)", [0]],
  ["(universaltime x 0 0 0 0 30 2 2027 $)", []],
  ["(universaltime x 0 60 0 0 1 1 2027 $)", []],
])("%s", async (formula, expected) => {
  expect(await valuesOf(formula)).toEqual(expected);
});
