import type { Database } from "../duckdb/database.js";
import type { BoundQuery } from "../engine/binding/bind-query.js";
import { readsClock } from "../sql/clock.js";
import { tokenize } from "../sql/tokens.js";

const FUNCTIONS = `SELECT DISTINCT lower(function_name), macro_definition FROM duckdb_functions()
  WHERE stability <> 'CONSISTENT' OR macro_definition IS NOT NULL`;

const functions = new WeakMap<Database, Promise<ReadonlySet<string>>>();
const reasons = new WeakMap<BoundQuery, string | undefined>();

/** What can make the query give another answer over the same rows, such as `random()`, if anything can. */
export async function whatVaries(bound: BoundQuery, binder: Database): Promise<string | undefined> {
  if (reasons.has(bound)) return reasons.get(bound);
  const asking = functions.get(binder) ?? varyingFunctions(binder);
  functions.set(binder, asking);
  const varying = await asking.catch((error: unknown) => {
    functions.delete(binder);
    throw error;
  });
  const blanks = (slots: readonly unknown[]) => slots.map(() => " _ ");
  const reason = varyingPart(bound.template.fill(blanks(bound.tables), blanks(bound.parameters)), varying);
  reasons.set(bound, reason);
  return reason;
}

/** As DuckDB declares them, with the macros that call one. */
async function varyingFunctions(binder: Database): Promise<ReadonlySet<string>> {
  const rows = (await binder.all(FUNCTIONS)) as [name: string, body: string | null][];
  // `error` is declared volatile only so that it is not called early.
  const names = new Set(rows.flatMap(([name, body]) => (body === null && name !== "error" ? name : [])));
  for (let known = 0; known < names.size; ) {
    known = names.size;
    for (const [name, body] of rows) if (body && !names.has(name) && varyingPart(body, names)) names.add(name);
  }
  return names;
}

function varyingPart(sql: string, varying: ReadonlySet<string>): string | undefined {
  const tokens = tokenize(sql);
  if (readsClock(tokens)) return "the clock";
  const words = tokens.map(({ kind, text }) => (kind === "string" ? "" : text.replaceAll('"', "").toLowerCase()));
  for (const [at, word] of words.entries()) {
    if (word === "tablesample" || (word === "sample" && words[at - 1] === "using")) return "a sample";
    if (words[at + 1] === "(" && varying.has(word)) return `${word}()`;
  }
  return undefined;
}
