import { sql } from "kysely";
import { type Comparison, type Constant, type Expr, partsOf, uncast } from "../../../plan/expr.js";
import type { Aggregate } from "../../../plan/plan.js";
import { assertNever } from "../../../protocol/errors.js";
import { decimalShape, integerRange, isFloat, type SqlType, widens } from "../../../protocol/sql-types.js";
import { capacity, isExactNumber, magnitude, narrow, portableText, resultMagnitude } from "./constants.js";
import { ANY_VALUE, type Bare, type Call, type Dialect, OPERATORS, refuse, type Sql, type Term } from "./dialect.js";
import { MAX_LIST_LENGTH } from "./statement.js";

export type Scope = ReadonlyMap<string, Term>;

export const MIRRORED: Readonly<Partial<Record<Comparison, Comparison>>> = {
  "<": ">",
  "<=": ">=",
  ">": "<",
  ">=": "<=",
};
/** Parsers nest a chain of ANDs or ORs, and limit the depth. */
const MAX_CHAIN_LENGTH = 200;

export const isConstant = (expr: Expr): expr is Constant => expr.kind === "constant";

export function chain(kind: "and" | "or", parts: readonly Sql[]): Sql {
  if (parts.length > MAX_CHAIN_LENGTH) refuse(`it has more than ${MAX_CHAIN_LENGTH} conditions`);
  if (parts.length < 2) return parts[0] ?? sql.lit(kind === "and");
  return sql`(${sql.join(parts, kind === "and" ? sql` AND ` : sql` OR `)})`;
}

/** Writes expressions so that the database gives exactly the engine's value, NULL included, or refuses them. */
export class ExpressionWriter {
  readonly #dialect: Dialect;
  readonly #scope: Scope;

  constructor(dialect: Dialect, scope: Scope) {
    this.#dialect = dialect;
    this.#scope = scope;
  }

  term(expr: Expr): Term {
    if (expr.kind === "column") return this.#scope.get(expr.name) ?? refuse(`it has no column ${expr.name}`);
    const isLong = (part: Expr) =>
      isConstant(part) ? (part.value?.length ?? 0) > 255 : part.kind === "column" && this.term(part).long;
    const mayBeLong = this.#dialect.cutsLongKeys && (expr.type === "VARCHAR" || expr.type === "BLOB");
    return { sql: this.#write(expr), long: mayBeLong && partsOf(expr).some(isLong) };
  }

  /** The value, to compute with. */
  value(expr: Expr): Sql {
    const { opaque, sql } = this.term(expr);
    return opaque ? refuse(opaque) : sql;
  }

  /** The value, to sort or group by. */
  key(expr: Expr): Sql {
    if (this.term(expr).long) refuse(`${this.#dialect.name} sorts and groups long values by their start alone`);
    return this.value(expr);
  }

  output(expr: Expr): Sql {
    const { output, opaque, sql } = this.term(expr);
    return output ?? (opaque ? sql : this.#dialect.output(sql, expr.type));
  }

  bare(expr: Expr): Bare | undefined {
    return expr.kind === "column" ? this.term(expr).bare : undefined;
  }

  /** Whether an index finds the rows in which `column` equals `key`. */
  findsByIndex(column: Expr, key: Expr): boolean {
    const [left, right] = withoutCasts(column, key);
    const bare = this.bare(left);
    return !!bare?.indexed && !!this.#comparand(bare, right);
  }

  #write(expr: Exclude<Expr, { kind: "column" }>): Sql {
    switch (expr.kind) {
      case "constant":
        return this.#dialect.constant(expr.type, portableText(expr));
      case "compare":
        return this.#compare(expr.op, ...expr.args);
      case "in":
        return this.#in(expr.args[0], expr.args.slice(1));
      case "like":
        return this.#dialect.like(this.value(expr.args[0]), expr.pattern);
      case "is-null": {
        const operand = uncast(expr.args[0]);
        const { bare, sql: value } = this.term(operand);
        return sql`(${bare && operand.type === "VARCHAR" ? bare.sql : value} IS NULL)`;
      }
      case "not":
        return sql`(NOT ${this.value(expr.args[0])})`;
      case "and":
      case "or":
        return chain(
          expr.kind,
          expr.args.map((arg) => this.value(arg)),
        );
      case "case": {
        const word = (at: number) => sql.raw(at === expr.args.length - 1 ? "ELSE" : at % 2 ? "THEN" : "WHEN");
        const parts = expr.args.map((arg, at) => sql`${word(at)} ${this.value(arg)}`);
        return sql`(CASE ${sql.join(parts, sql` `)} END)`;
      }
      case "cast":
        return this.#cast(expr.args[0], expr.type);
      case "call":
        return this.#call(expr) ?? refuse(`${this.#dialect.name} is not known to compute ${expr.name} in the same way`);
      case "opaque":
        return refuse(`only the engine has ${expr.name}`);
      default:
        return assertNever(expr);
    }
  }

  #cast(from: Expr, type: SqlType): Sql {
    const value = this.value(from);
    if (from.type === type) return value;
    if (widens(from.type, type)) return this.#dialect.widen(value, from.type, type);
    const scale = (of: SqlType) => decimalShape(of)?.scale ?? 0;
    if (!isExactNumber(from.type) || !isExactNumber(type) || scale(type) < scale(from.type))
      refuse(`${this.#dialect.name} may cast ${from.type} to ${type} in another way`);
    const fits = magnitude(from) < capacity(type) && !type.startsWith("U");
    return fits ? this.#dialect.widen(value, from.type, type) : this.#dialect.checked(value, type);
  }

