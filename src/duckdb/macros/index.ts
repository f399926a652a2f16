import { quoteName } from "../quote.js";
import { MACRO_NAME, macroNamed } from "./functions/index.js";
import type { Macro } from "./macro.js";
import { NUMERIC_MACROS } from "./numeric.js";
import { OPERATOR_MACROS } from "./operators.js";
import { CLOCK_MACROS, TIME_MACROS } from "./time.js";

export const createMacro = ([name, definition]: Macro) => `CREATE MACRO ${quoteName(name)}${definition}`;

/** The clock macros exist from the start, since DuckDB calls them for keywords such as CURRENT_TIMESTAMP. */
export const CREATE_CLOCK_MACROS = Object.entries(CLOCK_MACROS).map(createMacro).join("; ");

const DEFINITIONS = new Map(Object.entries({ ...TIME_MACROS, ...NUMERIC_MACROS, ...OPERATOR_MACROS }));
const CALL = new RegExp(String.raw`${MACRO_NAME.source}|\b(?:${[...DEFINITIONS.keys()].join("|")})\b`, "gi");

/**
 * The other macros of one DuckDB instance. Each is created when a statement first names it, since all of them would
 * slow its start.
 */
export class LazyMacros {
  readonly #created = new Map<string, Promise<unknown>>();

  /** Creates those that `sql` names, with `run`. `caller` is the macro that `sql` defines, if any. */
  async provide(sql: string, run: (statement: string) => Promise<unknown>, caller?: string): Promise<void> {
    for (const [written, key, shape = ""] of sql.matchAll(CALL)) {
      const name = key ? written : written.toLowerCase();
      if (name === caller) continue;
      if (!this.#created.has(name)) {
        const macro: Macro | undefined = key ? macroNamed(key, shape) : [name, DEFINITIONS.get(name) ?? ""];
        if (!macro) continue;
        const creation = this.provide(macro[1], run, name).then(() => run(createMacro(macro)));
        this.#created.set(name, creation);
        creation.catch(() => this.#created.delete(name));
      }
      await this.#created.get(name);
    }
  }
}
