import { quoteName } from "../duckdb/quote.js";
import type { Variable } from "./formula.js";
import { boundedSql, CompileError } from "./syntax.js";
import { describe, fitted, sameSort, type Value } from "./values.js";

/** One SELECT that is being written. */
export interface Block {
  readonly from: string[];
  readonly where: string[];
  /** The value of each variable that is bound, here or in a query around this one. */
  readonly bound: Map<Variable, Value>;
}

export function blockWithin(outer?: Block): Block {
  return { from: [], where: [], bound: new Map(outer?.bound) };
}

export function copyOf({ from, where, bound }: Block): Block {
  return { from: [...from], where: [...where], bound: new Map(bound) };
}

function boundValue({ bound }: Block, variable: Variable): Value {
  const value = bound.get(variable);
  if (!value) throw new Error(`the plan uses ${variable.name} before it binds it`);
  return value;
}

/** Joins SQL, checking the size first: the pieces may be one long string many times over. */
function joined(pieces: readonly string[], separator = ", "): string {
  return pieces.reduce((all, piece, at) => boundedSql(at === 0 ? piece : all + separator + piece), "");
}

function select(list: string, { from, where }: Block): string {
  const clause = (word: string, pieces: readonly string[], separator: string) =>
    pieces.length > 0 ? ` ${word} ${joined(pieces, separator)}` : "";
  return `SELECT ${list}${clause("FROM", from, ", ")}${clause("WHERE", where, " AND ")}`;
}

function connected(word: "AND" | "OR", conditions: readonly string[]): string {
  if (conditions.length > 1) return `(${joined(conditions, ` ${word} `)})`;
  return conditions[0] ?? (word === "AND" ? "TRUE" : "FALSE");
}

/** A condition that is true if any of the blocks has a row. Otherwise it is false or NULL. */
export function anyRow(blocks: readonly Block[]): string {
  const hasRow = (block: Block) =>
    block.from.length > 0 ? `EXISTS (${select("1", block)})` : connected("AND", block.where);
  return connected("OR", blocks.map(hasRow));
}

/** A condition that is true if none of the blocks has a row, and otherwise false. */
export function noRow(blocks: readonly Block[]): string {
  const isEmpty = (block: Block) =>
    block.from.length > 0 ? `NOT ${anyRow([block])}` : `(${anyRow([block])}) IS NOT TRUE`;
  return connected("AND", blocks.map(isEmpty));
}

/** The set of the blocks' rows, and for each output a value with its sort. With no outputs it has one column, TRUE. */
export function distinctRows(blocks: readonly Block[], outputs: readonly Variable[], nameOf: (at: number) => string) {
  if (outputs.length === 0) return { sql: `SELECT TRUE AS "TRUE" WHERE ${anyRow(blocks)}`, columns: [] };
  const columns = outputs.map((variable) => unify(variable, blocks));
  const names = outputs.map((_, at) => quoteName(nameOf(at)));
  const list = (row: number, named: boolean) =>
    joined(columns.map(({ cells }, at) => `${cells[row]}${named ? ` AS ${names[at]}` : ""}`));

  let sql: string;
  if (blocks.length > 1 && blocks.every(({ from, where }) => from.length + where.length === 0)) {
    const rows = joined(blocks.map((_, row) => `(${list(row, false)})`));
    sql = `SELECT DISTINCT * FROM (VALUES ${rows}) AS listed(${names.join(", ")})`;
  } else {
    const word = blocks.length === 1 ? "DISTINCT " : "";
    sql = joined(
      blocks.map((block, row) => select(word + list(row, true), block)),
      " UNION ",
    );
  }
  return { sql, columns: columns.map(({ sample }) => sample) };
}

/** DuckDB would make text of a union of numbers and text, and that is not what either branch said. */
function unify(variable: Variable, blocks: readonly Block[]): { cells: string[]; sample: Value } {
  const values = blocks.map((block) => boundValue(block, variable));
  const sorted = values.filter(({ sort }) => sort !== "any");
  const model = sorted.find(({ literal }) => !literal) ?? sorted[0] ?? { sql: "NULL", sort: "any" };
  const cells = values.map((value) => (value.literal ? fitted(value, model) : value));
  const odd = cells.find((cell) => !sameSort(cell, model));
  if (odd) {
    const message = `${variable.name} is ${describe(model)} in one branch of an OR and ${describe(odd)} in another`;
    throw new CompileError(variable.at, message);
  }
  const alike = cells.every(({ type }) => type === model.type);
  const type = alike
    ? model.type
    : model.sort === "date"
      ? "TIMESTAMP"
      : model.sort === "number"
        ? undefined
        : model.type;
  return { cells: cells.map(({ sql }) => sql), sample: { sql: model.sql, sort: model.sort, type } };
}
