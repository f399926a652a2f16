import { quoteName, quoteText } from "../../duckdb/quote.js";
import { columnsIn, type Expr, partsOf } from "../../plan/expr.js";
import { readsOnly } from "../../plan/expressions.js";
import { idsOf, ONE_ROW, type TiedLimit } from "../../plan/nodes.js";
import { type Aggregate, expressionsOf, type Plan, type PlanOf, type Query, type SortKey } from "../../plan/plan.js";
import { assertNever } from "../../protocol/errors.js";
import { OTHER_TYPE } from "../../sql/serialized-plan.js";
import { PLAIN_AGGREGATES } from "./duckdb-plan/expressions.js";
import type { Leaf } from "./leaves.js";

/** A call with an exact sum and its count. It is only ever a whole computed column. */
export const AVERAGE = "avg";

/** What in the node itself cannot be written as SQL again, if anything. */
export function unprintable(plan: Plan): string | undefined {
  if (plan.kind === "opaque") return plan.name;
  if (plan.kind === "mark" && !markTest(plan)) return "a subquery's condition";
  if (plan.kind === "values" && plan.columns.some(({ type }) => type === OTHER_TYPE)) return "VALUES";
  const aggregate =
    plan.kind === "aggregate"
      ? plan.aggregates.find(({ name, as }) => !PLAIN_AGGREGATES.has(name) || as.type === OTHER_TYPE)
      : undefined;
  return aggregate ? `${aggregate.name}()` : expressionsOf(plan).flatMap((expr) => opaquePart(expr) ?? [])[0];
}

export function opaquePart(expr: Expr): string | undefined {
  const part = partsOf(expr).find((each) => each.kind === "opaque");
  return part && `${part.name}()`;
}

/** A mark as `value op ANY (SELECT member ... WHERE others)`, or with no comparison as an EXISTS. */
function markTest({ left, right, on }: PlanOf<"mark">) {
  const others = on.filter((condition) => condition.kind === "compare" && condition.op.includes("distinct"));
  const [comparison, another] = on.filter((condition) => !others.includes(condition));
  if (!comparison) return { others };
  if (another || comparison.kind !== "compare") return undefined;
  return readsOnly(comparison.args[0], idsOf(left)) && readsOnly(comparison.args[1], idsOf(right))
    ? { others, comparison }
    : undefined;
}

export function printExpr(expr: Expr): string {
  const args = "args" in expr ? expr.args.map(printExpr) : [];
  switch (expr.kind) {
    case "column":
      return quoteName(expr.name);
    case "constant":
      if (expr.value === null) return expr.type === OTHER_TYPE ? "NULL" : `CAST(NULL AS ${expr.type})`;
      return expr.type === "BLOB"
        ? `unhex(${quoteText(expr.value)})`
        : `CAST(${quoteText(expr.value)} AS ${expr.type})`;
    case "compare":
      return `(${args.join(` ${expr.op} `)})`;
    case "in":
      return `(${args[0]} IN (${args.slice(1).join(", ")}))`;
    case "like":
      return `(${args[0]} LIKE ${quoteText(expr.pattern)}${expr.pattern.includes("\\") ? " ESCAPE '\\'" : ""})`;
    case "is-null":
      return `(${args[0]} IS NULL)`;
    case "not":
      return `(NOT ${args[0]})`;
    case "and":
    case "or":
      return `(${args.join(` ${expr.kind} `)})`;
    case "case":
      return `(CASE ${args.map((arg, at) => `${at === args.length - 1 ? "ELSE" : at % 2 ? "THEN" : "WHEN"} ${arg}`).join(" ")} END)`;
    case "cast":
      return `CAST(${args[0]} AS ${expr.type})`;
    case "call":
      if (expr.name === "try_cast") return `TRY_CAST(${args[0]} AS ${expr.type})`;
      if (expr.name === "coalesce") return `coalesce(${args.join(", ")})`;
      return `CAST(${quoteName(expr.name)}(${args.join(", ")}) AS ${expr.type})`;
    case "opaque":
      throw new Error(`${expr.name}() cannot be written as SQL`);
    default:
      return assertNever(expr);
  }
}

/** Writes plans as DuckDB's SQL. Each node is a SELECT of its columns, under their ids. */
export class Printer {
  readonly #relation: (leaf: Leaf) => string;
  readonly #lenient: boolean;

  /** If `lenient`, an expression that fails is NULL: for plans that see rows which the query itself may never reach. */
  constructor(relation: (leaf: Leaf) => string, lenient: boolean) {
    this.#relation = relation;
    this.#lenient = lenient;
  }

