import type { Database } from "../duckdb/database.js";
import type { BoundQuery } from "../engine/binding/bound-query.js";
import { readsClock, tokenize } from "../sql/tokens.js";
import { untilAborted } from "../util/abort.js";
import { identityOf, memoize } from "../util/memoize.js";
import type { PollDeps } from "./deps.js";

type Checked = Readonly<{ version: string; whyNone?: undefined } | { version?: undefined; whyNone: string }>;

/**
 * A cheap fingerprint of all that the query's result depends on, whatever its parameters. Take it before the query
 * runs: if a later one is equal, so is the result. Undefined if that is not certain. It throws only if `signal` aborts.
 */
export async function versionOf(bound: BoundQuery, deps: PollDeps, signal: AbortSignal) {
  return (await checkVersion(bound, deps, signal)).version;
}

/** The query's version, or why it has none. */
export async function checkVersion(
  bound: BoundQuery,
  { fast, binder, catalog }: PollDeps,
  signal: AbortSignal,
): Promise<Checked> {
  if (!fast) return { whyNone: "the server's polling is set to plain" };
  const versionOfSource = async (connector: string): Promise<Checked> => {
    const active = catalog.connector(connector);

    const own = bound.tables.filter((found) => found.connector === connector);
    const tables = [...new Map(own.map(({ sqlName, table }) => [sqlName, table])).values()];
    if (active.source.version) active.traffic.requests++;
    const version = await active.source.version?.(tables, signal);
    // A connector that is activated again under its name may lead somewhere else.
    if (version !== undefined) return { version: JSON.stringify([identityOf(active), version]) };
    return { whyNone: `${connector} gives no version of ${tables.map(({ name }) => name).join(" with ")}` };
  };
  try {
    const varying = await findNondeterminism(bound, binder);
    if (varying) return { whyNone: `the query uses ${varying}` };
    const connectors = [...new Set(bound.tables.map((found) => found.connector))];
    const answers = await untilAborted(Promise.all(connectors.map(versionOfSource)), signal);
    return answers.find(({ whyNone }) => whyNone) ?? { version: answers.map(({ version }) => version).join() };
  } catch {
    // If the source is in trouble, the query's own run will say so.
    signal.throwIfAborted();
    return { whyNone: "asking for a version failed" };
  }
}

const FUNCTIONS = `SELECT DISTINCT lower(function_name), macro_definition FROM duckdb_functions()
  WHERE stability <> 'CONSISTENT' OR macro_definition IS NOT NULL`;

/** What can make the query give another answer over the same rows, such as `random()`, if anything can. */
export const findNondeterminism = memoize(async (bound: BoundQuery, binder: Database): Promise<string | undefined> => {
  const blanks = (slots: readonly unknown[]) => slots.map(() => " _ ");
  const sql = bound.template.fill(blanks(bound.tables), blanks(bound.parameters));
  return volatilePart(sql, await volatileFunctions(binder));
});

/** The functions that DuckDB declares volatile, with the macros that call one. */
const volatileFunctions = memoize(async (binder: Database): Promise<ReadonlySet<string>> => {
  const rows = (await binder.all(FUNCTIONS)) as [name: string, body: string | null][];
  // `error` is declared volatile only so that it is not called early.
  const names = new Set(rows.flatMap(([name, body]) => (body === null && name !== "error" ? name : [])));
  for (let known = 0; known < names.size; ) {
    known = names.size;
    for (const [name, body] of rows) if (body && !names.has(name) && volatilePart(body, names)) names.add(name);
  }
  return names;
});

function volatilePart(sql: string, varying: ReadonlySet<string>): string | undefined {
  const tokens = tokenize(sql);
  if (readsClock(tokens)) return "the clock";
  const words = tokens.map(({ kind, text }) => (kind === "string" ? "" : text.replaceAll('"', "").toLowerCase()));
  for (const [at, word] of words.entries()) {
    if (word === "tablesample" || (word === "sample" && words[at - 1] === "using")) return "a sample";
    if (words[at + 1] === "(" && varying.has(word)) return `${word}()`;
  }
  return undefined;
}
