import type { ColumnRef, Expr } from "../../../plan/expr.js";
import { type Needed, withColumnsOf } from "../../../plan/expressions.js";
import type { Computed } from "../../../plan/plan.js";
import { evaluator, type Layout, predicate } from "../expressions/evaluator.js";
import type { Operator } from "../operators/operator.js";
import { Filter, Project } from "../operators/stateless.js";

/** A part of a dataflow that is being built. */
export interface Flow {
  readonly operator: Operator;
  readonly layout: Layout;
  /** What it does, as indented lines for `explain`. */
  readonly steps: readonly string[];
}

export type Show = (expr: Expr) => string;

export function flowOf(operator: Operator, layout: Layout, step: string, ...inputs: readonly Flow[]): Flow {
  return { operator, layout, steps: [step, ...inputs.flatMap(({ steps }) => steps.map((line) => `  ${line}`))] };
}

export function filtered(input: Flow, conditions: readonly Expr[], show: Show): Flow {
  if (conditions.length === 0) return input;
  const filter = new Filter(input.operator, predicate(conditions, input.layout));
  return flowOf(filter, input.layout, `filter ${conditions.map(show).join(" AND ")}`, input);
}

/** Rows of just these values, under the ids in `layout`. */
export function projected(input: Flow, exprs: readonly Expr[], layout: Layout): Flow {
  const isInPlace = (expr: Expr, at: number) => expr.kind === "column" && expr.name === input.layout[at];
  if (exprs.length === input.layout.length && exprs.every(isInPlace)) return { ...input, layout };
  const columns = exprs.map((expr) => evaluator(expr, input.layout));
  const computed = exprs.flatMap(({ kind }, at) => (kind === "column" || kind === "constant" ? [] : [at]));
  return { ...input, operator: new Project(input.operator, columns, computed), layout };
}

/** The input's columns that are `needed`, and then the computed ones. */
export function narrowed(input: Flow, needed: Needed, computed: readonly Computed[] = []): Flow {
  const kept = input.layout.filter((id) => needed.has(id));
  // Passing a column on does not look at its type.
  const passed = kept.map((name): ColumnRef => ({ kind: "column", type: "", name }));
  return projected(
    input,
    [...passed, ...computed.map(({ expr }) => expr)],
    [...kept, ...computed.map(({ as }) => as.name)],
  );
}

/** The input's columns that are `needed`, with the value of each key among or after them, and where those are. */
export function keyed(input: Flow, needed: Needed, keys: readonly Expr[]): { flow: Flow; positions: number[] } {
  // Nothing ever needs a computed key by its id, so the next operator can use the same ones.
  const ids = keys.map((expr, at) => (expr.kind === "column" ? expr.name : `key ${at}`));
  const computed = keys.flatMap((expr, at): Computed[] =>
    expr.kind === "column" ? [] : [{ as: { kind: "column", type: expr.type, name: ids[at] as string }, expr }],
  );
  const columns = keys.filter((expr) => expr.kind === "column");
  const flow = narrowed(input, withColumnsOf(columns, needed), computed);
  return { flow, positions: ids.map((id) => flow.layout.indexOf(id)) };
}
