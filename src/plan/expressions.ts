import { decimalShape, type SqlType, widens } from "../protocol/sql-types.js";
import {
  type ColumnRef,
  type Comparison,
  type Constant,
  columnsIn,
  connect,
  type Expr,
  partsOf,
  replaceColumns,
} from "./expr.js";
import type { Aggregate, Computed } from "./plan.js";

export const compare = (op: Comparison, left: Expr, right: Expr): Expr => ({
  kind: "compare",
  type: "BOOLEAN",
  op,
  args: [left, right],
});
export const not = (arg: Expr): Expr => ({ kind: "not", type: "BOOLEAN", args: [arg] });
export const isNull = (arg: Expr): Expr => ({ kind: "is-null", type: "BOOLEAN", args: [arg] });
export const constant = (type: SqlType, value: string | null): Constant => ({ kind: "constant", type, value });
export const cast = (arg: Expr, type: SqlType): Expr => (arg.type === type ? arg : { kind: "cast", type, args: [arg] });
export const among = (operand: Expr, values: readonly Expr[]): Expr => ({
  kind: "in",
  type: "BOOLEAN",
  args: [operand, ...values],
});

/** Equal for expressions that are written the same. */
export const exprKey = (expr: Expr): string => JSON.stringify(expr);

export function distinctExprs<T extends Expr>(exprs: readonly T[]): T[] {
  return [...new Map(exprs.map((expr) => [exprKey(expr), expr])).values()];
}

/** The ids of the columns that something above a plan reads. */
export type Needed = ReadonlySet<string>;

export function withColumnsOf(exprs: readonly Expr[], ids: Iterable<string> = []): Needed {
  return new Set([...ids, ...exprs.flatMap(columnsIn).map((column) => column.name)]);
}

export function readsOnly(expr: Expr, ids: ReadonlySet<string>): boolean {
  return columnsIn(expr).every((column) => ids.has(column.name));
}

export function readsAny(expr: Expr, ids: ReadonlySet<string>): boolean {
  return columnsIn(expr).some((column) => ids.has(column.name));
}

/** Whether the expression reads at least one column, and none but `ids`. */
export function isOver(expr: Expr, ids: ReadonlySet<string>): boolean {
  return readsAny(expr, ids) && readsOnly(expr, ids);
}

/** Whether the expression can safely be evaluated on rows that the query itself would not evaluate it on. */
export function cannotFail(expr: Expr): boolean {
  return partsOf(expr).every((part) =>
    part.kind === "cast" ? widens(part.args[0].type, part.type) : part.kind !== "call" && part.kind !== "opaque",
  );
}

/** The same for an aggregate. No table has enough rows to overflow a sum of 64-bit values. */
export function aggregateCannotFail({ name, args, filter }: Aggregate): boolean {
  const isNarrow = ({ type }: Expr) =>
    widens(type, "HUGEINT") ? type !== "HUGEINT" : (decimalShape(type)?.width ?? 38) <= 18;
  const adds = name === "sum" || name === "avg";
  return [...args, ...(filter ? [filter] : [])].every(cannotFail) && (!adds || args.every(isNarrow));
}

/** The expression with each of `columns` replaced by what computes it. */
export function inline(expr: Expr, columns: readonly Computed[]): Expr {
  return replaceColumns(expr, (column) => definitionOf(column, columns) ?? column);
}

export function definitionOf(column: ColumnRef, columns: readonly Computed[]): Expr | undefined {
  return columns.find(({ as }) => as.name === column.name)?.expr;
}

/** The predicate as `operand IN (constants)`, if it is that or an equality with a constant. */
export function asList(predicate: Expr): { operand: Expr; values: readonly Constant[] } | undefined {
  const equality = predicate.kind === "compare" && predicate.op === "=";
  if (predicate.kind !== "in" && !equality) return undefined;
  const [operand, ...values] =
    equality && predicate.args[0].kind === "constant" ? predicate.args.toReversed() : predicate.args;
  return operand && values.every((value) => value.kind === "constant") ? { operand, values } : undefined;
}

/** OR, written as one IN list where it is one. More sources take that. */
export function anyOf(args: readonly Expr[]): Expr {
  const branches = distinctExprs(args.flatMap((arg) => (arg.kind === "or" ? arg.args : [arg])));
  const lists = branches.flatMap((branch) => asList(branch) ?? []);
  const [operand, other] = distinctExprs(lists.map((list) => list.operand));
  if (!operand || other || branches.length === 1 || lists.length < branches.length) return connect("or", branches);
  return among(operand, distinctExprs(lists.flatMap((list) => list.values)));
}

/** A predicate that holds wherever `expr` does, made of the parts of it that `accept` takes; undefined if there is none. */
export function weaken(expr: Expr, accept: (part: Expr) => boolean): Expr | undefined {
  if (accept(expr)) return expr;
  if (expr.kind !== "and" && expr.kind !== "or") return undefined;
  const parts = expr.args.flatMap((arg) => weaken(arg, accept) ?? []);
  if (expr.kind === "and") return parts.length > 0 ? connect("and", parts) : undefined;
  return parts.length === expr.args.length ? anyOf(parts) : undefined;
}

/** In both orders, the sides of a predicate that says they are equal. `nullSafe` if two NULLs count as equal. */
export function equalSides(predicate: Expr): { one: Expr; other: Expr; nullSafe: boolean }[] {
  if (predicate.kind !== "compare" || (predicate.op !== "=" && predicate.op !== "is not distinct from")) return [];
  const [left, right] = predicate.args;
  const nullSafe = predicate.op !== "=";
  return [
    { one: left, other: right, nullSafe },
    { one: right, other: left, nullSafe },
  ];
}
