import type { Constant } from "../../plan/expr.js";
import { decimalShape, integerRange, isFloat, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import { constant } from "./expressions.js";

/** Whether two values of the type are equal exactly when they are spelled the same, so that they can be keys. */
export function isKeyType(type: SqlType): boolean {
  return !isFloat(type) && sample(type, 1) !== undefined;
}

/** A value of the type that grows with `rank`, to ask about a query or a source before the real values are known. */
export function sample(type: SqlType, rank: number): Constant | undefined {
  const value = spell(type, String(10 + (rank % 50)));
  return value === undefined ? undefined : constant(type, value);
}

function spell(type: SqlType, digits: string): string | undefined {
  if (integerRange(type) || isFloat(type)) return digits;
  const decimal = decimalShape(type);
  if (decimal) return decimal.width - decimal.scale >= 2 ? digits : "0";
  const spellings: Readonly<Record<SqlType, string>> = {
    BOOLEAN: "true",
    VARCHAR: digits,
    BLOB: digits,
    UUID: `00000000-0000-0000-0000-0000000000${digits}`,
    DATE: `20${digits}-01-01`,
    TIME: `00:${digits}:00`,
    TIMESTAMP: `20${digits}-01-01 00:00:00`,
    [TIMESTAMPTZ]: `20${digits}-01-01 00:00:00+00`,
  };
  return spellings[type];
}
