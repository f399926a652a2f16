import { type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import { nearest } from "../../util/nearest.js";

/** Each type under the names that SQL gives it. `float` is a DOUBLE, as in PostgreSQL, so that no digit is lost. */
const NAMES = {
  BOOLEAN: ["boolean", "bool"],
  TINYINT: ["tinyint"],
  SMALLINT: ["smallint", "int2"],
  INTEGER: ["integer", "int", "int4"],
  BIGINT: ["bigint", "int8"],
  HUGEINT: ["hugeint"],
  UTINYINT: ["utinyint"],
  USMALLINT: ["usmallint"],
  UINTEGER: ["uinteger"],
  UBIGINT: ["ubigint"],
  UHUGEINT: ["uhugeint"],
  FLOAT: ["real", "float4"],
  DOUBLE: ["double", "double precision", "float", "float8"],
  "DECIMAL(38,9)": ["decimal", "numeric"],
  VARCHAR: ["text", "varchar", "string", "char", "character varying"],
  BLOB: ["blob", "bytea"],
  UUID: ["uuid"],
  JSON: ["json", "jsonb"],
  DATE: ["date"],
  TIME: ["time"],
  TIMESTAMP: ["timestamp", "datetime", "timestamp without time zone"],
  [TIMESTAMPTZ]: ["timestamptz", "timestamp with time zone"],
  INTERVAL: ["interval"],
} as const;

const TYPES = new Map<string, SqlType>(
  Object.entries(NAMES).flatMap(([type, names]) => names.map((name) => [name, type] as const)),
);

type NameOf<T extends keyof typeof NAMES> = (typeof NAMES)[T][number];

/** The value that a filter on a column of the type named `T` is given. */
export type FilterValue<T extends string> = string extends T
  ? string | number | bigint | boolean | Uint8Array
  : Lowercase<T> extends NameOf<"BOOLEAN">
    ? boolean
    : Lowercase<T> extends NameOf<"BIGINT" | "UBIGINT" | "HUGEINT" | "UHUGEINT">
      ? bigint
      : Lowercase<T> extends NameOf<`${"" | "U"}${"TINYINT" | "SMALLINT" | "INTEGER"}` | "FLOAT" | "DOUBLE">
        ? number
        : Lowercase<T> extends NameOf<"BLOB">
          ? Uint8Array
          : string;

/** The type that a SQL type name such as `text`, `numeric(12, 2)` or `int[]` stands for. Throws for any other text. */
export function parseTypeName(name: string): SqlType {
  const text = String(name).trim().toLowerCase().replace(/\s+/g, " ");
  if (text.endsWith("[]")) {
    const element = parseTypeName(text.slice(0, -2));
    if (element === "BLOB") throw new TypeError(`"${name}" is not a column type: a list cannot hold blobs`);
    return `${element}[]`;
  }
  const [, width, scale = "0"] = /^(?:decimal|numeric) ?\( ?(\d+) ?(?:, ?(\d+) ?)?\)$/.exec(text) ?? [];
  if (width !== undefined) {
    const [digits, places] = [Number(width), Number(scale)];
    if (digits >= 1 && digits <= 38 && places <= digits) return `DECIMAL(${digits},${places})`;
    throw new TypeError(`"${name}" is not a column type: a decimal has 1 to 38 digits, counting those after the point`);
  }
  const type = TYPES.get(text.replace(/^(varchar|char|character varying) ?\( ?\d+ ?\)$/, "$1"));
  if (type) return type;
  const meant = text === "number" ? "double" : nearest(text, TYPES.keys());
  const usual = "text, integer, bigint, double, decimal(12,2), boolean, date, timestamp or json";
  throw new TypeError(`"${name}" is not a column type (${meant ? `did you mean "${meant}"?` : `try ${usual}`})`);
}