  query({ plan, outputs }: Query): string {
    return `SELECT ${outputs.map((output, at) => `${this.#expr(output)} AS c${at}`).join(", ") || "1"} FROM (${this.#plan(plan)})`;
  }

  #expr(expr: Expr): string {
    if (expr.kind === "call" && expr.name === AVERAGE) {
      // `avg` divides with more bits than a DOUBLE has, and how many depends on the machine. So it is given the sum and zeros.
      const [sum, count] = expr.args.map(printExpr);
      return `(SELECT avg(CASE WHEN place = 0 THEN ${sum} ELSE 0 END) FROM range(${count}) AS places(place))`;
    }
    const mayFail = partsOf(expr).some((part) => part.kind === "cast" || part.kind === "call");
    if (!this.#lenient || !mayFail) return printExpr(expr);
    // Each side on its own, so that DuckDB still sees the comparison and joins by hash.
    return expr.kind === "compare"
      ? `(${expr.args.map((arg) => this.#expr(arg)).join(` ${expr.op} `)})`
      : `TRY(${printExpr(expr)})`;
  }

  #all(conditions: readonly Expr[]): string {
    return conditions.map((condition) => this.#expr(condition)).join(" AND ") || "true";
  }

  #order(keys: readonly SortKey[]): string {
    const varying = keys.filter(({ expr }) => columnsIn(expr).length > 0);
    const order = varying.map(
      (key) => `${this.#expr(key.expr)} ${key.descending ? "DESC" : "ASC"} NULLS ${key.nullsFirst ? "FIRST" : "LAST"}`,
    );
    return order.length > 0 ? `ORDER BY ${order.join(", ")}` : "";
  }

  #aggregate({ as, name, args, distinct, filter }: Aggregate): string {
    const call = `${name}(${distinct ? "DISTINCT " : ""}${args.map((arg) => this.#expr(arg)).join(", ")})`;
    return `CAST(${call}${filter ? ` FILTER (WHERE ${this.#expr(filter)})` : ""} AS ${as.type}) AS ${printExpr(as)}`;
  }

  #plan(plan: Plan): string {
    const from = (input: Plan) => `(${this.#plan(input)})`;
    const named = ({ as, expr }: { as: Expr; expr: Expr }) => `${this.#expr(expr)} AS ${printExpr(as)}`;
    switch (plan.kind) {
      case "scan":
        return this.#relation(plan as Leaf);
      case "select":
        return `SELECT * FROM ${plan.inputs.map(from).join(", ") || "(SELECT 1)"} WHERE ${this.#all(plan.where)}`;
      case "project":
        return `SELECT ${["*", ...plan.columns.map(named)].join(", ")} FROM ${from(plan.input)}`;
      case "join":
        return `SELECT * FROM ${from(plan.left)} ${plan.type} JOIN ${from(plan.right)} ON ${this.#all(plan.on)}`;
      case "mark": {
        const { others = [], comparison } = markTest(plan) ?? {};
        const [value, member] = comparison?.args.map((arg) => this.#expr(arg)) ?? [];
        const rows = `(SELECT ${member ?? 1} FROM ${from(plan.right)} WHERE ${this.#all(others)})`;
        return `SELECT *, (${comparison ? `${value} ${comparison.op} ANY` : "EXISTS"} ${rows}) AS ${printExpr(plan.as)} FROM ${from(plan.left)}`;
      }
      case "aggregate": {
        const columns = [...plan.groups.map(named), ...plan.aggregates.map((each) => this.#aggregate(each))];
        const groups = plan.groups.map((_, at) => at + 1).join(", ");
        return `SELECT ${columns.join(", ") || "count(*)"} FROM ${from(plan.input)}${groups && ` GROUP BY ${groups}`}`;
      }
      case "sort":
        return `SELECT * FROM ${from(plan.input)} ${this.#order(plan.keys)}`;
      case "limit":
        if ((plan as TiedLimit).withTies && plan.input.kind === "sort") {
          return `SELECT * FROM ${from(plan.input.input)} QUALIFY rank() OVER (${this.#order(plan.input.keys)}) <= ${plan.limit}`;
        }
        return `SELECT * FROM ${from(plan.input)} LIMIT ${plan.limit ?? "ALL"} OFFSET ${plan.offset}`;
      case "union": {
        const branches = plan.branches.map((branch) => `(${this.query(branch)})`).join(" UNION ALL ");
        return `SELECT * FROM (${branches}) AS united(${plan.columns.map(printExpr).join(", ") || "one"})`;
      }
      case "values": {
        const none = [plan.columns.map(({ type }) => `CAST(NULL AS ${type})`)];
        const rows = plan.rows.length > 0 ? plan.rows.map((row) => row.map((value) => this.#expr(value))) : none;
        const table = `(VALUES ${rows.map((row) => `(${row.join(", ") || 1})`).join(", ")}) AS given(${plan.columns.map(printExpr).join(", ") || "one"})`;
        return `SELECT * FROM ${table} WHERE ${plan.rows.length > 0}`;
      }
      case "unnest": {
        const { input, list, as } = plan;
        if (input !== ONE_ROW || list.kind !== "call" || !["range", "generate_series"].includes(list.name)) {
          return `SELECT *, unnest(${this.#expr(list)}) AS ${printExpr(as)} FROM ${from(input)}`;
        }
        // As a table function, a series is never held whole.
        return `SELECT * FROM ${list.name}(${list.args.map(printExpr).join(", ")}) AS series(${printExpr(as)})`;
      }
      case "opaque":
        throw new Error(`${plan.name} cannot be written as SQL`);
      default:
        return assertNever(plan);
    }
  }
}
