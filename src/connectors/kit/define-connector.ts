import { inspect, isDeepStrictEqual } from "node:util";
import { linkedController, onAbort } from "../../util/abort.js";
import { type Connector, defineSource } from "../connector.js";
import type { Source } from "../contract.js";
import type { Setting, Settings, SettingValues } from "../settings.js";
import { scanTable } from "./scan.js";
import type { TableDefinition } from "./table.js";
import { supportOf, whereOf } from "./where.js";

/** One activation of a connector. */
export interface Activation<Config> {
  readonly config: Config;
  /** Aborts when the activation is given up or, later, when the connector is deactivated. */
  readonly signal: AbortSignal;
  /** Registers clean-up, which runs in reverse order on deactivation, and also if the activation fails. */
  onClose(cleanUp: () => unknown): void;
}

/** What {@link defineConnector} takes. */
export interface ConnectorDeclaration<S extends Settings> {
  /** What an activation's `type` names. */
  readonly kind: string;
  readonly description: string;
  /** Its settings, beside those that a list of tables declares. */
  readonly config?: S;
  /** The most calls that one query makes at a time for the values of required columns. Default: 8. */
  readonly concurrency?: number | ((config: SettingValues<S>) => number);
  /**
   * The tables, or a function that runs at each activation and gives them. That is the place to sign in, to discover
   * tables, and to make whatever state they share.
   */
  readonly tables:
    | readonly TableDefinition[]
    | ((activation: Activation<SettingValues<S>>) => readonly TableDefinition[] | Promise<readonly TableDefinition[]>);
}

/** Runs every clean-up, and then throws what the first failed one threw. One that is added later runs at once. */
class CleanUps {
  readonly #pending: (() => Promise<unknown>)[] = [];
  #running: Promise<void> | undefined;

  add(cleanUp: () => unknown): void {
    const step = async () => cleanUp();
    if (this.#running) step().catch(() => {});
    else this.#pending.unshift(step);
  }

  run(): Promise<void> {
    this.#running ??= Promise.resolve().then(async () => {
      const errors: unknown[] = [];
      for (const step of this.#pending) await step().catch((error) => errors.push(error));
      if (errors.length > 0) throw errors[0];
    });
    return this.#running;
  }
}

function checkTables(kind: string, tables: readonly TableDefinition[]): void {
  if (!Array.isArray(tables) || !tables.every((table) => Array.isArray(table?.columns))) {
    throw new TypeError(`connector kind "${kind}": "tables" must be an array of the results of defineTable`);
  }
  const names = new Set<string>();
  for (const { name } of tables) {
    if (names.has(name)) throw new TypeError(`connector kind "${kind}": two tables are named "${name}"`);
    names.add(name);
  }
}

function mergeSettings(kind: string, declarations: readonly Settings[]): Settings {
  const merged = new Map<string, Setting>();
  for (const [key, declared] of declarations.flatMap((settings) => Object.entries(settings))) {
    if (!isDeepStrictEqual({ ...(merged.get(key) ?? declared), parse: 0 }, { ...declared, parse: 0 })) {
      throw new TypeError(`connector kind "${kind}": the setting "${key}" is declared in two different ways`);
    }
    merged.set(key, declared);
  }
  return Object.fromEntries(merged);
}

function sourceOf(tables: readonly TableDefinition[], config: unknown, closed: AbortSignal): Omit<Source, "close"> {
  const byName = new Map(tables.map((table) => [table.name, table]));
  return {
    listTables: async () => tables,
    describe: async ({ name }) => byName.get(name),
    support: (table, predicate) => supportOf(table as TableDefinition, predicate),
    showScan(request) {
      const asked = { where: whereOf(request.table as TableDefinition, request), limit: request.limit };
      if (!asked.where) return "nothing, since no row can match";
      const show = (value: unknown) => inspect(value, { breakLength: Infinity, compact: true, maxArrayLength: 10 });
      return `rows where ${show(asked.where)}${asked.limit === undefined ? "" : `, limit ${asked.limit}`}`;
    },
    read: async () => ({
      scan: (request, signal) => scanTable(request.table as TableDefinition, config, request, signal, closed),
      close: async () => {},
    }),
  };
}

/** Declares a kind of connector whose tables are made by `defineTable`. */
export function defineConnector<const S extends Settings = Record<never, never>>(
  declaration: ConnectorDeclaration<S>,
): Connector {
  const { kind, description, tables, concurrency } = declaration;
  const fixed = typeof tables === "function" ? [] : tables;
  checkTables(kind, fixed);
  const settings = mergeSettings(kind, [declaration.config ?? {}, ...fixed.map(({ config }) => config)]) as S;

  return defineSource({
    kind,
    description,
    settings,
    async open(config, context) {
      const controller = linkedController();
      const cleanUps = new CleanUps();
      const close = (reason: unknown) => {
        controller.abort(reason);
        return cleanUps.run();
      };
      // The function may never return, so what it has made so far is released as soon as it is given up.
      const stopWatching = onAbort(context.signal, () => void close(context.signal.reason).catch(() => {}));
      try {
        const { signal } = controller;
        const onClose = (cleanUp: () => unknown) => cleanUps.add(cleanUp);
        const found = typeof tables === "function" ? await tables({ config, signal, onClose }) : tables;
        checkTables(kind, found);
        const undeclared = found.flatMap((table) => Object.keys(table.config)).find((key) => !(key in settings));
        if (undeclared) throw new TypeError(`a table uses the setting "${undeclared}", which its connector lacks`);
        return {
          ...sourceOf(found, config, signal),
          concurrency: typeof concurrency === "function" ? concurrency(config) : concurrency,
          close: () => close(new Error("the connector was deactivated")),
        };
      } catch (error) {
        await close(error).catch(() => {});
        throw error;
      } finally {
        stopWatching();
      }
    },
  });
}
