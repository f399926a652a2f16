import { type Expr, underlyingColumn } from "../../../plan/expr.js";
import {
  aggregateCannotFail,
  cannotFail,
  compare,
  equalSides,
  exprKey,
  inline,
  readsAny,
  readsOnly,
} from "../../../plan/expressions.js";
import { idsOf, type Opaque, select } from "../../../plan/nodes.js";
import { type Computed, mapInputs, nodesOf, type Plan, type PlanOf } from "../../../plan/plan.js";
import { isKeyType } from "../facts.js";

const NULL_FOR_NULL = ["+", "-", "*", "/", "//"];

/**
 * DuckDB computes a correlated aggregate for each distinct outer value, which no source can be asked for. Where the
 * subquery only matches those values to its own columns, it is grouped by these columns and joined on them.
 */
export function groupCorrelations(plan: Plan): Plan {
  const node = mapInputs(plan, groupCorrelations);
  return (node.kind === "join" && node.type === "left" && grouped(node)) || node;
}

function grouped(join: PlanOf<"join">): Plan | undefined {
  const { left, right } = join;
  const [computed, aggregate] = right.kind === "project" ? [right.columns, right.input] : [[], right];
  if (aggregate.kind !== "aggregate" || aggregate.input.kind !== "select") return undefined;
  const { inputs, where } = aggregate.input;
  const [correlation, another] = nodesOf(right).filter(
    (node): node is Opaque => node.kind === "opaque" && node.name === "correlation",
  );
  const outer = correlation?.within?.outputs;
  if (!correlation || another || !inputs.includes(correlation) || inputs.length === 1) return undefined;
  if (!outer?.every((value) => readsOnly(value, idsOf(left)))) return undefined;
  const correlated = idsOf(correlation);

  const own: Computed[] = [];
  const [matches, joinsBack, on]: [Expr[], Expr[], Expr[]] = [[], [], []];
  for (const [at, as] of correlation.columns.entries()) {
    const ownSide = (condition: Expr) =>
      equalSides(condition).find(
        ({ one, other, nullSafe }) =>
          !nullSafe && exprKey(one) === exprKey(as) && underlyingColumn(other) && !readsAny(other, correlated),
      )?.other;
    const match = where.find(ownSide);
    const [expr, value] = [match && ownSide(match), outer[at]];
    const group = aggregate.groups.find((each) => exprKey(each.expr) === exprKey(as));
    if (!match || !expr || !value || !group || !isKeyType(as.type)) return undefined;
    const joinBack = join.on.find((condition) =>
      equalSides(condition).some(
        ({ one, other }) => exprKey(one) === exprKey(group.as) && exprKey(other) === exprKey(value),
      ),
    );
    if (!joinBack) return undefined;
    own.push({ as, expr });
    matches.push(match);
    joinsBack.push(joinBack);
    on.push(compare("=", value, group.as));
  }

  // Groups that no outer row asks for are now computed too, so nothing in them may fail.
  const rest = where.filter((condition) => !matches.includes(condition));
  const filtersOne = (condition: Expr) =>
    inputs.some((each) => each !== correlation && readsOnly(condition, idsOf(each)));
  const safe =
    rest.every((condition) => filtersOne(condition) || cannotFail(condition)) &&
    aggregate.groups.every(({ expr }) => cannotFail(expr)) &&
    aggregate.aggregates.every(aggregateCannotFail) &&
    computed.every(({ expr }) => isNullWithoutMatch(expr));
  if (!safe || join.on.some((condition) => !joinsBack.includes(condition))) return undefined;

  const rows = select(
    inputs.filter((input) => input !== correlation),
    rest.map((condition) => inline(condition, own)),
  );
  const groups = aggregate.groups.map(({ as, expr }) => ({ as, expr: inline(expr, own) }));
  const aggregates = aggregate.aggregates.map((each) => ({
    ...each,
    args: each.args.map((arg) => inline(arg, own)),
    filter: each.filter && inline(each.filter, own),
  }));
  const joined: Plan = { ...join, right: { kind: "aggregate", input: rows, groups, aggregates }, on };
  return computed.length > 0 ? { kind: "project", input: joined, columns: computed } : joined;
}

/** Whether the expression is NULL where all its columns are, so that it can be computed after an outer join. */
function isNullWithoutMatch(expr: Expr): boolean {
  if (expr.kind === "column") return true;
  const passesNull = expr.kind === "cast" || (expr.kind === "call" && NULL_FOR_NULL.includes(expr.name));
  return passesNull && expr.args.some(isNullWithoutMatch);
}
