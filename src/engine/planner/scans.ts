import type { Column } from "../../connectors/contract.js";
import { type Constant, columnsIn, conjunctsOf, connect, type Expr, replaceColumns } from "../../plan/expr.js";
import {
  among,
  anyOf,
  compare,
  distinctExprs,
  exprKey,
  inline,
  isNull,
  readsOnly,
  weaken,
} from "../../plan/expressions.js";
import { idsOf, select } from "../../plan/nodes.js";
import { inputsOf, nodesOf, type Plan, type Query } from "../../plan/plan.js";
import { wireTypeOf } from "../../protocol/sql-types.js";
import { currentColumn, keepsType, type Leaf, type TableLeaf, type UsedTable } from "./leaves.js";
import { opaquePart } from "./print.js";
import type { QueryStep, ScanStep, Step } from "./steps.js";

/** The conditions that each leaf's rows have to pass before anything else is done with them. */
export function leafFilters(root: Plan): Map<Leaf, readonly Expr[]> {
  const filters = new Map<Leaf, readonly Expr[]>();
  for (const node of nodesOf(root)) {
    const matched = node.kind === "join" && node.type !== "full";
    const [inputs, conditions] = matched
      ? [[node.right], node.on]
      : [inputsOf(node), "where" in node ? node.where : []];
    for (const input of inputs.filter((each) => each.kind === "scan")) {
      const own = conditions.filter((condition) => readsOnly(condition, idsOf(input)));
      filters.set(input as Leaf, own);
    }
  }
  return filters;
}

/** An expression over the leaf's ids, as one over its table's column names. */
export function byName(leaf: TableLeaf, expr: Expr): Expr {
  return replaceColumns(expr, (column) => ({
    ...column,
    name: leaf.columns.find(({ as }) => as.name === column.name)?.name ?? column.name,
  }));
}

/** One scan that has the rows and columns of all of `leaves`, which are uses of one table. */
export function scanFor(
  used: UsedTable,
  leaves: readonly TableLeaf[],
  filtersOf: (leaf: Leaf) => readonly Expr[],
): ScanStep {
  const filters = leaves.map((leaf) => filtersOf(leaf).map((filter) => byName(leaf, filter)));
  const supportOf = (predicate: Expr) => support(used, predicate);
  const predicates: Expr[] = [];
  const local: ScanStep["local"][number][] = [];
  for (const predicate of sharedFilters(filters)) {
    const answer = supportOf(predicate);
    if (answer.level !== "exact") local.push({ predicate, reason: answer.reason });
    const sent = weaken(predicate, (part) => supportOf(part).level !== "unsupported");
    // Putting the accepted parts together can make a form that the source does not take.
    predicates.push(...(sent ? conjunctsOf(sent) : []).filter((part) => supportOf(part).level !== "unsupported"));
  }
  const names = new Set(leaves.flatMap((leaf) => leaf.columns.map((column) => column.name)));
  const columns = names.size > 0 ? [...names].map((name) => currentColumn(used, name)) : cheapestColumn(used);
  const { active } = used;
  return { kind: "scan", active, used, leaves, columns, predicates: distinctExprs(predicates), local, keys: [] };
}

export function support(used: UsedTable, predicate: Expr) {
  const opaque = opaquePart(predicate);
  if (opaque) return { level: "unsupported", reason: `only the engine can evaluate ${opaque}` } as const;
  const changed = columnsIn(predicate).find(({ name }) => !keepsType(used, name));
  if (changed) return { level: "unsupported", reason: `the type of ${changed.name} has changed` } as const;
  return used.active.source.support(used.table, predicate);
}

/** Conditions that a row passes if it passes any one list of them. */
function sharedFilters(lists: readonly (readonly Expr[])[]): Expr[] {
  const inAll = (filter: Expr) => lists.every((list) => list.some((other) => exprKey(other) === exprKey(filter)));
  const common = lists.length === 1 ? (lists[0] ?? []) : (lists[0] ?? []).filter(inAll);
  const rest = lists.length === 1 ? [[]] : lists.map((list) => list.filter((filter) => !inAll(filter)));
  const either = rest.some((list) => list.length === 0) ? [] : [anyOf(rest.map((list) => connect("and", list)))];
  return distinctExprs([...common, ...either]);
}

