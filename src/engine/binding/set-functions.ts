import type { Database } from "../../duckdb/database.js";
import type { Macro } from "../../sql/stable-order/index.js";
import { nodeAt, nodesAt, parseSql } from "../../sql/tree.js";
import { NEVER } from "../../util/abort.js";
import { memoize } from "../../util/memoize.js";

const FUNCTIONS = `SELECT DISTINCT lower(function_name), macro_definition,
    CASE WHEN function_type = 'macro' THEN lower(array_to_string(parameters, ',')) END
  FROM duckdb_functions() WHERE function_type IN ('aggregate', 'macro')`;

/** The functions that do not map one row to one value. */
export interface SetFunctions {
  readonly aggregates: ReadonlySet<string>;
  /** The aggregates, and the macros that expand to one. */
  readonly aggregating: ReadonlySet<string>;
  /** The macros that expand to an aggregate or to `unnest`. */
  readonly macros: ReadonlyMap<string, readonly Macro[]>;
}

export const setFunctions = memoize(async (binder: Database): Promise<SetFunctions> => {
  const rows = (await binder.all(FUNCTIONS)) as [name: string, body: string | null, parameters: string | null][];
  const withCallers = (called: Iterable<string>) => {
    const names = new Set(called);
    const callsOne = (body: string | null) =>
      body?.match(/\w+(?="?\()/g)?.some((name) => names.has(name.toLowerCase()));
    for (let known = 0; known < names.size; ) {
      known = names.size;
      for (const [name, body] of rows) if (callsOne(body)) names.add(name);
    }
    return names;
  };
  const aggregates = new Set(rows.flatMap(([name, body]) => (body === null ? name : [])));
  const expanding = withCallers([...aggregates, "unnest"]);
  const definitions = rows.filter(([name, body]) => body !== null && expanding.has(name));
  const sql = `SELECT ${definitions.map(([, body]) => body).join(", ")}`;
  const [statement = {}] = await parseSql(binder, sql, true, NEVER);
  const bodies = nodesAt(nodeAt(statement, "node"), "select_list");
  const macros = new Map<string, Macro[]>();
  for (const [at, [name, , parameters]] of definitions.entries()) {
    const macro = { parameters: parameters ? parameters.split(",") : [], body: bodies[at] ?? {} };
    macros.set(name, [...(macros.get(name) ?? []), macro]);
  }
  return { aggregates, aggregating: withCallers(aggregates), macros };
});
