import { PostgresQueryCompiler, sql } from "kysely";
import { decimalShape, integerRange, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import { isExactNumber } from "../database/sql/constants.js";
import {
  type Call,
  compiler,
  type Dialect,
  datePart,
  numeral,
  refuse,
  type Sql,
  substringRange,
} from "../database/sql/dialect.js";

/** PostgreSQL's types that are the same as one of the engine's. */
export const SAME_TYPES: ReadonlyMap<string, SqlType> = new Map([
  ["bool", "BOOLEAN"],
  ["int2", "SMALLINT"],
  ["int4", "INTEGER"],
  ["int8", "BIGINT"],
  ["float4", "FLOAT"],
  ["float8", "DOUBLE"],
  ["uuid", "UUID"],
  ["bytea", "BLOB"],
  ["date", "DATE"],
  ["time", "TIME"],
  ["timestamp", "TIMESTAMP"],
  ["timestamptz", TIMESTAMPTZ],
]);

const TYPE_NAMES: ReadonlyMap<SqlType, string> = new Map([
  ...[...SAME_TYPES].map(([name, type]) => [type, name] as const),
  ["TINYINT", "int2"],
  ["UTINYINT", "int2"],
  ["USMALLINT", "int4"],
  ["UINTEGER", "int8"],
  ["VARCHAR", "text"],
]);

function typeName(type: SqlType): Sql {
  return sql.raw(TYPE_NAMES.get(type) ?? (isExactNumber(type) ? "numeric" : refuse(`PostgreSQL has no ${type}`)));
}

export function output(value: Sql, type: SqlType): Sql {
  if (type === "BLOB") return sql`encode(${value}, 'hex')`;
  if (type !== "DATE" && !type.startsWith("TIMESTAMP")) return value;
  // The engine writes "(BC)" after the day, and would take a final "BC" for a time zone.
  const early = sql`regexp_replace(${value}::text, '^([^ ]+)(.*) BC$', '\\1 (BC)\\2')`;
  return sql`CASE WHEN ${value} < '0001-01-01' THEN ${early} ELSE ${value}::text END`;
}

/** `server` is filled in by the first connection. */
export function postgresDialect(server: { readonly isUtf8: boolean }): Dialect {
  const needsUtf8 = () => server.isUtf8 || refuse("the database's encoding is not UTF-8");
  const text = (value: string) => {
    if (value.includes("\0")) refuse("PostgreSQL's text cannot hold a zero byte");
    if (/\P{ASCII}/u.test(value)) needsUtf8();
    return sql.lit(value);
  };

  function call(call: Call, [first]: readonly Sql[]): Sql | undefined {
    if (!first) return undefined;
    const part = datePart(call);
    if (part) return sql`(CASE WHEN isfinite(${first}) THEN ${extract(part, first)} END)`;
    if (call.args[0]?.type !== "VARCHAR") return undefined;
    const range = substringRange(call);
    if (range) return needsUtf8() && sql`substr(${first}, ${range})`;
    return call.name === "length" ? needsUtf8() && sql`length(${first})::int8` : undefined;
  }

  return {
    name: "PostgreSQL",
    hashesJoins: true,
    maxDepth: 200,
    compile: compiler(new PostgresQueryCompiler()),
    constant(type, value) {
      if (value === null) return sql`NULL::${typeName(type)}`;
      // With no type of its own, it takes that of a char(n) or citext column beside it, and so can use its index.
      if (type === "VARCHAR") return text(value);
      if (type === "INTEGER" && value !== "-2147483648") return numeral(value);
      return sql`${sql.lit(type === "BLOB" ? `\\x${value}` : value)}::${typeName(type)}`;
    },
    output,
    ordered: (value, type) => (type === "VARCHAR" ? needsUtf8() && sql`(${value} COLLATE "C")` : value),
    sortKey: (value, { descending, nullsFirst }, notNull) =>
      sql`${value}${sql.raw((descending ? " DESC" : "") + (notNull ? "" : nullsFirst ? " NULLS FIRST" : " NULLS LAST"))}`,
    notDistinct: (left, right) => sql`(${left} IS NOT DISTINCT FROM ${right})`,
    inList(value, type, members) {
      if (type === "VARCHAR") {
        const quoted = members.map((member) => `"${member.replace(/["\\]/g, "\\$&")}"`);
        return sql`(${value} = ANY (${text(`{${quoted}}`)}))`;
      }
      if (!isExactNumber(type) && type !== "UUID") return undefined;
      return sql`(${value} = ANY (${sql.lit(`{${members}}`)}::${typeName(type)}[]))`;
    },
    like(value, pattern) {
      if (pattern.includes("_")) needsUtf8();
      return sql`(${value} LIKE ${text(pattern)})`;
    },
    widen: (value, _from, to) => sql`${value}::${typeName(to)}`,
    checked(value, type) {
      if (["SMALLINT", "INTEGER", "BIGINT"].includes(type)) return sql`${value}::${typeName(type)}`;
      const shape = decimalShape(type) ?? refuse(`PostgreSQL would not see ${type} overflow`);
      return sql`${value}::numeric(${sql.lit(shape.width)}, ${sql.lit(shape.scale)})`;
    },
    arithmetic: (op, left, right, type) => sql`(${left}::${typeName(type)} ${sql.raw(op)} ${right})`,
    quotient: (left, right, type) =>
      TYPE_NAMES.has(type) && integerRange(type) ? sql`(${left} / ${right})` : sql`div(${left}, ${right})`,
    sum: (argument) => sql`sum(${argument})`,
    minMax(name, argument, type) {
      if (type === "UUID" || type === "BLOB") refuse(`PostgreSQL has no ${name} of ${type}`);
      return sql`${sql.raw(type !== "BOOLEAN" ? name : name === "min" ? "bool_and" : "bool_or")}(${argument})`;
    },
    call,
  };
}

function extract(part: string, value: Sql): Sql {
  const number = sql`date_part(${sql.lit(part)}, ${value})::int8`;
  // PostgreSQL has no year 0, so its years before that are one less than the engine's.
  return part === "year" ? sql`${number} + (${value} < '0001-01-01')::int4` : number;
}
