import { sql } from "kysely";
import { columnsIn, type Expr, uncast } from "../../../plan/expr.js";
import type { ScanRequest, Support, Table } from "../../contract.js";
import { type DatabaseTable, type Dialect, NotPushable, type Sql } from "./dialect.js";
import { chain, ExpressionWriter, isConstant, MIRRORED } from "./expressions.js";
import { selectFrom } from "./query-block.js";
import { columnTerm, compileWithinLimits, findsByIndex, type Statement, tableName, tryPushdown } from "./statement.js";

const ALIAS = "t";

/** A condition that passes every row that a predicate does. With a `reason`, it is inexact or missing. */
type Condition = Readonly<{ sql: Sql; reason?: undefined } | { sql: Sql | undefined; reason: string }>;

export function supportOf(dialect: Dialect, table: Table, predicate: Expr): Support {
  const { sql, reason } = conditionFor(dialect, table, predicate);
  return reason === undefined ? { level: "exact" } : { level: sql ? "inexact" : "unsupported", reason };
}

/** The clauses of a statement over one table. */
export function scanParts(dialect: Dialect, { table, columns, predicates }: ScanRequest) {
  const writer = writerFor(dialect, table, columns);
  const outputs = columns.map(({ name, type }) => writer.output({ kind: "column", name, type }));
  const conditions = predicates.map((predicate) => {
    const { sql, reason } = conditionFor(dialect, table, predicate);
    if (!sql) throw new Error(`a condition cannot be sent to the database: ${reason}`);
    return sql;
  });
  return {
    outputs,
    from: sql`${tableName(table)} AS ${sql.id(ALIAS)}`,
    conditions,
    columns: columns.map(({ name, type }) => ({ label: `${table.name}.${name}`, type })),
    termOf: (name: string) => columnTerm(table, name, ALIAS),
  };
}

export function scanStatement(dialect: Dialect, request: ScanRequest): Statement {
  const { table, limit } = request;
  const { outputs, from, conditions, columns } = scanParts(dialect, request);
  const slice = limit === undefined ? undefined : { limit: Math.min(limit, Number.MAX_SAFE_INTEGER), offset: 0 };
  return {
    text: dialect.compile(selectFrom({ from: [from], where: conditions, slice }, outputs)),
    columns,
    tables: [table as DatabaseTable],
    findsByIndex: findsByIndex(table as DatabaseTable, request.predicates),
  };
}

function writerFor(dialect: Dialect, table: Table, columns: readonly { name: string }[]): ExpressionWriter {
  return new ExpressionWriter(dialect, new Map(columns.map(({ name }) => [name, columnTerm(table, name, ALIAS)])));
}

function tryCondition(write: () => Condition): Condition {
  const condition = tryPushdown(write);
  return condition instanceof NotPushable ? { sql: undefined, reason: condition.message } : condition;
}

function conditionFor(dialect: Dialect, table: Table, predicate: Expr): Condition {
  return tryCondition(() => {
    const condition = relax(dialect, writerFor(dialect, table, columnsIn(predicate)), predicate);
    if (condition.sql) compileWithinLimits(dialect, condition.sql);
    return condition;
  });
}

/** Only AND and OR are taken apart: NOT over a condition that passes too many rows would pass too few. */
function relax(dialect: Dialect, writer: ExpressionWriter, predicate: Expr): Condition {
  if (predicate.kind === "and" || predicate.kind === "or") {
    const parts = predicate.args.map((arg) => relax(dialect, writer, arg));
    const written = parts.flatMap((part) => part.sql ?? []);
    const reason = (parts.find((part) => !part.sql) ?? parts.find((part) => part.reason))?.reason;
    if (reason === undefined) return { sql: chain(predicate.kind, written) };
    const usable = predicate.kind === "and" ? written.length > 0 : written.length === parts.length;
    return { sql: usable ? chain(predicate.kind, written) : undefined, reason };
  }
  const exact = tryCondition(() => ({ sql: writer.value(predicate) }));
  if (exact.reason === undefined) return exact;
  const rough = tryCondition(() => ({ sql: approximate(dialect, writer, predicate), reason: exact.reason }));
  return { sql: rough.sql, reason: exact.reason };
}

function approximate(dialect: Dialect, writer: ExpressionWriter, predicate: Expr): Sql | undefined {
  if (predicate.kind === "like") return dialect.inexactLike?.(writer.value(predicate.args[0]), predicate.pattern);
  if (predicate.kind !== "compare" && predicate.kind !== "in") return undefined;
  const flipped = predicate.kind === "compare" && isConstant(predicate.args[0]);
  const [operand, ...others] = flipped ? predicate.args.toReversed() : predicate.args;
  if (!operand || !others.every(isConstant)) return undefined;
  const op = predicate.kind === "in" ? "=" : (flipped && MIRRORED[predicate.op]) || predicate.op;
  if (op !== "=" && !(op in MIRRORED)) return undefined;

  // Numbers sort by value, and dates by their text.
  const values = others
    .flatMap((other) => other.value ?? [])
    .sort((a, b) => Number(a) - Number(b) || (a < b ? -1 : a > b ? 1 : 0));
  if (values.length === 0) return undefined;
  const [low, high] = [op.startsWith("<") ? undefined : values[0], op.startsWith(">") ? undefined : values.at(-1)];
  return writer.term(uncast(operand)).inexactRange?.(low, high);
}
