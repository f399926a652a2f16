import { SqliteQueryCompiler, sql } from "kysely";
import { integerRange, type SqlType } from "../../protocol/sql-types.js";
import { compiler, type Dialect, numeral, refuse, type Sql } from "../database/sql/dialect.js";
import { wholeText } from "./types.js";

const MAX_PATTERN_LENGTH = 10_000;

export const compile = compiler(new SqliteQueryCompiler());

function requireInteger(type: SqlType): void {
  if (!integerRange(type)) refuse(`SQLite has no ${type}`);
}

/** As an integer times a power of two, since SQLite may read a decimal fraction as the double next to it. */
function double(value: number): Sql {
  if (Number.isNaN(value) || Object.is(value, -0)) refuse("SQLite has no constant for NaN or -0");
  if (!Number.isFinite(value)) return numeral(value > 0 ? "9e999" : "-9e999");
  let [whole, exponent] = [value, 0];
  for (; !Number.isInteger(whole); exponent--) whole *= 2;
  for (; !Number.isSafeInteger(whole); exponent++) whole /= 2;
  let text = `CAST(${whole} AS REAL)`;
  for (let left = Math.abs(exponent); left > 0; left -= 62)
    text += ` ${exponent < 0 ? "/" : "*"} ${2n ** BigInt(Math.min(left, 62))}`;
  // The sum sheds the cast's affinity.
  return sql.raw(`(${text} + 0)`);
}

function text(value: string): Sql {
  return value.includes("\0") ? refuse("SQLite's statements cannot hold a zero byte") : sql.lit(value);
}

function constant(type: SqlType, value: string | null): Sql {
  if (value === null) return sql`NULL`;
  if (type === "BOOLEAN") return sql.lit(Number(value === "true"));
  if (type === "VARCHAR") return text(value);
  if (type === "BLOB") return sql`X${sql.lit(value)}`;
  if (type === "DOUBLE") return double(Number(value.replace("inf", "Infinity")));
  requireInteger(type);
  return BigInt.asIntN(64, BigInt(value)) === BigInt(value) ? numeral(value) : refuse(`SQLite has no integer ${value}`);
}

/** SQLite's LIKE ignores case, and both it and GLOB stop at a zero byte. So these compare bytes. */
function like(value: Sql, pattern: string): Sql {
  const [, anyStart, middle, anyEnd] = /^(%*)((?:[^\\%_]|\\.)*)(%*)$/s.exec(pattern) ?? [];
  if (middle === undefined) refuse("SQLite stops matching a pattern at a zero byte");
  const part = text(middle.replace(/\\(.)/gs, "$1"));
  if (anyEnd || (anyStart && !middle)) return sql`(instr(${value}, ${part}) ${sql.raw(anyStart ? "> 0" : "= 1")})`;
  if (!anyStart) return sql`(${value} = ${part})`;
  // An empty BLOB has no substring, not even an empty one.
  const [bytes, end] = [sql`CAST(' ' || ${value} AS BLOB)`, sql`CAST(${part} AS BLOB)`];
  return sql`(instr(${value}, ${part}) > 0 AND substr(${bytes}, -length(${end})) = ${end})`;
}

/** `file` is filled in by the first connection. */
export function sqliteDialect(file: { readonly isUtf8: boolean }): Dialect {
  return {
    name: "SQLite",
    hashesJoins: false,
    // SQLite's parser stack has 100 entries, of which a level takes up to seven.
    maxDepth: 12,
    compile,
    constant,
    output: (value, type) => (type === "VARCHAR" ? wholeText(value) : value),
    ordered: (value, type) => (type !== "VARCHAR" || file.isUtf8 ? value : refuse("the file's encoding is not UTF-8")),
    sortKey: (value, { descending, nullsFirst }) =>
      sql`${value} ${sql.raw(`${descending ? "DESC" : "ASC"} NULLS ${nullsFirst ? "FIRST" : "LAST"}`)}`,
    notDistinct: (left, right) => sql`(${left} IS ${right})`,
    like,
    inexactLike(value, pattern) {
      if (pattern.length > MAX_PATTERN_LENGTH) refuse("the pattern is too long for SQLite");
      const glob = pattern.replace(
        /\\(.)|[%_*?[]/gs,
        (mark, quoted) => quoted ?? { "%": "*", _: "?" }[mark] ?? `[${mark}]`,
      );
      return sql`(${value} GLOB ${text(glob)} OR instr(${value}, char(0)))`;
    },
    widen(value, _from, to) {
      if (to === "DOUBLE") return sql`(${value} * 1.0)`;
      requireInteger(to);
      return value;
    },
    checked: (_value, type) => refuse(`SQLite would not see ${type} overflow`),
    arithmetic(op, left, right, type) {
      requireInteger(type);
      if (type.endsWith("HUGEINT") || type === "UBIGINT") refuse(`SQLite does not compute in ${type}`);
      return sql`(${left} ${sql.raw(op)} ${right})`;
    },
    quotient: (left, right) => sql`(${left} / ${right})`,
    sum: () => refuse("SQLite's sum overflows at 64 bits"),
    minMax: (name, argument) => sql`${sql.raw(name)}(${argument})`,
    call: () => undefined,
  };
}
