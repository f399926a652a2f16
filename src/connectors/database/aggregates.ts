import { sql } from "kysely";
import type { Aggregate } from "../../plan/plan.js";
import { isFloat } from "../../protocol/sql-types.js";
import { isExactNumber } from "./constants.js";
import { type Dialect, refuse, type Sql } from "./dialect.js";
import type { ExpressionWriter } from "./expressions.js";

export function writeAggregate(dialect: Dialect, writer: ExpressionWriter, aggregate: Aggregate): Sql {
  const { name, distinct, filter } = aggregate;
  // Every one of these skips NULLs, and not every database has FILTER.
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
      return dialect.extreme("min", filtered(dialect.ordered(writer.value(argument), type)), type);
    case "max":
    case "bool_or":
      return dialect.extreme("max", filtered(dialect.ordered(writer.value(argument), type)), type);
    default:
      return refuse(`${dialect.name} is not known to compute ${name} in the same way`);
  }
}
