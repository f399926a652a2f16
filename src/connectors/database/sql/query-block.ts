import { sql } from "kysely";
import { columnsIn, type Expr } from "../../../plan/expr.js";
import { type Dialect, refuse, type Sql } from "./dialect.js";
import type { ExpressionWriter, Scope } from "./expressions.js";

/** A SELECT that has yet to be given its select list. */
export interface QueryBlock {
  readonly from: readonly Sql[];
  readonly where: readonly Sql[];
  readonly scope: Scope;
  readonly order?: readonly Sql[] | undefined;
  readonly slice?: Readonly<{ limit: number | undefined; offset: number }> | undefined;
  /** The estimated upper bound on its rows, by the statistics; Infinity if there are none. */
  readonly rows: number;
  /** The block has at most one row, whatever the statistics say. */
  readonly single?: boolean | undefined;
  /** `from` is one table, and `scope` is its columns. */
  readonly isTable?: boolean | undefined;
}

type Clauses = Pick<QueryBlock, "from" | "where" | "order" | "slice">;

/** The greatest LIMIT that every database takes. An OFFSET needs one before it. */
const NO_LIMIT = 2n ** 63n - 1n;

export function selectFrom({ from, where, order = [], slice }: Clauses, list: readonly Sql[], groups = 0): Sql {
  const clauses = [sql`SELECT ${list.length > 0 ? sql.join(list) : sql`1`} FROM ${sql.join(from)}`];
  if (where.length > 0) clauses.push(sql`WHERE ${sql.join(where, sql` AND `)}`);
  if (groups > 0) clauses.push(sql`GROUP BY ${sql.join(Array.from({ length: groups }, (_, at) => sql.lit(at + 1)))}`);
  if (order.length > 0) clauses.push(sql`ORDER BY ${sql.join(order)}`);
  const count = (rows: number) => sql.lit(rows < NO_LIMIT ? BigInt(rows) : NO_LIMIT);
  if (slice) clauses.push(sql`LIMIT ${count(slice.limit ?? Infinity)}`);
  if (slice?.offset) clauses.push(sql`OFFSET ${count(slice.offset)}`);
  return sql.join(clauses, sql` `);
}

/** A table this small can be read again for each row of another. */
const FEW_ROWS = 100;

/** An equality that finds the rows of input `to` for a row of input `from`. */
export type JoinEdge = Readonly<{ from: number; to: number; indexed: boolean }>;

export function joinEdgesOf(
  inputs: readonly QueryBlock[],
  conditions: readonly Expr[],
  writer: ExpressionWriter,
): JoinEdge[] {
  const inputOf = (expr: Expr) => {
    const read = new Set(columnsIn(expr).map(({ name }) => inputs.findIndex((input) => input.scope.has(name))));
    return read.size === 1 ? [...read][0] : undefined;
  };
  return conditions.flatMap((condition) => {
    if (condition.kind !== "compare" || condition.op !== "=") return [];
    const [left, right] = condition.args;
    const [one, other] = [inputOf(left), inputOf(right)];
    if (one === undefined || other === undefined || one === other) return [];
    return [
      { from: one, to: other, indexed: writer.findsByIndex(right, left) },
      { from: other, to: one, indexed: writer.findsByIndex(left, right) },
    ];
  });
}

/**
 * Refuses a join that could take the product of its inputs: the engine hashes those, or at least fetches only their
 * sum. The database has to be able to start from one of `starts` and reach every other input.
 */
export function requireEfficientJoin(
  dialect: Dialect,
  inputs: readonly QueryBlock[],
  edges: readonly JoinEdge[],
  starts: Iterable<number>,
): void {
  const reachesAll = (start: number, usable: readonly JoinEdge[]) => {
    const reached = new Set([start, ...inputs.flatMap((input, at) => (input.single ? [at] : []))]);
    for (const at of reached) for (const edge of usable) if (edge.from === at) reached.add(edge.to);
    return reached.size === inputs.length;
  };
  const firsts = [...starts];
  if (!firsts.some((start) => reachesAll(start, edges))) refuse("a join has no equality between its sides");
  if (dialect.hashesJoins) return;
  const quick = edges.filter(({ to, indexed }) => indexed || (inputs[to]?.rows ?? Infinity) <= FEW_ROWS);
  if (!firsts.some((start) => reachesAll(start, quick))) refuse(`${dialect.name} has no index for a join`);
}
