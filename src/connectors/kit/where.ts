// A predicate is called exact one at a time, but the function has one place for each operator of a column. So the
// predicates are merged: lists and equalities into their intersection, and bounds of one kind into the tightest.

import { type Expr, showExpr, underlyingColumn } from "../../plan/expr.js";
import { isFloat } from "../../protocol/sql-types.js";
import type { ScanRequest, Support } from "../contract.js";
import { nextMicrosecond } from "./filter-values.js";
import { type KitColumn, OPERATORS, type Operator, type TableDefinition } from "./table.js";

type Filter = NonNullable<KitColumn["filter"]>;

/** A predicate as the function will be given it. */
interface Condition {
  readonly column: KitColumn;
  readonly operator: Operator;
  readonly cells: readonly string[];
  readonly exact: boolean;
}

const MIRRORED: Readonly<Record<string, Operator>> = { "=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<=" };

function asComparison(predicate: Expr): { operand: Expr; operator: Operator; values: readonly Expr[] } | undefined {
  if (predicate.kind === "in") return { operand: predicate.args[0], operator: "in", values: predicate.args.slice(1) };
  // `WHERE ok` and `WHERE NOT ok` compare a boolean column too.
  const operand = predicate.kind === "not" ? predicate.args[0] : predicate;
  if (operand.kind === "column") {
    const value = String(operand === predicate);
    return { operand, operator: "=", values: [{ kind: "constant", type: "BOOLEAN", value }] };
  }
  if (predicate.kind !== "compare") return undefined;
  const [left, right] = predicate.args;
  const mirrored = MIRRORED[predicate.op];
  if (!mirrored) return undefined;
  if (left.kind === "constant") return { operand: right, operator: mirrored, values: [left] };
  return { operand: left, operator: predicate.op as Operator, values: [right] };
}

/** The declared operator that keeps every row that `wanted` does. */
function servedBy(filter: Filter, wanted: Operator, count: number): Pick<Condition, "operator" | "exact"> | undefined {
  if (wanted === "=" || wanted === "in") {
    // A required column holds its input in every row, so the kit itself decides these.
    if (filter.required) return { operator: "in", exact: true };
    const operator = count === 1 && filter["="] ? "=" : "in";
    return filter[operator] && { operator, exact: filter[operator] === "exact" };
  }
  if (filter[wanted]) return { operator: wanted, exact: filter[wanted] === "exact" };
  const wider = wanted === "<" ? "<=" : wanted === ">" ? ">=" : wanted;
  return filter[wider] && { operator: wider, exact: false };
}

/**
 * A constant that is finer than a millisecond may be a value of the source with its last digits cut off. The source
 * compares the whole value, which is then greater, so only `>=` and `<` mean the same there.
 */
function allowForTruncation(condition: Condition, wanted: Operator): Condition | string {
  const { column, cells } = condition;
  const mayBeCut = column.type.startsWith("TIME") && !column.required && cells.some((cell) => /\.\d{4}/.test(cell));
  if (!mayBeCut || wanted === ">=" || wanted === "<") return condition;
  if (wanted === ">") return { ...condition, exact: false };
  const bound = wanted === "<=" && nextMicrosecond(column.type, cells[0] ?? "");
  return bound ? { ...condition, cells: [bound], exact: false } : `the source may hold more digits of ${column.name}`;
}

/** The condition, or the reason why there is none. */
function toCondition(table: TableDefinition, predicate: Expr): Condition | string {
  const comparison = asComparison(predicate);
  const name = comparison && underlyingColumn(comparison.operand)?.name;
  const column = table.columns.find((each) => each.name === name);
  if (!comparison || !column || comparison.values.some(({ kind }) => kind !== "constant")) {
    return "the table's filters compare a column with constants";
  }
  const { filter } = column;
  if (!filter) return `the table has no filter on ${column.name}`;

  // NULL matches nothing, so a list does as well without it.
  const constants = comparison.values.flatMap((each) => (each.kind === "constant" ? (each.value ?? []) : []));
  const cells = [...new Set(constants.map(filter.cell))];
  const rounded = isFloat(column.type) && comparison.operand.type !== column.type;
  if (rounded || cells.length === 0 || !cells.every((cell) => cell !== undefined)) {
    return `the value is not one that ${column.name} can be asked for`;
  }
  const served = servedBy(filter, comparison.operator, cells.length);
  if (!served) return `the table has no "${comparison.operator}" filter on ${column.name}`;
  return allowForTruncation({ column, cells, ...served }, comparison.operator);
}

export function supportOf(table: TableDefinition, predicate: Expr): Support {
  const condition = toCondition(table, predicate);
  if (typeof condition === "string") return { level: "unsupported", reason: condition };
  if (condition.exact) return { level: "exact" };
  return { level: "inexact", reason: `the table's "${condition.operator}" filter may keep more rows` };
}

/** The cells of each operator, or undefined if no value meets all the conditions. */
function merge(filter: Filter, conditions: readonly Pick<Condition, "operator" | "cells">[]) {
  const merged = new Map<Operator, readonly string[]>();
  const [first, ...others] = conditions.filter(({ operator }) => operator === "=" || operator === "in");
  if (first) {
    const sets = others.map(({ cells }) => new Set(cells));
    const common = first.cells.filter((cell) => sets.every((set) => set.has(cell)));
    if (common.length === 0) return undefined;
    merged.set([first, ...others].some(({ operator }) => operator === "=") ? "=" : "in", common);
  }
  for (const bound of ["<", "<=", ">", ">="] as const) {
    const cells = conditions.flatMap(({ operator, cells }) => (operator === bound ? cells : [])).sort(filter.compare);
    if (cells.length > 0) merged.set(bound, bound.startsWith("<") ? cells.slice(0, 1) : cells.slice(-1));
  }
  return merged;
}

export function inputCell(column: KitColumn, inputs: ScanRequest["inputs"]): string {
  const input = inputs[column.name];
  if (input === undefined) throw new Error(`column "${column.name}" needs a value`);
  const cell = column.filter?.cell(input);
  if (cell === undefined) throw new Error(`column "${column.name}" cannot be asked for ${input}`);
  return cell;
}

/** The `where` of a scan, or undefined if no row can match. */
export function whereOf(table: TableDefinition, request: ScanRequest): Record<string, unknown> | undefined {
  const conditions = request.predicates.map((predicate) => {
    const condition = toCondition(table, predicate);
    if (typeof condition === "string") throw new Error(`cannot filter by ${showExpr(predicate)}: ${condition}`);
    return condition;
  });

  const where: [string, unknown][] = [];
  for (const column of table.columns) {
    const { filter } = column;
    if (!filter) continue;
    const input = filter.required ? [{ operator: "=" as const, cells: [inputCell(column, request.inputs)] }] : [];
    const merged = merge(filter, [...input, ...conditions.filter((each) => each.column === column)]);
    if (!merged) return undefined;
    const given = [...merged].map(([operator, cells]) => {
      const values = cells.map(filter.value);
      return [operator, operator === "in" ? values : values[0]] as const;
    });
    const single = OPERATORS.every((operator) => operator === "=" || !filter[operator]);
    where.push([column.key, single ? given[0]?.[1] : Object.fromEntries(given)]);
  }
  return Object.fromEntries(where);
}
