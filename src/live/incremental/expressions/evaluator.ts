import type { Comparison, Expr } from "../../../plan/expr.js";
import { assertNever } from "../../../protocol/errors.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import { compareValues, type Order, orderOf, type Row, type Value } from "../../values/index.js";
import { EvaluationError, NotIncremental } from "../dataflow.js";
import { ARITHMETIC } from "./arithmetic.js";
import { castOf } from "./casts.js";
import { constantValue, type Implementation, joinTexts, returningText } from "./function.js";
import { NUMERICS } from "./numeric.js";
import { likeMatcher, likeTest, TEXT } from "./text.js";
import { TIME } from "./time.js";

/** The id of the column at each position of a row. */
export type Layout = readonly string[];
/** Throws `EvaluationError` where DuckDB fails. */
export type Evaluator = (row: Row) => Value;
export type Predicate = (row: Row) => boolean;

type ExprOf<Kind extends Expr["kind"]> = Expr & { kind: Kind };

/** Whether SQL calls two values of the type equal only if they are the same, so that they can be hashed. */
export const isKeyType = (type: SqlType) => orderOf(type) === compareValues;

export function orderFor(type: SqlType): Order {
  const order = orderOf(type);
  if (!order)
    throw new NotIncremental(`it compares values of ${type === "OTHER" ? "a nested or uncommon type" : type}`);
  return order;
}

function positionOf(id: string, layout: Layout): number {
  const at = layout.indexOf(id);
  if (at < 0) throw new NotIncremental("its plan refers to a column from outside a subquery");
  return at;
}

export function evaluateAll(evaluators: readonly Evaluator[], row: Row): Row {
  const values = new Array<Value>(evaluators.length);
  for (let at = 0; at < evaluators.length; at++) values[at] = (evaluators[at] as Evaluator)(row);
  return values;
}

/** Throws `NotIncremental` for anything that it cannot compute exactly as DuckDB does. */
export function evaluator(expr: Expr, layout: Layout): Evaluator {
  const of = (arg: Expr) => evaluator(arg, layout);
  switch (expr.kind) {
    case "column": {
      const at = positionOf(expr.name, layout);
      return (row) => row[at] as Value;
    }
    case "constant": {
      const value = constantValue(expr);
      return () => value;
    }
    case "compare":
      return comparison(expr.op, commonOrder(expr.args), of(expr.args[0]), of(expr.args[1]));
    case "in":
      return membership(expr, layout);
    case "like":
      return strict(likeMatcher(expr.pattern, true), [of(expr.args[0])]);
    case "is-null":
    case "not": {
      const arg = of(expr.args[0]);
      return expr.kind === "not" ? strict((value: boolean) => !value, [arg]) : (row) => arg(row) === null;
    }
    case "and":
    case "or": {
      const [args, decisive] = [expr.args.map(of), expr.kind === "or"];
      return (row) => {
        const values = evaluateAll(args, row);
        return values.includes(decisive) ? decisive : values.includes(null) ? null : !decisive;
      };
    }
    case "case":
      return caseExpression(expr.args, layout);
    case "cast":
      return strict(castFor(expr.args[0].type, expr.type), [of(expr.args[0])]);
    case "call":
    case "opaque":
      return escapedLike(expr, layout) ?? nonStrictCall(expr, layout) ?? strictCall(expr, layout);
    default:
      return assertNever(expr);
  }
}

/** Whether every condition is TRUE. DuckDB tries them in any order, so one that fails counts only if no other settles it. */
export function predicate(conditions: readonly Expr[], layout: Layout): Predicate {
  const test = (expr: Expr): Predicate => {
    if (expr.kind === "and" || expr.kind === "or") return shortCircuit(expr.kind === "or", expr.args.map(test));
    const value = evaluator(expr, layout);
    return (row) => value(row) === true;
  };
  return shortCircuit(false, conditions.map(test));
}

function shortCircuit(decisive: boolean, tests: readonly Predicate[]): Predicate {
  if (tests.length === 1) return tests[0] as Predicate;
  return (row) => {
    let failure: unknown;
    for (const test of tests) {
      try {
        if (test(row) === decisive) return decisive;
      } catch (error) {
        failure ??= error;
      }
    }
    if (failure) throw failure;
    return !decisive;
  };
}

function commonOrder(args: readonly Expr[]): Order {
  const [type = "", other] = new Set(args.map((arg) => (arg.type === "JSON" ? "VARCHAR" : arg.type)));
  if (other) throw new NotIncremental(`it compares ${type} with ${other}`);
  return orderFor(type);
}

/** The outcomes for less, equal and greater. */
const OUTCOMES: Readonly<Record<Comparison, readonly [boolean, boolean, boolean]>> = {
  "=": [false, true, false],
  "<>": [true, false, true],
  "<": [true, false, false],
  "<=": [true, true, false],
  ">": [false, false, true],
  ">=": [false, true, true],
  "is distinct from": [true, false, true],
  "is not distinct from": [false, true, false],
};

function comparison(op: Comparison, order: Order, left: Evaluator, right: Evaluator): Evaluator {
  const [less, equal, greater] = OUTCOMES[op];
  const nullSafe = op.includes("distinct");
  return (row) => {
    const a = left(row);
    const b = right(row);
    if (a === null || b === null) return nullSafe ? (a === b ? equal : less) : null;
    const sign = order(a, b);
    return sign < 0 ? less : sign > 0 ? greater : equal;
  };
}

