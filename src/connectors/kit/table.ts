import { messageOf } from "../../protocol/errors.js";
import { nearest } from "../../util/nearest.js";
import type { Column, Table } from "../contract.js";
import type { Settings, SettingValues } from "../settings.js";
import type { CellColumn } from "./cells.js";
import { type FilterType, filterType } from "./filter-values.js";
import { type FilterValue, parseTypeName } from "./type-names.js";

/** A SQL type name such as `"text"` or `"decimal(12,2)"`, alone or with more about the column. */
export type ColumnDeclaration =
  | string
  | {
      readonly type: string;
      readonly description?: string | undefined;
      /** The column's name in queries. By default it is the key, which rows and filters always use. */
      readonly name?: string | undefined;
    };

export const OPERATORS = ["=", "<", "<=", ">", ">=", "in"] as const;
export type Operator = (typeof OPERATORS)[number];

/**
 * The conditions on one column that a table's function applies. `"exact"`: it yields the very rows that SQL would keep,
 * so none whose value is NULL, and text compares by its bytes. `"inexact"`: it yields those and maybe more.
 */
export type FilterDeclaration = { readonly [O in Operator]?: "exact" | "inexact" } & {
  /** The table cannot be read without a value. The function is called once for each. */
  readonly required?: boolean;
};

type Columns = Readonly<Record<string, ColumnDeclaration>>;
type Filters<C> = { readonly [K in keyof C]?: FilterDeclaration };
type ValueOf<D> = "value" extends keyof D
  ? NonNullable<D["value"]>
  : FilterValue<D extends { type: infer T extends string } ? T : D extends string ? D : string>;

type Conditions<F, V> = { readonly [O in keyof F & Operator]?: O extends "in" ? readonly V[] : V };

type Condition<F, V> = F extends { required: true }
  ? V
  : keyof F & Operator extends "="
    ? V | undefined
    : Conditions<F, V>;

/**
 * What the query asks of each filtered column: the value itself for a required column or one with `=` alone, and
 * otherwise an object with a value for each operator in use. Rows have to meet every condition.
 */
export type Where<C, F> = string extends keyof F
  ? Readonly<Record<string, unknown>>
  : { readonly [K in keyof F & keyof C]: Condition<F[K], ValueOf<C[K]>> };

/** What a table's function is asked for. */
export interface RowsRequest<Config = unknown, W = unknown, Key = string> {
  readonly config: Config;
  readonly where: W;
  /** The columns that the query reads. Rows may leave out the others. */
  readonly columns: readonly Key[];
  /** If set, this many rows are enough. */
  readonly limit: number | undefined;
  /** Aborts once the rows are no longer wanted. */
  readonly signal: AbortSignal;
}

/** Rows, or pages of them, now or later. The function has to give every row or throw. */
export type Rows<R> = Iterable<R | readonly R[]> | AsyncIterable<R | readonly R[]>;

/** What {@link defineTable} takes. */
export interface TableDeclaration<C extends Columns, F extends Filters<C>, S extends Settings> {
  readonly name: string;
  readonly description?: string | undefined;
  /** Further names that reach the table. */
  readonly aliases?: readonly string[] | undefined;
  /** The settings that `rows` needs. They become settings of the connector. */
  readonly config?: S;
  readonly columns: C;
  readonly filters?: F & { readonly [K in Exclude<keyof F & string, keyof C>]: never };
  /** The columns that together identify a row. */
  readonly primaryKey?: readonly (keyof NoInfer<C> & string)[] | undefined;
  /** Roughly how many rows there are. It guides the planner, and never changes an answer. */
  readonly estimatedRows?: number | undefined;
  /** A row is an object with a member for each column. One that is missing, undefined or null is NULL. */
  rows(request: RowsRequest<SettingValues<S>, Where<C, F>, keyof C & string>): Rows<object> | Promise<Rows<object>>;
}

export interface KitColumn extends Column, CellColumn {
  /** The column's property name in rows and in `where`. */
  readonly key: string;
  readonly filter?: FilterDeclaration & FilterType;
}

