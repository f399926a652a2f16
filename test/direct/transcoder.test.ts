import { mkdtemp, realpath, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Database } from "../../src/duckdb/database.js";
import { Transcoder } from "../../src/engine/direct/transcoder.js";
import { DiskBudget } from "../../src/engine/disk-budget.js";
import type { EngineDeps } from "../../src/engine/execution/run.js";
import { NEVER } from "../../src/util/abort.js";

const SEED = Number(process.env.SEED ?? 9);
const SAMPLES = Number(process.env.SAMPLES ?? 600);

const ESCAPES = { "\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r", "\0": "\\0", "\v": "\\v", "\b": "\\b" };
const escaped = (text: string) => Array.from(text, (char) => ESCAPES[char] ?? char).join("");
const padded = (max: number, width: number) => fc.nat(max).map((number) => String(number).padStart(width, "0"));
const joined = (...parts: (string | fc.Arbitrary<string>)[]) =>
  fc.tuple(...parts.map((part) => (typeof part === "string" ? fc.constant(part) : part))).map((all) => all.join(""));
const digits = (maxLength: number) => fc.string({ unit: fc.constantFrom(..."00123456789"), minLength: 1, maxLength });
const fraction = (most: number) => fc.oneof(fc.constant(""), joined(".", digits(most)));

const integer = (bits: number) => {
  const ends = [2n ** BigInt(bits), 2n ** BigInt(bits - 1), 2n ** 53n, 0n];
  const nearEnd = fc.tuple(fc.constantFrom(...ends), fc.bigInt(-2n, 2n), fc.constantFrom(1n, -1n));
  const any = fc.bigInt(-(2n ** BigInt(bits)), 2n ** BigInt(bits));
  return fc
    .oneof(
      any,
      fc.bigInt(-200n, 200n),
      nearEnd.map(([end, off, sign]) => sign * end + off),
    )
    .map(String);
};
const decimal = (whole: number, scale: number) =>
  joined(fc.constantFrom("", "-"), fc.oneof(fc.constant("0"), digits(whole + 1)), fraction(scale + 1));
const day = joined(
  fc.oneof(padded(9999, 4), fc.constantFrom("1900", "2000", "2024", "0000")),
  "-",
  fc.oneof(padded(13, 2), fc.constant("02")),
  "-",
  fc.oneof(padded(32, 2), fc.constantFrom("29", "30", "31")),
);
const time = joined(padded(24, 2), ":", padded(60, 2), ":", padded(60, 2), fraction(7));
const instant = joined(day, " ", time, fc.constantFrom("", "", "+00", "+00", "+01"));
const number = fc.oneof(
  fc.double().map(String),
  fc.double({ min: -1e16, max: 1e16 }).map(String),
  joined(fc.constantFrom("", "-"), digits(9), fraction(12)),
  joined(digits(1), fraction(16), "e-", padded(20, 2)),
  fc.tuple(fc.nat(2 ** 24), fc.nat(12)).map(([whole, shift]) => String(whole / 2 ** shift)),
);
const anyText = fc.string({
  unit: fc.oneof(fc.string({ unit: "binary-ascii" }), fc.string({ unit: "binary" })),
  maxLength: 3,
});
const json = fc.oneof(
  fc
    .tuple(fc.jsonValue({ stringUnit: "binary-ascii" }), fc.constantFrom("", " ", "\t", "\r"))
    .map(([value, gap]) => JSON.stringify(value, null, gap)),
  fc.constantFrom(
    '"\\ud800"',
    '"\\u0000"',
    "1e999",
    "[1,]",
    "NaN",
    '"nan,]"',
    '{"inf":\n1}',
    "9".repeat(400),
    '"a\nb"',
  ),
);
const signed = (max: bigint) => fc.oneof(fc.constant("0"), fc.bigInt(-max, max).map(String));

const FIELDS: Record<string, fc.Arbitrary<string>> = {
  BOOLEAN: fc.constantFrom("t", "f", "1", "0", "true", "false"),
  TINYINT: integer(8),
  UTINYINT: integer(8),
  SMALLINT: integer(16),
  INTEGER: integer(32),
  UINTEGER: integer(32),
  BIGINT: integer(64),
  UBIGINT: integer(64),
  HUGEINT: integer(128),
  "DECIMAL(10,2)": decimal(8, 2),
  "DECIMAL(2,2)": decimal(0, 2),
  "DECIMAL(5,0)": decimal(5, 0),
  "DECIMAL(38,16)": decimal(22, 16),
  DOUBLE: number,
  FLOAT: number,
  VARCHAR: anyText.map(escaped),
  UUID: fc.uuid(),
  BLOB: fc.uint8Array().map((bytes) => Buffer.from(bytes).toString("hex")),
  DATE: day,
  TIME: time,
  TIMESTAMP: instant,
  "TIMESTAMP WITH TIME ZONE": instant,
  INTERVAL: joined(signed(2n ** 31n), " months ", signed(400n), " days ", signed(10n ** 15n), " microseconds"),
  JSON: json.map(escaped),
};

/** Some fields lose or gain a character. */
const damaged = (field: fc.Arbitrary<string>) =>
  fc
    .tuple(field, fc.nat(30), fc.nat(1), fc.constantFrom("", ...'0-+.: eN\\"\r\f\0é'))
    .map(([text, at, cut, char]) => [...text].toSpliced(at, cut, char).join(""));

let dir: string;
let deps: EngineDeps;
beforeAll(async () => {
  dir = await realpath(await mkdtemp(join(tmpdir(), "triggerware-test-")));
  let files = 0;
  const database = await Database.open({ directories: [dir] });
  deps = { database, scratchFile: () => join(dir, `rows-${++files}`), disk: new DiskBudget(2 ** 30) };
});
afterAll(async () => {
  await deps.database.close();
  await rm(dir, { recursive: true });
});

test.each(Object.keys(FIELDS))("each %s that is written without DuckDB is what DuckDB writes", async (type) => {
  const transcoder = new Transcoder([{ label: "db.t.c", type, structure: { kind: "scalar", type } }]);
  const field = fc.oneof({ arbitrary: FIELDS[type], weight: 3 }, { arbitrary: damaged(FIELDS[type]), weight: 1 });
  const fields = [...fc.sample(field, { seed: SEED, numRuns: SAMPLES }), "\\N", "", "-0", "NaN", "-Infinity", "0"];
  const taken = fields.filter((each) => transcoder.transcode(Buffer.from(`${each}\n`)));
  expect(taken.length).toBeGreaterThan(SAMPLES / 10);

  const block = Buffer.from(`${taken.join("\n")}\n`);
  const expected = [];
  for await (const rows of transcoder.viaDuckDb(block, deps, NEVER)) expected.push(...rows);
  const differences = [...transcoder.transcode(block)].flatMap((row, at) =>
    row === expected[at] ? [] : [{ field: taken[at], row, expected: expected[at] }],
  );
  expect(differences.slice(0, 10)).toEqual([]);
  expect(expected).toHaveLength(taken.length);
});

test("a row with too few or too many fields, or text that is not UTF-8, is left to DuckDB", () => {
  const column = { label: "db.t.c", type: "VARCHAR", structure: { kind: "scalar", type: "VARCHAR" } } as const;
  const transcoder = new Transcoder([column, column]);
  expect([...transcoder.transcode(Buffer.from("a\t\n"))]).toEqual(['["a",""]']);
  for (const block of ["a\n", "a\tb\tc\n", "a\t\xff\n"])
    expect(transcoder.transcode(Buffer.from(block, "latin1"))).toBeUndefined();
});
