import type { Constant, Expr } from "../../../plan/expr.js";
import type { Plan, Query } from "../../../plan/plan.js";
import { among, anyOf, compare, inline, isNull, readsOnly } from "../expressions.js";
import { select } from "../nodes.js";
import { support } from "../scans.js";
import type { QueryStep, Step } from "../steps.js";

const KEYS_A_REQUEST = 5000;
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
  const sizes = new Set([step.active.source.keysARequest ?? KEYS_A_REQUEST, KEYS_A_REQUEST]);
  for (const size of keys.length <= MAX_SINGLE_KEYS ? [KEYS_A_REQUEST, 1] : sizes) {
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
