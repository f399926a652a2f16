import { afterAll, expect, test } from "vitest";
import { Database } from "../../src/duckdb/database.js";
import { quoteText } from "../../src/duckdb/quote.js";
import { encodeValue } from "../../src/engine/execution/encode.js";
import { compile, EvaluationError } from "../../src/live/incremental/index.js";
import { RowCodec } from "../../src/live/values/index.js";
import { EditedText } from "../../src/sql/edits.js";
import { OperandTypes } from "../../src/sql/postgres/operand-types.js";
import { postgresEdits } from "../../src/sql/postgres/rewrite.js";
import { tokenize } from "../../src/sql/tokens.js";
import { NEVER } from "../../src/util/abort.js";
import { SAMPLES } from "./samples.js";
import { added, testEngine, withoutMinusZero } from "./support.js";

const engine = testEngine();
// The other optimizers would take a common subexpression out of its TRY.
const oracle = await Database.open({ optimizers: ["expression_rewriter"], threads: 1 });
afterAll(() => oracle.close());

const INTEGERS = ["TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT", "UTINYINT", "UINTEGER", "UBIGINT"];
const DECIMALS = Object.keys(SAMPLES).filter((type) => /^DECIMAL.*\)$/.test(type));
const NUMBERS = [...INTEGERS, ...DECIMALS, "FLOAT", "DOUBLE"];
const TIMES = ["DATE", "TIMESTAMP", "TIMESTAMP WITH TIME ZONE"];
const each = (names: string, make: (name: string) => string) => names.split(" ").map(make);
const COMPARISONS = [
  ...each("= <> < <= > >=", (op) => `a ${op} b`),
  ...["a IS DISTINCT FROM b", "a IS NOT DISTINCT FROM b", "a IN (b, NULL)", "a NOT IN (b, b)", "a BETWEEN b AND a"],
  ...each("coalesce nullif least greatest", (name) => `${name}(a, b)`),
];

/** DuckDB's SQL for what the engine makes of `sql`, so as to give it PostgreSQL's meaning. */
function asBound(sql: string, columns) {
  const select = `SELECT ${sql}`;
  const { edits } = postgresEdits(select, tokenize(select), { types: new OperandTypes(columns) });
  return new EditedText(select, edits).text.slice("SELECT".length);
}

/** For each row and expression, DuckDB's JSON text or "an error". */
async function answersOf({ columns, codec, rows }, expressions: string[], results) {
  const literal = (value, at) => {
    const text = codec.columns[at].toText(value);
    if (text === null) return "NULL";
    return columns[at].type === "BLOB" ? `unhex('${text}')` : quoteText(text).replaceAll("\0", "' || chr(0) || '");
  };
  await oracle.all(`CREATE OR REPLACE TABLE t (${columns.map(({ name, type }) => `${name} ${type}`)})`);
  await oracle.all(`INSERT INTO t VALUES ${rows.map((row) => `(${row.map(literal)})`)}`);
  const tried = expressions
    .map((sql) => asBound(sql, columns))
    .map((sql, at) => `TRY(${sql}) AS v${at}, TRY((${sql}) IS NULL) AS n${at}`);
  const shown = results.map(({ sqlType }, at) => {
    const json = encodeValue(`v${at}`, { kind: "scalar", type: sqlType });
    return `CASE WHEN n${at} IS NULL THEN 'an error' ELSE coalesce(${json}, 'null') END`;
  });
  return oracle.all(`SELECT ${shown} FROM (SELECT ${tried} FROM t)`);
}

/**
 * Evaluates each expression on every combination of samples for `a`, `b` and `c`, and lists where it differs from
 * DuckDB, in its value or in whether it fails. With `mayRefuse`, an expression need not be maintained.
 */