/** A table that `defineConnector` takes. Its members are for the server, and may change from one release to the next. */
export interface TableDefinition extends Table {
  readonly config: Settings;
  readonly columns: readonly KitColumn[];
  rows(request: RowsRequest): Rows<object> | Promise<Rows<object>>;
}

function unknownName(what: string, name: string, known: readonly string[]): string {
  const meant = nearest(name, known);
  return `"${name}" is not ${what}${meant ? ` (did you mean "${meant}"?)` : ""}`;
}

/** `table`, whose errors for a value that does not fit name the setting that reads it. */
export function withAdvice(
  table: TableDefinition,
  adviceFor: (column: KitColumn) => string | undefined,
): TableDefinition {
  return { ...table, columns: table.columns.map((column) => ({ ...column, advice: adviceFor(column) })) };
}

function checkFilter(filter: FilterDeclaration): void {
  const { required, ...levels } = filter;
  for (const [operator, level] of Object.entries(levels)) {
    if (!OPERATORS.some((known) => known === operator)) {
      throw new TypeError(`"${operator}" is not part of a filter, which has "required" and ${OPERATORS.join(" ")}`);
    }
    if (level !== "exact" && level !== "inexact") throw new TypeError(`"${operator}" must be "exact" or "inexact"`);
    if (required && operator !== "=")
      throw new TypeError(`a required column has one value, so "${operator}" is of no use`);
  }
  if (!required && Object.keys(levels).length === 0) throw new TypeError("its filter names no operator");
}

function toColumn(key: string, declared: ColumnDeclaration, filter: FilterDeclaration | undefined): KitColumn {
  const { type: typeName, description, name = key } = typeof declared === "string" ? { type: declared } : declared;
  const column = { key, name, type: parseTypeName(typeName), description };
  if (!filter) return column;
  checkFilter(filter);
  const values = filterType(column.type);
  if (!values) throw new TypeError(`a column of type ${column.type} cannot have a filter`);
  return { ...column, required: filter.required, filter: { ...filter, ...values } };
}

/** Declares a table. Throws a `TypeError` that lists everything wrong with the declaration. */
export function defineTable<
  const C extends Columns,
  const F extends Filters<C> = Record<never, never>,
  const S extends Settings = Record<never, never>,
>(declaration: TableDeclaration<C, F, S>): TableDefinition {
  const { name, description, aliases, config = {}, estimatedRows, primaryKey } = declaration;
  const filters = new Map<string, FilterDeclaration | undefined>(Object.entries(declaration.filters ?? {}));
  const keys = Object.keys(declaration.columns ?? {});
  const problems = [...filters.keys(), ...(primaryKey ?? [])]
    .filter((key) => !keys.includes(key))
    .map((key) => unknownName("a column", key, keys));
  if (typeof name !== "string" || name === "") problems.push("it needs a name");
  if (keys.length === 0) problems.push("it needs at least one column");
  if (typeof declaration.rows !== "function") problems.push('"rows" must be a function');

  const columns = new Map<string, KitColumn>();
  for (const [key, declared] of Object.entries(declaration.columns ?? {})) {
    try {
      const column = toColumn(key, declared, filters.get(key));
      if (columns.has(column.name.toLowerCase())) throw new TypeError("another has its name, and names ignore case");
      columns.set(column.name.toLowerCase(), column);
    } catch (error) {
      problems.push(`column "${key}": ${messageOf(error)}`);
    }
  }
  if (problems.length > 0) throw new TypeError(`table "${name}": ${problems.join("; ")}`);

  const all = [...columns.values()];
  return {
    name,
    description,
    aliases,
    inDefaultSchema: true,
    config,
    estimatedRows,
    columns: all,
    primaryKey: primaryKey && all.filter(({ key }) => primaryKey.includes(key)).map((column) => column.name),
    rows: (request) => declaration.rows(request as Parameters<typeof declaration.rows>[0]),
  };
}