  #compare(op: Comparison, one: Expr, other: Expr): Sql {
    const rank = (side: Expr) => (this.bare(uncast(side)) ? 2 : isConstant(side) ? 0 : 1);
    if (rank(one) < rank(other)) return this.#compare(MIRRORED[op] ?? op, other, one);
    const [left, right] = withoutCasts(one, other);
    const operator = OPERATORS[op];
    if (!operator) {
      const same = this.#dialect.notDistinct(this.value(left), this.value(right));
      return op === "is distinct from" ? sql`(NOT ${same})` : same;
    }
    const isOrder = op in MIRRORED;
    const side = (expr: Expr) => (isOrder ? this.#dialect.ordered(this.value(expr), expr.type) : this.value(expr));
    const exact = () => sql`(${side(left)} ${operator} ${side(right)})`;
    const bare = this.bare(left);
    const partner = bare && this.#comparand(bare, right);
    if (!bare || !partner) return exact();

    const second = this.bare(right);
    const used = second?.sql === partner ? [bare, second] : [bare];
    const fidelities = used.map((each) => (isOrder ? each.order : each.equality));
    const indexed = sql`(${bare.sql} ${operator} ${partner})`;
    if (fidelities.every((fidelity) => fidelity === "exact")) return indexed;
    return op === "<>" || fidelities.includes(undefined) ? exact() : chain("and", [indexed, exact()]);
  }

  #in(given: Expr, list: readonly Expr[]): Sql {
    const constants = list.every(isConstant) ? list : undefined;
    const operand = constants ? uncastFor(given, constants) : given;
    const members = constants?.map((constant) => narrow(constant, operand.type)).filter((each) => !!each) ?? list;
    const value = this.value(operand);
    if (members.length === 0) return sql`(${value} <> ${value})`;
    const literals = constants && members.length > MAX_LIST_LENGTH ? literalsOf(members as Constant[]) : undefined;
    const inList = (side: Sql, write: (member: Expr) => Sql | undefined) =>
      (literals && this.#dialect.inList?.(side, operand.type, literals)) ??
      sql`(${side} IN (${sql.join(members.map(write))}))`;
    const exact = () => inList(value, (member) => this.value(member));
    const bare = constants && this.bare(operand);
    if (!bare) return exact();
    const indexed = inList(bare.sql, (member) => this.#comparand(bare, member));
    return bare.equality === "exact" ? indexed : chain("and", [indexed, exact()]);
  }

  /** `expr` as the other side of a comparison with a bare column. */
  #comparand(bare: Bare, expr: Expr): Sql | undefined {
    if (isConstant(expr)) return (expr.value !== null && bare.constant?.(expr.value)) || this.value(expr);
    const other = this.bare(expr);
    if (other?.family === bare.family) return other.sql;
    return bare.family === ANY_VALUE ? this.value(expr) : undefined;
  }