async function differences(types: string[], expressions: string[], { mayRefuse = false, samples = [] } = {}) {
  const { t } = await engine.declare({
    t: { columns: Object.fromEntries(types.map((type, at) => ["abc"[at], type])) },
  });
  const combinations = types.reduce(
    (rows, type, at) => rows.flatMap((row) => [null, ...(samples[at] ?? SAMPLES[type])].map((text) => [...row, text])),
    [[]],
  );
  t.rows = combinations.map((texts) => t.row(...texts));
  const bound = await engine.bind(`SELECT ${expressions.join(", ")} FROM t`, "watched");
  const whole = await bound.plan(NEVER);
  const answers = await answersOf(t, expressions, bound.columns);

  return expressions.flatMap((sql, column) => {
    const plan = { ...whole, query: { ...whole.query, outputs: [whole.query.outputs[column]] } };
    const codec = new RowCodec([bound.columns[column].sqlType]);
    let compiled = compile(plan);
    if (!compiled.ok) return mayRefuse ? [] : [`${sql} on ${types}: ${compiled.reason}`];
    const evaluate = (row) => {
      try {
        return codec.toJson(compiled.dataflow.apply([added(row)])[0].row).slice(1, -1);
      } catch (error) {
        if (!(error instanceof EvaluationError)) throw error;
        compiled = compile(plan);
        return "an error";
      }
    };
    const wrong = t.rows.flatMap((row, at) => {
      const theirs = withoutMinusZero(`[${answers[at][column]}]`).slice(1, -1);
      const ours = evaluate(row);
      return ours === theirs ? [] : [`${sql} on ${types} ${JSON.stringify(combinations[at])}: ${ours}, not ${theirs}`];
    });
    return wrong.slice(0, 2);
  });
}

const ARITHMETIC = each("+ - * / // %", (op) => `a ${op} b`);

test.each([
  ...NUMBERS.map((type) => [type, type]),
  ["INTEGER", "BIGINT"],
  ["INTEGER", "UBIGINT"],
  ["INTEGER", "DECIMAL(12,2)"],
  ["BIGINT", "DECIMAL(18,4)"],
  ["BIGINT", "DOUBLE"],
  ["INTEGER", "FLOAT"],
  ["DECIMAL(4,1)", "DECIMAL(3,3)"],
  ["DECIMAL(12,2)", "DECIMAL(18,4)"],
  ["DECIMAL(12,2)", "DECIMAL(38,10)"],
  ["DECIMAL(18,4)", "DOUBLE"],
])("arithmetic and comparisons of %s and %s", async (...types) => {
  expect(await differences(types, [...ARITHMETIC, ...COMPARISONS])).toEqual([]);
});

test.each(NUMBERS)("functions and casts of %s", async (type) => {
  const functions = [
    ...each("abs sign round trunc sqrt isnan isinf isfinite +", (name) => `${name}(a)`),
    ...[
      "main.round(a)",
      "round(a, 1)",
      "round(a, 2)",
      "a::DOUBLE",
      "a::BIGINT",
      "a::DECIMAL(12,2)",
      "TRY_CAST(a AS TINYINT)",
    ],
  ];
  const uncommon = [
    ...["-a", "floor(a)", "ceil(a)", "round(a, -1)", "round(a, 20)", "trunc(a, 1)", "trunc(a, -2)", "a * 0", "a + 0"],
    ...[...NUMBERS, "BOOLEAN", "VARCHAR", "DECIMAL(38,0)"].map((to) => `a::${to.replace("FLOAT", "REAL")}`),
  ];
  expect([
    ...(await differences([type], functions)),
    ...(await differences([type], uncommon, { mayRefuse: true })),
  ]).toEqual([]);
});

test("three-valued logic", async () => {
  const expressions = [
    ...["a AND b", "a OR b AND c", "NOT a", "a IS TRUE", "a IS NOT FALSE", "a IS NULL", "a::INTEGER", "a::VARCHAR"],
    ...["CASE WHEN a THEN 1 WHEN b OR NOT c THEN 2 END", "a::DECIMAL(4,1)", "if(a, b, c)", ...COMPARISONS],
  ];
  expect(await differences(["BOOLEAN", "BOOLEAN", "BOOLEAN"], expressions)).toEqual([]);
});

