// The cost model: what reading a leaf is expected to take, in microseconds of a PostgreSQL nearby. Only the proportions
// matter.
import { columnsIn, type Expr } from "../../../plan/expr.js";
import { asList } from "../../../plan/expressions.js";
import { select } from "../../../plan/nodes.js";
import { nodesOf, type Plan } from "../../../plan/plan.js";
import { isTable, type Leaf, leavesOf } from "../leaves.js";
import { leafFilters } from "../scans.js";
import { distinctIn, estimate, sampleIn, tableRows } from "./cardinality.js";

const SCAN_ROW = 0.1;
const GROUP_ROW = 0.2;
/** A row that is found through an index. */
const FIND_ROW = 0.7;
const FIND_KEY = 1.5;
const SEND_KEY = 0.7;
const SEND_ROW = 0.25;
const SEND_VALUE = 0.12;
const SEND_TEXT = 0.25;

export interface ReadCosts {
  readonly whole: number;
  /** The fraction of the rows that have one of that many keys. */
  share(operand: Expr, keys: number): number;
  withKeys(operand: Expr, keys: number): number;
}

export function readCosts(leaf: Leaf, filters: readonly Expr[]): ReadCosts {
  const work = isTable(leaf) ? scanWork(leaf, filters) : queryWork(leaf.query.plan);
  const row = leaf.columns.reduce((sum, { as }) => sum + (as.type === "VARCHAR" ? SEND_TEXT : SEND_VALUE), SEND_ROW);
  const transfer = estimate(select([leaf], filters)).rows * row;
  const size = estimate(leaf);
  const share = (operand: Expr, keys: number) =>
    Math.min(1, keys / (sampleIn(size, operand)?.distinct ?? distinctIn(size, operand)));
  return {
    whole: work + transfer,
    share,
    withKeys(operand, keys) {
      const found = keys * FIND_KEY + share(operand, keys) * tableRows(leaf) * FIND_ROW;
      const search = sampleIn(size, operand)?.indexed ? Math.min(work, found) : work;
      return keys * SEND_KEY + search + share(operand, keys) * transfer;
    },
  };
}

/** The most keys, up to `limit`, with which the read costs less than without. */
export function breakEven(costs: ReadCosts, operand: Expr, limit: number): number {
  let [low, high] = [0, limit];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (costs.withKeys(operand, middle) < costs.whole) low = middle;
    else high = middle - 1;
  }
  return low;
}

function scanWork(leaf: Leaf, filters: readonly Expr[]): number {
  const size = estimate(leaf);
  const usesIndex = (filter: Expr) =>
    (asList(filter) || filter.kind === "compare") && columnsIn(filter).every((each) => sampleIn(size, each)?.indexed);
  return Math.min(size.rows * SCAN_ROW, estimate(select([leaf], filters.filter(usesIndex))).rows * FIND_ROW);
}

function queryWork(plan: Plan): number {
  const filters = leafFilters(plan);
  const scans = leavesOf(plan).map((leaf) => scanWork(leaf, filters.get(leaf) ?? []));
  const groupings = nodesOf(plan).map((node) =>
    node.kind === "aggregate" ? estimate(node.input).rows * GROUP_ROW : 0,
  );
  return [...scans, ...groupings].reduce((sum, each) => sum + each, 0);
}
