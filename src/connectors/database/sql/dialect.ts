import { createQueryId, type QueryCompiler, type RawBuilder, sql } from "kysely";
import type { Comparison, Expr } from "../../../plan/expr.js";
import type { SortKey } from "../../../plan/plan.js";
import { messageOf } from "../../../protocol/errors.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import type { Table } from "../../contract.js";

export type Sql = RawBuilder<unknown>;

/** Why an operation cannot be pushed down. The message is shown by `explain`. */
export class NotPushable extends Error {}

export function refuse(reason: string): never {
  throw new NotPushable(reason);
}

/** A value in a statement. */
export interface Term {
  /** Exactly the engine's value. It fails the statement for a stored value that the type cannot hold. */
  readonly sql: Sql;
  /** Why the database cannot compute with the value. Then `sql` is only fit to be sent, or tested for NULL. */
  readonly opaque?: string | undefined;
  /** A cheaper expression than `sql` for the select list. */
  readonly output?: Sql | undefined;
  readonly bare?: Bare | undefined;
  /** The value may be longer than the prefix that the database sorts and groups by. */
  readonly long?: boolean | undefined;
  readonly notNull?: boolean | undefined;
  /** Names the column in errors. */
  readonly label?: string | undefined;
  /** For an opaque column: a condition that passes every row whose value is from `low` to `high`, and maybe more. */
  inexactRange?(low: string | undefined, high: string | undefined): Sql | undefined;
}

/** A column with no cast or guard, so that indexes apply. A `wider` comparison passes the right rows and maybe more. */
export interface Bare {
  readonly sql: Sql;
  readonly equality: "exact" | "wider";
  readonly order?: "exact" | "wider" | undefined;
  /** Two bare columns can be compared if this is the same. One of `ANY_VALUE` can be compared with any value. */
  readonly family: string;
  /** Whether the column is the first of an index. */
  readonly indexed?: boolean | undefined;
  /** Writes a constant to compare with the column, where the dialect's own literal would defeat the index. */
  constant?(value: string): Sql;
}

export const ANY_VALUE = "value";

/** A column that the database compares as the engine does. */
export function plainTerm(column: Sql): Term {
  return { sql: column, bare: { sql: column, equality: "exact", order: "exact", family: ANY_VALUE } };
}

/** How a column of the database is read as one of the engine's types. */
export interface ColumnMapping {
  readonly type: SqlType;
  term(column: Sql): Term;
}

export interface StoredColumn extends ColumnMapping {
  readonly name: string;
  readonly notNull: boolean;
  readonly indexed: boolean;
  readonly description?: string | null | undefined;
}

export interface DatabaseTable extends Table {
  readonly stored: ReadonlyMap<string, StoredColumn>;
  readonly isView: boolean;
  /** All that the columns' terms were made from. Plans are kept for as long as it stays the same. */
  readonly definition?: string;
}

export type Call = Extract<Expr, { kind: "call" }>;

/** What differs between databases in writing a statement. Each method gives the engine's meaning, or refuses. */
export interface Dialect {
  readonly name: string;
  /** Whether the database can join without an index, in time that grows with the inputs and not with their product. */
  readonly hashesJoins: boolean;
  /** Whether the database sorts and groups a `long` value by a prefix alone. */
  readonly cutsLongKeys?: boolean;
  /** Whether `IN (SELECT ...)` may be false where a NULL among the rows should make it NULL. */
  readonly missesNullMembers?: boolean;
  /** The deepest nesting of parentheses that its parser is sure to take. */
  readonly maxDepth: number;
  compile(statement: Sql): string;
  constant(type: SqlType, value: string | null): Sql;
  /** The value in the text format of a `Batch`. */
  output(value: Sql, type: SqlType): Sql;
  /** The value, such that `<`, ORDER BY, `min` and `max` order it as the engine does. */
  ordered(value: Sql, type: SqlType): Sql;
  sortKey(value: Sql, key: SortKey, notNull: boolean): Sql;
  notDistinct(left: Sql, right: Sql): Sql;
  /** A shorter form of `value IN (members)` for many constants, if it has one for their type. */
  inList?(value: Sql, type: SqlType, members: readonly string[]): Sql | undefined;
  like(value: Sql, pattern: string): Sql;
  /** For a pattern that `like` refuses: a condition that passes every match, and maybe more. */
  inexactLike?(value: Sql, pattern: string): Sql;
  /** A cast that changes no value. */
  widen(value: Sql, from: SqlType, to: SqlType): Sql;
  /** An integer or a decimal as `type`, which has room for its fraction. It fails the statement if it overflows. */
  checked(value: Sql, type: SqlType): Sql;
  /** `+`, `-` or `*` over integers or decimals, exact for every result that fits `type`. */
  arithmetic(op: string, left: Sql, right: Sql, type: SqlType): Sql;
  /** Integer division, towards zero. */
  quotient(left: Sql, right: Sql, type: SqlType): Sql;
  /** The sum of integers or decimals. `argument` may start with DISTINCT. */
  sum(argument: Sql): Sql;
  minMax(name: "min" | "max", argument: Sql, type: SqlType): Sql;
  /** Any other function, if it has one with the same meaning. */
  call(call: Call, args: readonly Sql[]): Sql | undefined;
}

