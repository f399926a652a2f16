import type { Expr } from "../../../plan/expr.js";
import type { Aggregate } from "../../../plan/plan.js";
import { decimalShape, type SqlType } from "../../../protocol/sql-types.js";
import { rangeOf } from "../../values/forms.js";
import { multiply, powerOfTen } from "../../values/int.js";
import { Refusal } from "../dataflow.js";
import { checker } from "../expressions/arithmetic.js";
import { type Evaluator, evaluator, isKeyType, type Layout, predicate } from "../expressions/evaluator.js";
import { type Accumulator, Count, Distinct, Extreme, FloatSum, IntSum, ratio } from "./accumulators.js";
import { Variance } from "./variance.js";

/** How to compute one aggregate. */
export interface Measure {
  /** What a row gives to it; NULL for nothing. */
  readonly input: Evaluator;
  start(): Accumulator;
}

const ANY_ROW: Expr = { kind: "constant", type: "BOOLEAN", value: "true" };

export function measureOf({ as, name, args, distinct, filter }: Aggregate, layout: Layout): Measure {
  // After the first come the keys of an ORDER BY, which makes no difference to any aggregate here.
  const [arg = ANY_ROW] = args;
  const plain = starter(name, arg.type, as.type, args.length);
  if (!plain || (distinct && !isKeyType(arg.type))) {
    throw new Refusal(`the aggregate ${name.replace("ordered ", "")}(${arg.type}) is not maintained`);
  }
  const value = evaluator(arg, layout);
  const passes = filter && predicate([filter], layout);
  return {
    input: passes ? (row) => (passes(row) ? value(row) : null) : value,
    start: distinct ? () => new Distinct(plain()) : plain,
  };
}

function starter(name: string, from: SqlType, to: SqlType, arity: number): (() => Accumulator) | undefined {
  const exact = rangeOf(from) !== undefined || from === "BOOLEAN";
  const sums = (finish: ConstructorParameters<typeof IntSum>[0]) => () => new IntSum(finish);
  // DuckDB plans a scalar subquery with this, and fails the query if there is more than one row.
  if (name === "first") return () => new Extreme("first");
  switch (name.replace("ordered ", "")) {
    case "count_star":
    case "count":
      return () => new Count();
    case "sum":
    case "count_if":
    case "countif":
      if (from === "DOUBLE") return () => new FloatSum(false);
      return exact && rangeOf(to) ? sums(checker(to, "a sum")) : undefined;
    case "avg":
    case "mean": {
      if (from === "DOUBLE") return () => new FloatSum(true);
      const unit = powerOfTen(decimalShape(from)?.scale ?? 0);
      return exact && to === "DOUBLE" ? sums((sum, count) => ratio(sum, multiply(count, unit))) : undefined;
    }
    case "variance":
    case "var_samp":
    case "var_pop":
    case "stddev":
    case "stddev_samp":
    case "stddev_pop":
      return from === "DOUBLE" ? () => new Variance(!name.endsWith("_pop"), name.includes("stddev")) : undefined;
    case "bool_and":
      return sums((sum, count) => sum === count);
    case "bool_or":
      return sums((sum) => sum !== 0);
    case "min":
    case "max":
      return isKeyType(from) && from === to && arity === 1
        ? () => new Extreme(name === "min" ? "first" : "last")
        : undefined;
    default:
      return undefined;
  }
}
