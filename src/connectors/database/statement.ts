import { sql } from "kysely";
import type { SqlType } from "../../protocol/sql-types.js";
import type { Table, TableName } from "../contract.js";
import { type DatabaseTable, type Dialect, Refusal, refuse, type Sql, type Term } from "./dialect.js";

/** A SELECT that is ready to send. */
export interface Statement {
  readonly text: string;
  readonly columns: readonly Readonly<{ label: string; type: SqlType }>[];
  readonly tables: readonly DatabaseTable[];
  /** It joins tables, and no index can help with that. */
  readonly joinsWithoutIndex?: boolean;
  /** It reads one table by a list of values, and should do so through the index. */
  readonly findsByIndex?: boolean;
}

/** Leaves room under the smallest limit that servers commonly have, the 4 MB packet of MySQL 5.7. */
const MAX_TEXT_LENGTH = 1_000_000;

export function attempt<T>(write: () => T, refused: (reason: string) => T): T {
  try {
    return write();
  } catch (error) {
    if (error instanceof Refusal) return refused(error.message);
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
    if (depth > dialect.deepest) refuse(`it is nested too deeply for ${dialect.name}`);
  }
  return text;
}
