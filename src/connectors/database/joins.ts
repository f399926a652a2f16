import { columnsIn, type Expr } from "../../plan/expr.js";
import type { Block } from "./block.js";
import { type Dialect, refuse } from "./dialect.js";
import type { ExpressionWriter } from "./expressions.js";

/** A table this small can be read again for each row of another. */
const FEW_ROWS = 100;

/** An equality that finds the rows of input `to` for a row of input `from`. */
export type Link = Readonly<{ from: number; to: number; indexed: boolean }>;

export function linksOf(inputs: readonly Block[], conditions: readonly Expr[], writer: ExpressionWriter): Link[] {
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
export function requireQuickJoin(
  dialect: Dialect,
  inputs: readonly Block[],
  links: readonly Link[],
  starts: Iterable<number>,
): void {
  const reachesAll = (start: number, usable: readonly Link[]) => {
    const reached = new Set([start, ...inputs.flatMap((input, at) => (input.single ? [at] : []))]);
    for (const at of reached) for (const link of usable) if (link.from === at) reached.add(link.to);
    return reached.size === inputs.length;
  };
  const firsts = [...starts];
  if (!firsts.some((start) => reachesAll(start, links))) refuse("a join has no equality between its sides");
  if (dialect.hashesJoins) return;
  const quick = links.filter(({ to, indexed }) => indexed || (inputs[to]?.rows ?? Infinity) <= FEW_ROWS);
  if (!firsts.some((start) => reachesAll(start, quick))) refuse(`${dialect.name} has no index for a join`);
}
