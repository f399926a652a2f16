// A table's unfiltered rows are taken as the truth, and every other way of reading it has to agree with them.
import { type Expr, showExpr } from "../../plan/expr.js";
import { type KitColumn, OPERATORS, type Operator, type TableDefinition } from "./table.js";
import { supportOf } from "./where.js";

export type Cells = readonly (string | null)[];

/** Reads a table's rows, with its required columns given. */
export type Read = (ask: { columns?: readonly KitColumn[]; predicates?: Expr[]; limit?: number }) => Promise<Cells[]>;

interface Probe {
  readonly column: KitColumn;
  readonly predicate: Expr;
  keeps(row: Cells): boolean;
}

const MAX_PAIRS = 30;
const HOLDS: Readonly<Record<Operator, (order: number) => boolean>> = {
  "=": (order) => order === 0,
  in: (order) => order === 0,
  "<": (order) => order < 0,
  "<=": (order) => order <= 0,
  ">": (order) => order > 0,
  ">=": (order) => order >= 0,
};

/** A row of `rows` that `others` does not have as often. */
function extraRow(rows: readonly Cells[], others: readonly Cells[]): string | undefined {
  const counts = new Map<string, number>();
  for (const row of others.map((each) => JSON.stringify(each))) counts.set(row, (counts.get(row) ?? 0) + 1);
  for (const row of rows.map((each) => JSON.stringify(each))) {
    const left = counts.get(row) ?? 0;
    if (left === 0) return row;
    counts.set(row, left - 1);
  }
  return undefined;
}

function difference(expected: readonly Cells[], got: readonly Cells[]): string | undefined {
  const [lost, extra] = [extraRow(expected, got), extraRow(got, expected)];
  return lost ? `loses the row ${lost}` : extra && `gives the extra row ${extra}`;
}

/** For each declared operator, probes at the column's middle, least and greatest values. */
function probesOf(column: KitColumn, index: number, all: readonly Cells[]): Probe[][] {
  const { filter, name, type } = column;
  if (!filter || filter.required) return [];
  const values = [...new Set(all.flatMap((row) => row[index] ?? []))].sort(filter.compare);
  const samples = [values[values.length >> 1], values[0], values.at(-1)].filter((value) => value !== undefined);
  // Many services ignore case, which an exact filter must not.
  const respelled = type === "VARCHAR" ? samples.slice(0, 1).flatMap((v) => [v.toUpperCase(), v.toLowerCase()]) : [];
  const tried = [...new Set([...samples, ...respelled])];

  return OPERATORS.filter((operator) => filter[operator]).map((operator) =>
    tried.map((value, position) => {
      const cells = operator === "in" ? [value, tried[position + 1] ?? tried[0] ?? value] : [value];
      const operand: Expr = { kind: "column", name, type };
      const constant = (cell: string): Expr => ({ kind: "constant", type, value: cell });
      const predicate: Expr =
        operator === "in"
          ? { kind: "in", type: "BOOLEAN", args: [operand, ...cells.map(constant)] }
          : { kind: "compare", type: "BOOLEAN", op: operator, args: [operand, constant(value)] };
      const keeps = ({ [index]: cell }: Cells) =>
        typeof cell === "string" && cells.some((each) => HOLDS[operator](filter.compare(cell, each)));
      return { column, predicate, keeps };
    }),
  );
}

async function limitProblem(read: Read, predicates: Expr[], expected: readonly Cells[]): Promise<string | undefined> {
  for (const limit of new Set([1, expected.length, expected.length + 1].filter((count) => count > 0))) {
    const got = await read({ predicates, limit });
    const due = Math.min(limit, expected.length);
    if (got.length !== due) return `with a limit of ${limit} gives ${got.length} rows, not ${due}`;
    const extra = extraRow(got, expected);
    if (extra) return `with a limit of ${limit} gives the extra row ${extra}`;
  }
  return undefined;
}

async function filterProblem(table: TableDefinition, read: Read, all: readonly Cells[], probes: readonly Probe[]) {
  const predicates = probes.map(({ predicate }) => predicate);
  const levels = predicates.map((predicate) => supportOf(table, predicate).level);
  if (levels.includes("unsupported")) return undefined;
  const inexact = probes.filter((_, index) => levels[index] === "inexact");
  const expected = all.filter((row) => probes.every(({ keeps }) => keeps(row)));
  const got = (await read({ predicates })).filter((row) => inexact.every(({ keeps }) => keeps(row)));
  let problem = difference(expected, got);

  if (!problem && inexact.length === 0) {
    problem = await limitProblem(read, predicates, expected);
    // The engine does not ask for a column that only an exact filter uses.
    const columns = table.columns.filter((column) => !probes.some((probe) => probe.column === column));
    const count = columns.length > 0 ? (await read({ predicates, columns })).length : expected.length;
    if (count !== expected.length)
      problem ??= `gives ${count} rows, not ${expected.length}, if its column is not wanted`;
  }
  return problem && `the filter ${predicates.map(showExpr).join(" AND ")} ${problem}`;
}

function keyProblem({ columns, primaryKey = [] }: TableDefinition, all: readonly Cells[]): string | undefined {
  if (primaryKey.length === 0) return undefined;
  const seen = new Set<string>();
  for (const row of all) {
    const key = row.filter((_, index) => primaryKey.includes(columns[index]?.name ?? ""));
    const shown = JSON.stringify(key);
    if (key.includes(null) || seen.has(shown)) return `the primary key ${shown} does not identify one row`;
    seen.add(shown);
  }
  return undefined;
}

/** What is wrong with a table whose data stays the same meanwhile. */
export async function tableProblems(table: TableDefinition, read: Read): Promise<string[]> {
  const all = await read({});
  if (all.length === 0) return ["it has no rows, so nothing can be checked"];
  const unstable = difference(all, await read({}));
  if (unstable) return [`a second read ${unstable}, which a watched query would report as a change`];

  const limited = await limitProblem(read, [], all);
  const problems = [keyProblem(table, all), limited && `a read ${limited}`];
  for (const [index, column] of table.columns.entries()) {
    const expected = all.map((row) => row.slice(index, index + 1));
    const problem = difference(expected, await read({ columns: [column] }));
    problems.push(problem && `reading only the column "${column.name}" ${problem}`);
  }

  const groups = table.columns.flatMap((column, index) => probesOf(column, index, all));
  // A function may heed one condition and forget another that comes with it.
  const middles = groups.flatMap((group) => group.slice(0, 1));
  const pairs = middles.flatMap((probe, index) => middles.slice(index + 1).map((other) => [[probe, other]]));
  for (const group of [...groups.map((each) => each.map((probe) => [probe])), ...pairs.slice(0, MAX_PAIRS)]) {
    let problem: string | undefined;
    for (const probes of group) problem ??= await filterProblem(table, read, all, probes);
    problems.push(problem);
  }
  return problems.filter((problem) => problem !== undefined);
}
