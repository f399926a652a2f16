import {
  type ColumnRef,
  type Constant,
  type Expr,
  partsOf,
  replaceColumns,
  underlyingColumn,
} from "../../plan/expr.js";
import { constant, definitionOf, equalSides, isOver, readsAny } from "../../plan/expressions.js";
import { idsOf } from "../../plan/nodes.js";
import type { Plan } from "../../plan/plan.js";
import { decimalShape, integerRange, isFloat, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";

// What is certain about a plan's rows. Each answer is false, or empty, when in doubt.

/** Predicates on `column` alone that every row of the plan passes. */
export function knownAbout(plan: Plan, column: ColumnRef): Expr[] {
  const through = (input: Plan, definition: Expr | undefined) => {
    if (definition?.kind !== "column") return [];
    return knownAbout(input, definition).map((known) => replaceColumns(known, () => column));
  };
  if (!idsOf(plan).has(column.name)) return [];
  switch (plan.kind) {
    case "select": {
      const isPlain = (predicate: Expr) => partsOf(predicate).every((part) => part.kind !== "opaque");
      const own = plan.where.filter((predicate) => isPlain(predicate) && isOver(predicate, new Set([column.name])));
      return [...own, ...plan.inputs.flatMap((input) => knownAbout(input, column))];
    }
    case "project":
      return through(plan.input, definitionOf(column, plan.columns) ?? column);
    case "aggregate":
      return through(plan.input, definitionOf(column, plan.groups));
    case "sort":
    case "limit":
    case "unnest":
      return knownAbout(plan.input, column);
    case "join":
      return plan.type === "full" ? [] : knownAbout(plan.left, column);
    case "mark":
      return knownAbout(plan.left, column);
    default:
      return [];
  }
}

export function neverNull(plan: Plan, expr: Expr): boolean {
  const column = underlyingColumn(expr);
  const isColumn = (arg: Expr) => underlyingColumn(arg) !== undefined;
  const rejectsNull = (known: Expr) => {
    if (known.kind === "compare") return !known.op.includes("distinct") && known.args.some(isColumn);
    if (known.kind === "not") return known.args[0].kind === "is-null" && isColumn(known.args[0].args[0]);
    return (known.kind === "in" || known.kind === "like") && isColumn(known.args[0]);
  };
  return column !== undefined && knownAbout(plan, column).some(rejectsNull);
}

/** Whether at most one row of the plan passes `on`, whatever the columns from outside it hold. */
export function uniqueOn(plan: Plan, on: readonly Expr[]): boolean {
  const fixed = on
    .flatMap(equalSides)
    .flatMap(({ one, other }) => (readsAny(other, idsOf(plan)) ? [] : (underlyingColumn(one) ?? [])));
  const isFixed = (column: ColumnRef) => fixed.some(({ name }) => name === column.name);
  const unique = (node: Plan): boolean => {
    if (node.kind === "aggregate") return node.groups.every(({ as }) => isFixed(as));
    // A correlated count joins its groups to the distinct outer values, to give 0 for those with no rows.
    if (node.kind === "opaque") return node.name === "correlation" && node.columns.every(isFixed);
    if (node.kind === "join") return node.type === "left" && unique(node.left) && uniqueOn(node.right, node.on);
    if (node.kind === "limit" && node.limit !== undefined && node.limit <= 1) return true;
    if (node.kind === "select") return node.inputs.every(unique);
    return (node.kind === "project" || node.kind === "sort" || node.kind === "limit") && unique(node.input);
  };
  return unique(plan);
}

export function exactlyOneRow(plan: Plan): boolean {
  if (plan.kind === "aggregate") return plan.groups.length === 0;
  if (plan.kind === "select") return plan.where.length === 0 && plan.inputs.every(exactlyOneRow);
  return (plan.kind === "project" || plan.kind === "sort") && exactlyOneRow(plan.input);
}

/** Whether two values of the type are equal exactly when they are spelled the same, so that they can be keys. */
export function isKeyType(type: SqlType): boolean {
  return !isFloat(type) && sample(type, 1) !== undefined;
}

/** A value of the type that grows with `rank`, to ask about a query or a source before the real values are known. */
export function sample(type: SqlType, rank: number): Constant | undefined {
  const value = spell(type, String(10 + (rank % 50)));
  return value === undefined ? undefined : constant(type, value);
}

function spell(type: SqlType, digits: string): string | undefined {
  if (integerRange(type) || isFloat(type)) return digits;
  const decimal = decimalShape(type);
  if (decimal) return decimal.width - decimal.scale >= 2 ? digits : "0";
  const spellings: Readonly<Record<SqlType, string>> = {
    BOOLEAN: "true",
    VARCHAR: digits,
    BLOB: digits,
    UUID: `00000000-0000-0000-0000-0000000000${digits}`,
    DATE: `20${digits}-01-01`,
    TIME: `00:${digits}:00`,
    TIMESTAMP: `20${digits}-01-01 00:00:00`,
    [TIMESTAMPTZ]: `20${digits}-01-01 00:00:00+00`,
  };
  return spellings[type];
}