/** For a query that only counts the rows. */
function cheapestColumn({ table }: UsedTable): Column[] {
  const cost = ({ name, type }: Column) =>
    table.primaryKey?.includes(name) ? 0 : ["BOOLEAN", "INTEGER", "BIGINT"].includes(wireTypeOf(type)) ? 1 : 2;
  return table.columns.toSorted((one, other) => cost(one) - cost(other)).slice(0, 1);
}

/** For each leaf under a LIMIT, how many of its rows are enough, counting those that pass the filter just above it. */
export function limitScans(root: Plan): Map<Leaf, number> {
  const limits = new Map<Leaf, number>();
  const visit = (plan: Plan, rows: number | undefined): void => {
    if (plan.kind === "scan" && rows !== undefined) limits.set(plan as Leaf, rows);
    for (const [at, input] of inputsOf(plan).entries()) visit(input, neededFrom(plan, at, rows));
  };
  visit(root, undefined);
  return limits;
}

function neededFrom(plan: Plan, input: number, rows: number | undefined): number | undefined {
  switch (plan.kind) {
    case "limit": {
      const wanted = plan.limit ?? rows;
      return wanted === undefined ? undefined : wanted + plan.offset;
    }
    case "project":
    case "union":
      return rows;
    case "select": {
      const filtersScan = plan.inputs.length === 1 && plan.inputs[0]?.kind === "scan";
      return filtersScan && !plan.where.some(opaquePart) ? rows : undefined;
    }
    case "join":
      return plan.type === "left" && input === 0 ? rows : undefined;
    case "mark":
      return input === 0 ? rows : undefined;
    default:
      return undefined;
  }
}

const KEYS_PER_REQUEST = 5000;
/** For a source that takes one key a request. */
const MAX_SINGLE_KEYS = 100;

/** The step's query with one more condition on its outputs. */
export function narrowedQuery({ leaf: { query } }: QueryStep, condition: Expr | undefined): Query {
  return condition ? { ...query, plan: filtered(query.plan, condition) } : query;
}

/** Not every database moves a condition on the groups beneath the grouping. */
function filtered(plan: Plan, condition: Expr): Plan {
  if (plan.kind === "aggregate" && readsOnly(condition, new Set(plan.groups.map(({ as }) => as.name)))) {
    return { ...plan, input: filtered(plan.input, inline(condition, plan.groups)) };
  }
  return plan.kind === "select" ? select(plan.inputs, [...plan.where, condition]) : select([plan], [condition]);
}

/**
 * One condition for each request, such that the requests give each row with one of these keys once. Undefined if the
 * source cannot be asked that.
 */
export function keyRequests(step: Step, operand: Expr, keys: readonly Constant[], nulls: boolean): Expr[] | undefined {
  const levelOf = (condition: Expr) => {
    if (step.kind === "scan") return support(step.used, condition).level;
    return step.active.source.translate?.(narrowedQuery(step, condition)).ok ? "exact" : "unsupported";
  };
  // Long keys may be too much text for the largest request.
  const sizes = new Set([step.active.source.maxKeysPerRequest ?? KEYS_PER_REQUEST, KEYS_PER_REQUEST]);
  for (const size of keys.length <= MAX_SINGLE_KEYS ? [KEYS_PER_REQUEST, 1] : sizes) {
    const conditions = Array.from({ length: Math.ceil(keys.length / size) }, (_, at) => {
      const [only, ...more] = keys.slice(at * size, (at + 1) * size) as [Constant, ...Constant[]];
      return more.length > 0 ? among(operand, [only, ...more]) : compare("=", operand, only);
    });
    if (nulls) conditions.push(anyOf([...conditions.splice(-1), isNull(operand)]));
    // Two inexact requests could both give one row.
    const levels = conditions.map(levelOf);
    if (levels.every((level) => level === "exact") || (levels.length === 1 && levels[0] === "inexact")) {
      return conditions;
    }
  }
  return undefined;
}