function membership({ args }: ExprOf<"in">, layout: Layout): Evaluator {
  const [first, ...list] = args;
  const [order, operand] = [commonOrder(args), evaluator(first, layout)];
  if (isKeyType(first.type) && list.every((each) => each.kind === "constant")) {
    const values = new Set(list.map(constantValue));
    const otherwise = values.has(null) ? null : false;
    return strict((value: Value) => values.has(value) || otherwise, [operand]);
  }
  const candidates = list.map((each) => evaluator(each, layout));
  return (row) => {
    const [value, values] = [operand(row), evaluateAll(candidates, row)];
    if (value === null) return null;
    return values.some((each) => each !== null && order(value, each) === 0) || (values.includes(null) ? null : false);
  };
}

function caseExpression(args: readonly Expr[], layout: Layout): Evaluator {
  const branches = Array.from({ length: (args.length - 1) / 2 }, (_, at) => ({
    applies: predicate([args[2 * at] as Expr], layout),
    value: evaluator(args[2 * at + 1] as Expr, layout),
  }));
  const otherwise = evaluator(args.at(-1) as Expr, layout);
  return (row) => {
    for (const { applies, value } of branches) if (applies(row)) return value(row);
    return otherwise(row);
  };
}

function castFor(from: SqlType, to: SqlType): Implementation {
  const cast = castOf(from, to);
  if (!cast) throw new NotIncremental(`the cast from ${from} to ${to} is not maintained`);
  return cast;
}

function strict(implementation: Implementation, args: readonly Evaluator[]): Evaluator {
  const compute = implementation as (...values: Value[]) => Value;
  const [first, second] = args;
  if (first && args.length === 1) {
    return (row) => {
      const value = first(row);
      return value === null ? null : compute(value);
    };
  }
  if (first && second && args.length === 2) {
    return (row) => {
      const a = first(row);
      const b = second(row);
      return a === null || b === null ? null : compute(a, b);
    };
  }
  return (row) => {
    const values = evaluateAll(args, row);
    return values.includes(null) ? null : compute(...values);
  };
}

function strictCall({ name, type, args }: ExprOf<"call" | "opaque">, layout: Layout): Evaluator {
  const types = args.map((arg) => arg.type);
  for (const functions of [ARITHMETIC, NUMERICS, TEXT, TIME]) {
    const implementation = Object.hasOwn(functions, name) ? functions[name]?.({ type, args, types }) : undefined;
    if (implementation)
      return strict(
        type === "VARCHAR" ? returningText(implementation) : implementation,
        args.map((arg) => evaluator(arg, layout)),
      );
  }
  if (name === "constant") throw new NotIncremental("it has a constant of a nested or uncommon type, or of a far year");
  throw new NotIncremental(`the function ${name}(${types.join(", ")}) is not maintained`);
}

/** An ILIKE, or a LIKE whose pattern is no constant, with the default escape character. */
function escapedLike({ name, args }: ExprOf<"call" | "opaque">, layout: Layout): Evaluator | undefined {
  const [, not, ignoresCase] = /^(not_)?(i)?like_escape$/.exec(name) ?? [];
  const [, , escaper] = args;
  if (!name.endsWith("like_escape") || escaper?.kind !== "constant" || escaper.value !== "\\") return undefined;
  const folded = (arg: Expr): Expr =>
    ignoresCase ? { kind: "call", type: "VARCHAR", name: "lower", args: [arg] } : arg;
  const operands = args.slice(0, 2).map((arg) => evaluator(folded(arg), layout));
  return strict(likeTest(true, !not), operands);
}

/** The functions that do not simply give NULL for NULL. */
function nonStrictCall({ name, type, args }: ExprOf<"call" | "opaque">, layout: Layout): Evaluator | undefined {
  const over = (compute: (values: Row) => Value): Evaluator => {
    const evaluators = args.map((arg) => evaluator(arg, layout));
    return (row) => compute(evaluateAll(evaluators, row));
  };
  const present = (values: Row) => values.filter((value) => value !== null);
  switch (name) {
    case "coalesce": {
      const evaluators = args.map((arg) => evaluator(arg, layout));
      return (row) => evaluators.reduce<Value>((found, next) => found ?? next(row), null);
    }
    case "least":
    case "greatest": {
      if (!isKeyType(type)) return undefined;
      const [order, sign] = [commonOrder(args), name === "least" ? 1 : -1];
      return over((values) => present(values).sort((a, b) => sign * order(a, b))[0] ?? null);
    }
    case "concat":
      return args.every((arg) => arg.type === "VARCHAR") ? over((values) => joinTexts(values, "")) : undefined;
    case "concat_ws":
      return over(([separator, ...values]) =>
        separator === null ? null : joinTexts(present(values), String(separator)),
      );
    case "constant_or_null":
      return over((values) => (values.includes(null) ? null : (values[0] as Value)));
    case "error":
      return over(([message]) => {
        if (message === null) return null;
        throw new EvaluationError(String(message));
      });
    case "try_cast": {
      const cast = strict(castFor(args[0]?.type ?? "", type), [(values) => values[0] as Value]);
      return over((values) => {
        try {
          return cast(values);
        } catch (error) {
          if (error instanceof EvaluationError) return null;
          throw error;
        }
      });
    }
    default:
      return undefined;
  }
}
