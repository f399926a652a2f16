// What is certain about a plan's rows. Each answer is false, or empty, when in doubt.
import { type ColumnRef, columnsIn, type Expr, partsOf, replaceColumns, underlyingColumn } from "../../plan/expr.js";
import type { Plan } from "../../plan/plan.js";
import { definitionOf, equalSides, readsAny } from "./expressions.js";
import { idsOf } from "./nodes.js";

/** Predicates on `column` alone that every row of the plan passes. */
export function knownAbout(plan: Plan, column: ColumnRef): Expr[] {
  const through = (input: Plan, definition: Expr | undefined) => {
    if (definition?.kind !== "column") return [];
    return knownAbout(input, definition).map((known) => replaceColumns(known, () => column));
  };
  if (!idsOf(plan).has(column.name)) return [];
  switch (plan.kind) {
    case "select": {
      const own = plan.where.filter((predicate) => {
        const columns = columnsIn(predicate);
        const plain = partsOf(predicate).every((part) => part.kind !== "opaque");
        return plain && columns.length > 0 && columns.every(({ name }) => name === column.name);
      });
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
