import type { Expr } from "../../../plan/expr.js";
import type { Aggregate } from "../../../plan/plan.js";
import { decimalShape, type SqlType } from "../../../protocol/sql-types.js";
import { rangeOf } from "../../values/formats.js";
import { multiply, powerOfTen } from "../../values/int.js";
import { NotIncremental } from "../dataflow.js";
import { rangeCheck } from "../expressions/arithmetic.js";
import { type Evaluator, evaluator, isKeyType, type Layout, predicate } from "../expressions/evaluator.js";
import { type Accumulator, Count, Distinct, FloatSum, IntSum, MinMax, ratio, Variance } from "./accumulators.js";

/** How to compute one aggregate. */
export interface Measure {
  /** The value that a row contributes; NULL for none. */
  readonly input: Evaluator;
  start(): Accumulator;
}

const ANY_ROW: Expr = { kind: "constant", type: "BOOLEAN", value: "true" };

export function measureOf({ as, name, args, distinct, filter }: Aggregate, layout: Layout): Measure {
  // After the first come the keys of an ORDER BY, which makes no difference to any aggregate here.
  const [arg = ANY_ROW] = args;
  const plain = accumulatorFactory(name, arg.type, as.type, args.length);
  if (!plain || (distinct && !isKeyType(arg.type))) {
    throw new NotIncremental(`the aggregate ${name.replace("ordered ", "")}(${arg.type}) is not maintained`);
  }
  const value = evaluator(arg, layout);
  const passes = filter && predicate([filter], layout);
  return {
    input: passes ? (row) => (passes(row) ? value(row) : null) : value,
    start: distinct ? () => new Distinct(plain()) : plain,
  };
}

function accumulatorFactory(name: string, from: SqlType, to: SqlType, arity: number): (() => Accumulator) | undefined {
  const exact = rangeOf(from) !== undefined || from === "BOOLEAN";
  const sums = (finish: ConstructorParameters<typeof IntSum>[0]) => () => new IntSum(finish);
  // DuckDB plans a scalar subquery with this, and fails the query if there is more than one row.
  if (name === "first") return () => new MinMax("first");
  switch (name.replace("ordered ", "")) {
    case "count_star":
    case "count":
      return () => new Count();
    case "sum":
    case "count_if":
    case "countif":
      if (from === "DOUBLE") return () => new FloatSum(false);
      return exact && rangeOf(to) ? sums(rangeCheck(to, "a sum")) : undefined;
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
        ? () => new MinMax(name === "min" ? "first" : "last")
        : undefined;
    default:
      return undefined;
  }
}
