import { hash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import type { TypeHints } from "../engine/binding/parameter-types.js";
import type { ResolvedTable } from "../engine/catalog/resolution.js";
import type { Engine } from "../engine/engine.js";
import type { BoundStatement, Parameter, ResultColumn } from "../engine/statement.js";
import type { ConsumerName } from "../feed/consumers/index.js";
import { folded, LIVE } from "../live/names.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import { parseJson, stringifyJson } from "../protocol/json.js";
import type { InitialReport, QueryText } from "../protocol/types.js";
import { withStoredSpelling } from "./stored-spelling.js";

// TriggerQuery, TriggerSettings and Binding are stored as JSON, so their members are part of the store's format.

/** A trigger's query. A registration with any other query makes another trigger. */
export interface TriggerQuery extends QueryText {
  readonly inputs: readonly unknown[];
  readonly parameterTypes?: TypeHints | undefined;
}

export interface PollSettings {
  readonly reportInitial: InitialReport;
  readonly reportUnchanged: boolean;
  /** The seconds that each poll may take, not counting the wait for its consumer. */
  readonly timelimit: number | undefined;
}

/** What each registration may set anew. */
export interface TriggerSettings extends PollSettings {
  /** As it was given. */
  readonly schedule: unknown;
  readonly delay: boolean;
  readonly key: readonly string[];
  /** The server's configuration declares it, and has its consumer's settings. */
  readonly configured: boolean;
  /** A view maintains its result, and its schedule only refreshes the tables that do not report their changes. */
  readonly live?: true | undefined;
  /** The type of the consumer whose settings are stored with it. Default: `webhook`. */
  readonly consumer?: ConsumerName | undefined;
}

/** The tables, columns and types that a query resolved to. */
export interface Binding {
  readonly columns: readonly ResultColumn[];
  readonly tables: readonly ResolvedTable[];
  /** Absent if it has none. One whose type the registration declared has no type here, as in the query alone. */
  readonly parameters?: Readonly<{ named: boolean; list: readonly Pick<Parameter, "name" | "type">[] }> | undefined;
}

export interface Definition {
  readonly name: string;
  readonly query: TriggerQuery;
  readonly settings: TriggerSettings;
  /** The settings of its consumer, not yet checked. Without them, clients read its deltas. */
  readonly consumer: unknown;
  readonly replace: boolean;
}

export interface ResolvedQuery {
  readonly query: TriggerQuery;
  readonly binding: Binding;
}

export function triggerError(name: string, problem: string): RpcError {
  return new RpcError(ErrorCode.trigger, `trigger ${JSON.stringify(name)}: ${problem}`);
}

export function checkName(name: string): void {
  if (/^[^\p{Cc}\p{Cs}]{1,200}$/u.test(name)) return;
  throw new RpcError(ErrorCode.trigger, "a trigger's name has 1 to 200 characters, and no control characters");
}

export function sameQuery(one: TriggerQuery, other: TriggerQuery): boolean {
  const plain = (query: TriggerQuery) => parseJson(stringifyJson({ ...query, dialect: query.dialect ?? "postgres" }));
  return isDeepStrictEqual(plain(one), plain(other));
}

/** A hash that is the same for queries that differ only in their parameters' values. */
export function templateOf({ query, language, dialect = "postgres", namespace, parameterTypes }: TriggerQuery): string {
  return hash("sha256", JSON.stringify([query, language, dialect, namespace, parameterTypes]), "base64");
}

/** A name that fits no column exactly may fit one in another case. */
export function keyPositions(name: string, key: readonly string[], { columns }: Binding): number[] {
  const positions = key.map((wanted) => {
    const exact = columns.filter((column) => column.name === wanted);
    const [found, another] = exact[0]
      ? exact
      : columns.filter((column) => column.name.toLowerCase() === wanted.toLowerCase());
    if (found && !another) return columns.indexOf(found);
    const problem = found ? "names several columns" : "is not a column";
    const names = columns.map((column) => column.name).join(", ");
    throw triggerError(name, `the key ${JSON.stringify(wanted)} ${problem}; the columns are ${names}`);
  });
  return [...new Set(positions)];
}

/** With `earlier`, it reaches the same tables, columns and types as then. */
export async function bind(
  engine: Engine,
  query: TriggerQuery,
  earlier: Binding | undefined,
  signal: AbortSignal,
): Promise<{ bound: BoundStatement; binding: Binding }> {
  const options = { use: "watched", parameterTypes: query.parameterTypes, resolved: earlier?.tables } as const;
  const statement = await engine.prepare(query, options, signal);
  const written = await statement.bind(query.inputs, signal);
  const respelled = earlier && withStoredSpelling(query, written.columns, earlier.columns);
  const bound = respelled
    ? await (await engine.prepare({ ...query, query: respelled }, options, signal)).bind(query.inputs, signal)
    : written;
  const declared = Array.isArray(query.parameterTypes) ? query.parameterTypes : [];
  const list = statement.parameters.map(({ name, type }, at) => ({ name, type: declared[at] ? undefined : type }));
  const parameters = list.length > 0 ? { named: statement.usesNamedParameters, list } : undefined;
  return { bound, binding: { columns: written.columns, tables: statement.resolved, parameters } };
}

export function readsPushedSources({ connectors }: Engine, { tables }: Binding): boolean {
  return !connectors.has(LIVE) && tables.some(({ connector }) => connector === LIVE);
}

export function readsCachedTables({ connectors }: Engine, { tables }: Binding): boolean {
  return tables.some(({ connector, name, aliases }) => {
    const cache = connectors.get(connector)?.source.cache;
    // A table may be listed with its schema.
    const matches = (listed: string) =>
      [name, ...aliases].some((each) => `.${folded(listed)}`.endsWith(`.${folded(each)}`));
    return cache !== undefined && (cache.tables?.some(matches) ?? true);
  });
}

/** Whether the query reads rows that only this server holds. */
export function readsOwnData(engine: Engine, binding: Binding): boolean {
  return readsPushedSources(engine, binding) || readsCachedTables(engine, binding);
}

/** Also true while a connector is not active here, since it may turn out to have a cache. */
export function runsOnlyHere(engine: Engine, binding: Binding): boolean {
  return readsOwnData(engine, binding) || binding.tables.some(({ connector }) => !engine.connectors.get(connector));
}