export const OPERATORS: Readonly<Partial<Record<Comparison, Sql>>> = Object.fromEntries(
  ["=", "<>", "<", "<=", ">", ">="].map((op) => [op, sql.raw(op)]),
);

/** For a database in which NULL is the least value and cannot be placed otherwise. */
export function sortKeyWithNullLeast(value: Sql, { descending, nullsFirst }: SortKey, notNull: boolean): Sql {
  const key = descending ? sql`${value} DESC` : value;
  return notNull || nullsFirst !== descending ? key : sql`${value} IS ${sql.raw(nullsFirst ? "NOT " : "")}NULL, ${key}`;
}

/** Compiles statements with their constants written out, since COPY takes no parameters. */
export function compiler(queryCompiler: QueryCompiler): (statement: Sql) => string {
  return (statement) => {
    const compiled = queryCompiler.compileQuery(statement.toOperationNode(), createQueryId());
    if (compiled.parameters.length > 0) throw new TypeError("a value was left out of a statement");
    return compiled.sql;
  };
}

/** A number that the engine printed, checked before it goes into a statement. */
export function numeral(value: string): Sql {
  if (!/^-?\d+(\.\d+)?(e[-+]?\d+)?$/i.test(value)) refuse(`the database has no number ${value}`);
  return sql.raw(value.startsWith("-") ? `(${value})` : value);
}

export function describedTable(
  head: Omit<DatabaseTable, "columns" | "stored">,
  columns: readonly StoredColumn[],
): DatabaseTable {
  return {
    ...head,
    columns: columns.map(({ name, type, description }) => ({ name, type, ...(description ? { description } : {}) })),
    stored: new Map(columns.map((column) => [column.name, column])),
  };
}

/** The field that the call takes from a date or a timestamp, if it is one that databases agree on. */
export function datePart({ name, args }: Call): string | undefined {
  const isInstant = args.length === 1 && /^(DATE|TIMESTAMP|TIMESTAMP WITH TIME ZONE)$/.test(args[0]?.type ?? "");
  return isInstant && ["year", "quarter", "month", "day"].includes(name) ? name : undefined;
}

/** The arguments of a `substring` after the text, if they are positive constants. Databases differ on the rest. */
export function substringRange({ name, args }: Call): Sql | undefined {
  const bounds = args.slice(1).map((arg) => (arg.kind === "constant" ? (arg.value ?? "") : ""));
  const plain = bounds.length > 0 && bounds.every((bound) => /^[1-9]\d{0,8}$/.test(bound));
  return plain && (name === "substring" || name === "substr") ? sql.join(bounds.map(numeral)) : undefined;
}

// A SELECT cannot raise an error of its own. So it provokes one that quotes a text, with our message between marks.
export const CONVERSION_ERROR_START = "<<misfit ";
export const CONVERSION_ERROR_END = " misfit>>";

/** The start of the message for a value that its column's type cannot hold. */
export function conversionErrorText(label: string, type: SqlType, advice?: string): string {
  return `column ${label} holds a value that does not fit ${type}${advice ? ` (${advice})` : ""}`;
}

/** The error with our own message, if a statement provoked it. Databases cut long messages short. */
export function unwrapConversionError(error: unknown): unknown {
  const [, quoted] = messageOf(error).split(CONVERSION_ERROR_START);
  return quoted === undefined ? error : new Error(quoted.split(CONVERSION_ERROR_END)[0]?.slice(0, 400));
}