test("a branch that is not taken does not fail", async () => {
  const expressions = [
    "CASE WHEN a < 1000 AND a > -1000 THEN a * a END",
    "coalesce(a, b * b)",
    "a IN (1, 2, NULL)",
    "a NOT IN (1, -7)",
  ];
  expect(await differences(["INTEGER", "INTEGER"], expressions)).toEqual([]);
});

test.each(["VARCHAR", "BLOB", "UUID", "TIME", "INTERVAL", ...TIMES])("comparisons of %s", async (type) => {
  const expressions = COMPARISONS.filter((sql) => type !== "INTERVAL" || !/^(least|greatest)/.test(sql));
  expect(await differences([type, type], expressions)).toEqual([]);
});

test("functions of text", async () => {
  const expressions = [
    ...each("lower upper length strlen trim ltrim rtrim", (name) => `${name}(a)`),
    ...each("trim ltrim rtrim contains starts_with ends_with strpos concat", (name) => `${name}(a, b)`),
    ...[
      "a || b",
      "a LIKE b",
      "a NOT LIKE b",
      "a ILIKE b",
      "a NOT ILIKE b",
      "replace(a, b, '$&')",
      "replace(a, 'a', b)",
    ],
    ...each("a% %b %a%b% _ a_b_ %\\% %😀_%", (pattern) => `a LIKE '${pattern}'`),
    ...["a LIKE 'a!_' ESCAPE '!'", "concat_ws(a, b, NULL, 'x')", "concat(a, 1, true)", "a IN ('a', '😀')"],
  ];
  expect(await differences(["VARCHAR", "VARCHAR"], expressions)).toEqual([]);
});

test("parts of text", async () => {
  const counts = [-9, -5, -2, -1, 0, 1, 2, 4, 9, 2 ** 33];
  const samples = [["", "abcde", "a😀é😁e"], counts, counts];
  const expressions = ["substr(a, b)", "main.substr(a, b, c)", "substring(a, b, c)", "left(a, b)", "right(a, b)"];
  expect(await differences(["VARCHAR", "BIGINT", "BIGINT"], expressions, { samples })).toEqual([]);
});

test("the case of every letter", async () => {
  const letters = Array.from({ length: 0x1f000 }, (_, code) => String.fromCodePoint(code)).filter(
    (char) => char.toLowerCase() !== char || char.toUpperCase() !== char,
  );
  expect(await differences(["VARCHAR"], ["lower(a)", "upper(a)"], { samples: [letters] })).toEqual([]);
});

test("times from numbers, and of day", async () => {
  const samples = [[0, -1, 1_700_000_000_123, "9007199254740993", "9223372036854775807"]];
  expect(await differences(["BIGINT", "TIMESTAMP"], ["epoch_ms(a)", "b::TIME"], { samples })).toEqual([]);
});

test.each(TIMES)("functions of %s", async (type) => {
  const expressions = [
    ...each(
      "year quarter month week day dayofyear dayofweek isodow hour minute second millisecond microsecond epoch epoch_us",
      (name) => `${name}(a)`,
    ),
    ...each("year quarter month week day hour minute second", (unit) => `date_trunc('${unit}', a)`),
    ...each("year month day dow doy hour epoch", (unit) => `extract(${unit} FROM a)`),
    ...["7 minutes", "1 day", "2 weeks"].map((width) => `time_bucket(INTERVAL '${width}', a)`),
    ...[...TIMES, "VARCHAR"].map((to) => `a::${to}`),
    ...["a + b", "b + a", "a - b"],
  ];
  const more = type === "DATE" ? ["a - b", "a + 1", "40 + a", "a - 2147483000"] : ["a - b"];
  expect([...(await differences([type, "INTERVAL"], expressions)), ...(await differences([type, type], more))]).toEqual(
    [],
  );
});
