import { MysqlQueryCompiler, sql } from "kysely";
import { decimalShape, integerRange, isFloat, type SqlType, widens } from "../../protocol/sql-types.js";
import { isExactNumber } from "../database/sql/constants.js";
import {
  compiler,
  type Dialect,
  datePart,
  numeral,
  refuse,
  type Sql,
  sortKeyWithNullLeast,
  substringRange,
} from "../database/sql/dialect.js";

/** How much of a value the server is told to sort and group by. */
export const SORTED_BYTES = 2048;

const MAX_FRACTION_LENGTH = 30;

function requireScale(type: SqlType): SqlType {
  if ((decimalShape(type)?.scale ?? 0) > MAX_FRACTION_LENGTH) refuse(`MySQL has no ${type}`);
  return type;
}

function requireNative(type: SqlType): void {
  if (integerRange(requireScale(type)) && !widens(type, "BIGINT")) refuse(`MySQL does not compute in ${type}`);
}

/** Text is handled as its UTF-8 bytes, but for functions that count characters. */
const characters = (bytes: Sql) => sql`CONVERT(${bytes} USING utf8mb4)`;

/**
 * A TIME is computed with as the number `hhmmss.ffffff`. MySQL mismatches TIME values of different precisions in an IN
 * list, and 9.6 splits their NULLs into several groups.
 */
export const timeAsNumber = (time: Sql) => sql`CAST(${time} AS DECIMAL(12,6))`;

/** MariaDB casts a number whose seconds are 59.999999 to a NULL time. */
const timeAsText = (number: Sql) => sql`insert(insert(lpad(${timeAsNumber(number)}, 13, '0'), 5, 0, ':'), 3, 0, ':')`;

function constant(type: SqlType, value: string | null): Sql {
  if (value === null) return sql`NULL`;
  if (isExactNumber(requireScale(type))) return numeral(value);
  if (isFloat(type)) {
    const number = type === "FLOAT" ? Math.fround(Number(value)) : Number(value);
    if (!Number.isFinite(number) || Object.is(number, -0)) refuse(`MySQL has no ${value}`);
    return numeral(number.toExponential());
  }
  if (type === "BOOLEAN") return sql.lit(value === "true");
  if (type === "VARCHAR" || type === "UUID") return sql`_binary${sql.lit(value)}`;
  if (type === "BLOB") return sql`_binary X${sql.lit(value)}`;
  if (type === "TIME") return numeral(value.replaceAll(":", ""));
  const [keyword = ""] = type.split(" ");
  if (!["DATE", "TIMESTAMP"].includes(keyword) || !/^\d/.test(value)) refuse(`MySQL has no ${type} ${value}`);
  return sql`${sql.raw(keyword)} ${sql.lit(value.replace(/\+00$/, ""))}`;
}

export const mysqlDialect: Dialect = {
  name: "MySQL",
  hashesJoins: false,
  cutsLongKeys: true,
  missesNullMembers: true,
  maxDepth: 50,
  compile: compiler(new MysqlQueryCompiler()),
  constant,
  output: (value, type) => (type === "TIME" ? timeAsText(value) : value),
  ordered: (value) => value,
  sortKey: sortKeyWithNullLeast,
  notDistinct: (left, right) => sql`(${left} <=> ${right})`,
  like(value, pattern) {
    const escaped = sql.lit(
      pattern.replace(/\\(.)|!/gs, (_, quoted = "!") => (quoted === "\\" ? quoted : `!${quoted}`)),
    );
    return sql`(${characters(value)} COLLATE utf8mb4_bin LIKE ${escaped} ESCAPE '!')`;
  },
  widen(value, from, to) {
    if (to === "DOUBLE") return sql`(${value} * 1e0)`;
    if (!isExactNumber(to)) return from === "DATE" ? sql`CAST(${value} AS DATETIME)` : value;
    if (decimalShape(to)) return sql`CAST(${value} AS ${sql.raw(requireScale(to))})`;
    if (!widens(to, "BIGINT")) return sql`CAST(${value} AS DECIMAL(39))`;
    return widens(from, "BIGINT") && !from.startsWith("U") ? value : sql`CAST(${value} AS SIGNED)`;
  },
  checked: (_value, type) => refuse(`MySQL would not see ${type} overflow`),
  arithmetic(op, left, right, type) {
    requireNative(type);
    return sql`(${left} ${sql.raw(op)} ${right})`;
  },
  quotient(left, right, type) {
    requireNative(type);
    return sql`(${left} DIV ${right})`;
  },
  sum: (argument) => sql`sum(${argument})`,
  minMax: (name, argument) => sql`${sql.raw(name)}(${argument})`,
  call(call, [first]) {
    if (!first) return undefined;
    const part = datePart(call);
    if (part) return sql`${sql.raw(part)}(${first})`;
    if (call.args[0]?.type !== "VARCHAR") return undefined;
    const range = substringRange(call);
    if (range) return sql`CAST(substring(${characters(first)}, ${range}) AS BINARY)`;
    return call.name === "length" ? sql`char_length(${characters(first)})` : undefined;
  },
};