  #call(call: Call): Sql | undefined {
    const { name, type, args } = call;
    const values = args.map((arg) => this.value(arg));
    if (name === "coalesce") return values.length > 1 ? sql`coalesce(${sql.join(values)})` : values[0];
    const [left, right] = values;
    const numeric = [call, ...args].every((each) => isExactNumber(each.type));
    if (!numeric || !left || values.length > 2) return this.#dialect.call(call, values);

    const bound = resultMagnitude(name, args);
    if (bound !== undefined) {
      const mayOverflow = bound > capacity(type) || (name === "-" && type.startsWith("U"));
      const result = this.#dialect.arithmetic(name, right ? left : sql`0`, right ?? left, type);
      return mayOverflow ? this.#dialect.checked(result, type) : result;
    }
    if (!right || !integerRange(type) || !["/", "//", "%"].includes(name)) return this.#dialect.call(call, values);
    const [, divisor] = args;
    if (!divisor || !isConstant(divisor) || divisor.value === "-1")
      refuse("databases differ on dividing the least integer by -1");
    const safe = sql`nullif(${right}, 0)`;
    return name === "%" ? sql`(${left} % ${safe})` : this.#dialect.quotient(left, safe, type);
  }
}

/** The constants' texts, or undefined if one is NULL. */
function literalsOf(constants: readonly Constant[]): string[] | undefined {
  const values = constants.map(({ value }) => value);
  return values.every((value) => value !== null) ? values : undefined;
}

/** The two sides of a comparison in the narrowest types that give the same answer. */
function withoutCasts(left: Expr, right: Expr): [Expr, Expr] {
  if (isConstant(right)) {
    const inner = uncastFor(left, [right]);
    const constant = narrow(right, inner.type);
    if (constant) return [inner, constant];
  }
  // Every database compares integers and decimals of any size exactly.
  return isExactNumber(left.type) ? [uncast(left), uncast(right)] : [left, right];
}

/** Like `uncast`. A large integer rounds on its way to DOUBLE, but never as far as a constant below 2^53. */
function uncastFor(expr: Expr, constants: readonly Constant[]): Expr {
  const rounds = expr.kind === "cast" && expr.type === "DOUBLE" && integerRange(expr.args[0].type);
  const small = () => constants.every(({ value }) => Math.abs(Number(value)) < 2 ** 53);
  return uncast(rounds && small() ? expr.args[0] : expr);
}

export function writeAggregate(dialect: Dialect, writer: ExpressionWriter, aggregate: Aggregate): Sql {
  const { name, distinct, filter } = aggregate;
  // Every supported aggregate skips NULLs, and not every database has FILTER.
  const filtered = (value: Sql) => (filter ? sql`CASE WHEN ${writer.value(filter)} THEN ${value} END` : value);
  if (name === "count_star") return sql`count(${filter ? filtered(sql`1`) : sql`*`})`;
  const [argument, another] = aggregate.args;
  if (!argument || another) refuse(`only the engine has this ${name}`);
  const { type } = argument;
  const values = () => {
    if (!distinct) return filtered(writer.value(argument));
    if (isFloat(type)) refuse(`${dialect.name} may tell 0 from -0`);
    return sql`DISTINCT ${filtered(writer.key(argument))}`;
  };

  switch (name) {
    case "count":
      return sql`count(${distinct ? values() : filtered(writer.term(argument).sql)})`;
    case "sum":
      return isExactNumber(type) ? dialect.sum(values()) : refuse(`a sum of ${type} depends on the order of the rows`);
    case "min":
    case "bool_and":
      return dialect.minMax("min", filtered(dialect.ordered(writer.value(argument), type)), type);
    case "max":
    case "bool_or":
      return dialect.minMax("max", filtered(dialect.ordered(writer.value(argument), type)), type);
    default:
      return refuse(`${dialect.name} is not known to compute ${name} in the same way`);
  }
}
