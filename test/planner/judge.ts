import { DuckDBTimestampValue } from "@duckdb/node-api";
import { PolledQuery, PreparedQuery, type Row } from "../../src/client/index.js";
import type { Database } from "../../src/duckdb/database.js";
import { messageOf } from "../../src/protocol/errors.js";
import { wireTypeOf } from "../../src/protocol/sql-types.js";
import { EditedText } from "../../src/sql/edits.js";
import { queryEdits } from "../../src/sql/parse-query.js";
import { tokenize } from "../../src/sql/tokens.js";
import type { World } from "./world.js";

/** The ways to an answer, each of which rewrites a query in its own way. */
const WAYS = { executed: execute, prepared: prepare, watched: poll };

export type Manner = Readonly<{ way: keyof typeof WAYS; ordered: boolean }>;

export type Verdict =
  | Readonly<{ kind: "right"; rows: number }>
  /** DuckDB alone refuses the query, the planner is known to, or the answer is too long to be worth comparing. */
  | Readonly<{ kind: "void"; detail: string }>
  | Readonly<{ kind: "error" | "types" | "rows" | "asked twice"; detail: string }>;

const MAX_ROWS = 5000;

export async function judge(world: World, sql: string, { way, ordered }: Manner): Promise<Verdict> {
  const listed = (rows: readonly (readonly unknown[])[]) => {
    const lines = rows.map((row) => JSON.stringify(row.map(spell)));
    return ordered && way !== "watched" ? lines : lines.sort();
  };
  // The query as the engine spells it for DuckDB, with PostgreSQL's LIKE and comparisons of rows.
  const plain = new EditedText(sql, queryEdits(sql, tokenize(sql)).edits).text;
  const rowsIn = async (database: Database) => listed(await database.all(plain));

  const expected = await rowsIn(world.reference).catch(messageOf);
  if (typeof expected === "string") return { kind: "void", detail: expected };
  if (expected.length > MAX_ROWS) return { kind: "void", detail: "too many rows" };

  world.asked.length = 0;
  const answer = await WAYS[way](world, sql).catch(messageOf);
  if (typeof answer === "string") return { kind: isKnownLimit(sql, answer) ? "void" : "error", detail: answer };

  const { columns } = await world.reference.describe(plain);
  const types = columns.map(({ structure }) => wireTypeOf(structure.type)).join();
  const foundTypes = answer.signature.map(({ type }) => type).join();
  if (foundTypes !== types) return { kind: "types", detail: `${foundTypes} should be ${types}` };

  const found = listed(answer.rows);
  const equals = (rows: string[]) => rows.join("\n") === found.join("\n");
  // DuckDB's optimizers have faults of their own. Its plain reading of the query is right too.
  if (!equals(expected) && !(await rowsIn(world.unoptimized).then(equals, () => false))) {
    return { kind: "rows", detail: describeDifference(found, expected) };
  }
  const repeated = without(world.asked, [...new Set(world.asked)]);
  if (repeated.length > 0) return { kind: "asked twice", detail: repeated.join(" ") };
  return { kind: "right", rows: found.length };
}

/** What a window function or a recursion computes cannot supply a required column. */
function isKnownLimit(sql: string, error: string): boolean {
  return /needs a value for k;/.test(error) && /\b(OVER|RECURSIVE)\b/.test(sql);
}

async function execute({ client }: World, sql: string) {
  const result = await client.executeQuery(sql, { timeout: 30 });
  return { signature: result.signature, rows: await result.toArray() };
}

/** Text, dates and small integers that are compared with something become parameters. */
async function prepare({ client }: World, sql: string) {
  const values: (string | number)[] = [];
  const constant = /(?<=[=<>] )(?:'((?:[^']|'')*)'(?!'|::DOUBLE)|(\d\d?)(?=\)))/g;
  const query = sql.replace(constant, (_, text, digits) => `?${values.push(text?.replaceAll("''", "'") ?? +digits)}`);
  await using prepared = await new PreparedQuery(client, query).register();
  for (const [at, value] of values.entries()) prepared.setParameter(at + 1, value);
  const result = await prepared.execute({ timeout: 30 });
  return { signature: result.signature, rows: await result.toArray() };
}

async function poll({ client }: World, query: string) {
  let deliver: (rows: Row[] | Error) => void;
  const outcome = new Promise<Row[] | Error>((resolve) => {
    deliver = resolve;
  });
  class FirstPoll extends PolledQuery {
    handleNotification = deliver;
    override handleError = deliver;
  }
  const controls = { reportInitial: "with delta" } as const;
  await using polled = await new FirstPoll(client, { query, controls, restriction: { timeout: 30 } }).register();
  const rows = await outcome;
  if (rows instanceof Error) throw rows;
  return { signature: polled.signature, rows };
}

/** A value of DuckDB's or of the SDK's, as the SDK spells it. 0 and -0 are one value: either may stand for a group. */
function spell(value: unknown): string | null {
  if (value instanceof DuckDBTimestampValue) return `${String(value).replace(" ", "T")}Z`;
  return value === null ? null : String(value);
}

function without(bag: readonly string[], others: readonly string[]): string[] {
  const left = [...bag];
  for (const other of others) if (left.includes(other)) left.splice(left.indexOf(other), 1);
  return left;
}

function describeDifference(found: string[], expected: string[]): string {
  const some = (rows: string[]) => `${rows.slice(0, 5).join(" ")}${rows.length > 5 ? " ..." : ""}` || "none";
  const [missing, extra] = [without(expected, found), without(found, expected)];
  if (missing.length + extra.length === 0) return `the order is ${some(found)}, and should be ${some(expected)}`;
  return `${found.length} rows, where DuckDB has ${expected.length}. Missing: ${some(missing)}. Extra: ${some(extra)}`;
}
