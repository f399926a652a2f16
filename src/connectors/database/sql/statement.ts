import { sql } from "kysely";
import { conjunctsOf, type Expr, uncast } from "../../../plan/expr.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import type { Table, TableName } from "../../contract.js";
import { type DatabaseTable, type Dialect, NotPushable, refuse, type Sql, type Term } from "./dialect.js";

/** A SELECT that is ready to send. */
export interface Statement {
  readonly text: string;
  readonly columns: readonly Readonly<{ label: string; type: SqlType }>[];
  readonly tables: readonly DatabaseTable[];
  /** The statement has a join that no index supports. */
  readonly joinsWithoutIndex?: boolean;
  /** The statement reads one table by a list of values, and should use the index. */
  readonly findsByIndex?: boolean;
}

/** Leaves room under the smallest limit that servers commonly have, the 4 MB packet of MySQL 5.7. */
const MAX_TEXT_LENGTH = 1_000_000;

/** What `write` returns, or its refusal. */
export function tryPushdown<T>(write: () => T): T | NotPushable {
  try {
    return write();
  } catch (error) {
    if (error instanceof NotPushable) return error;
    throw error;
  }
}

export function tableName({ schema, name }: TableName): Sql {
  return schema === undefined ? sql.id(name) : sql.id(schema, name);
}

export function columnTerm(table: Table, name: string, alias: string): Term {
  const stored = (table as DatabaseTable).stored.get(name) ?? refuse(`${table.name} has no column ${name}`);
  // SQLite takes an unknown name in double quotes for a string, unless it is qualified.
  const term = stored.term(sql.id(alias, name));
  const bare = term.bare && { ...term.bare, indexed: stored.indexed };
  return { notNull: stored.notNull, ...term, bare, label: `${table.name}.${name}` };
}

/** The text of `statement`, unless the database might not take it. */
export function compileWithinLimits(dialect: Dialect, statement: Sql): string {
  const text = dialect.compile(statement);
  if (text.length > MAX_TEXT_LENGTH) refuse(`it is too long for ${dialect.name}`);
  let depth = 0;
  for (const [token] of text.matchAll(/'[^']*'|"[^"]*"|`[^`]*`|[()]/g)) {
    depth += token === "(" ? 1 : token === ")" ? -1 : 0;
    if (depth > dialect.maxDepth) refuse(`it is nested too deeply for ${dialect.name}`);
  }
  return text;
}

/** A longer list of constants is written as one value, where the database takes that. */
export const MAX_LIST_LENGTH = 50;
const MIN_ROWS_PER_MEMBER = 40;

/**
 * Whether a condition is a long list that an index finds sooner than a scan would. A database misjudges that, as it
 * takes each member's page to be read from disk. `nameOf` gives the table's name for a column of the conditions.
 */
export function findsByIndex(
  table: DatabaseTable,
  conditions: readonly Expr[],
  nameOf: (id: string) => string | undefined = (name) => name,
): boolean {
  const max = (table.estimatedRows ?? 0) / MIN_ROWS_PER_MEMBER;
  return conditions.flatMap(conjunctsOf).some((condition) => {
    if (condition.kind !== "in" || condition.args.length <= MAX_LIST_LENGTH || condition.args.length > max)
      return false;
    const operand = uncast(condition.args[0]);
    return operand.kind === "column" && !!table.stored.get(nameOf(operand.name) ?? "")?.indexed;
  });
}
