import { integerRange, type SqlType } from "../sql-types.js";
import type { WireType } from "../types.js";
import {
  readDate,
  readDecimal,
  readScaled,
  readTime,
  readTimestamp,
  writeDate,
  writeScaled,
  writeTime,
  writeTimestamp,
} from "./exact.js";

/** The options that every type of field takes. */
export interface FieldOptions {
  /** The column's name. By default it is the field's. */
  readonly column?: string;
  readonly description?: string;
  /** NULL is `null`. */
  readonly nullable?: boolean;
  /** The field is left out of a record when there is no such column, and for a NULL unless it is also nullable. */
  readonly optional?: boolean;
}

/** One declared field, whose value is a `T`. Its other members are for this package, and may change. */
export interface Field<T = unknown, O = FieldOptions> {
  readonly options: O & FieldOptions & { readonly eventTime?: boolean };
  readonly sqlType: SqlType;
  /** The types of column that it can be decoded from. */
  readonly accepts: readonly WireType[];
  /** The field's value for a value of a row or a record, or undefined if that does not fit. */
  read(value: unknown): T | undefined;
}

type None = Record<never, never>;
const INTEGERS: readonly WireType[] = ["INTEGER", "BIGINT", "ANYINT"];

function declare<T, Allowed = FieldOptions>(sqlType: SqlType, accepts: readonly WireType[], read: Field<T>["read"]) {
  return <const O extends Allowed = Allowed & None>(options?: O): Field<T, O> => ({
    options: (options ?? {}) as Field<T, O>["options"],
    sqlType,
    accepts,
    read,
  });
}

/** A whole `number` beyond 2^53 has probably lost digits already. */
function digitsOf(value: unknown): string {
  const exact = typeof value === "number" ? Math.abs(value) <= Number.MAX_SAFE_INTEGER : typeof value !== "object";
  return exact ? String(value) : "";
}

function integer<T>(sqlType: SqlType, convert: (value: bigint) => T) {
  const [min, max] = integerRange(sqlType) ?? [0n, 0n];
  return declare(sqlType, [...INTEGERS, "DECIMAL"], (value) => {
    const whole = typeof value === "bigint" ? value : readScaled(digitsOf(value), 0);
    return whole !== undefined && whole >= min && whole <= max ? convert(whole) : undefined;
  });
}

function float(sqlType: SqlType, round: (value: number) => number) {
  return declare(sqlType, ["DOUBLE", "DECIMAL", ...INTEGERS], (value) => {
    const isDecimal = typeof value === "string" && /^-?\d+(\.\d+)?$/.test(value);
    if (typeof value !== "number" && typeof value !== "bigint" && !isDecimal) return undefined;
    const rounded = round(Number(value));
    if (!Number.isFinite(rounded)) return Number.isFinite(Number(value)) ? undefined : rounded;
    return typeof value === "bigint" && BigInt(rounded) !== value ? undefined : Number(value);
  });
}

/** Converts a `Date` or ISO 8601 text to the one spelling that `write` gives. */
export function temporal(read: (text: string) => bigint | undefined, write: (micros: bigint) => string) {
  return (value: unknown) => {
    const text = value instanceof Date ? value.toJSON() : value;
    const micros = typeof text === "string" ? read(text) : undefined;
    return micros === undefined ? undefined : write(micros);
  };
}

/** Declares a field of a record. */
export const field = {
  boolean: declare("BOOLEAN", ["BOOLEAN"], (value) => (typeof value === "boolean" ? value : undefined)),
  int8: integer("TINYINT", Number),
  int16: integer("SMALLINT", Number),
  int32: integer("INTEGER", Number),
  /** A `bigint`, however small. */
  int64: integer("BIGINT", BigInt),
  uint8: integer("UTINYINT", Number),
  uint16: integer("USMALLINT", Number),
  uint32: integer("UINTEGER", Number),
  /** A `bigint`, however small. */
  uint64: integer("UBIGINT", BigInt),
  float32: float("FLOAT", Math.fround),
  float64: float("DOUBLE", (value) => value),
  text: declare("VARCHAR", ["CASESENSITIVE"], (value) =>
    typeof value === "string" && !/\p{Surrogate}/u.test(value) ? value : undefined,
  ),
  bytes: declare<Uint8Array>("BLOB", ["BLOB"], (value) => (value instanceof Uint8Array ? value : undefined)),

  /** A string of at most `precision` digits, exactly `scale` of them after the point. */
  decimal<const O extends FieldOptions = None>(precision: number, scale: number, options?: O): Field<string, O> {
    if (
      ![precision, scale].every(Number.isInteger) ||
      precision < 1 ||
      precision > 38 ||
      scale < 0 ||
      scale > precision
    ) {
      throw new TypeError("field.decimal takes a precision from 1 to 38, and a scale from 0 to the precision");
    }
    return declare(`DECIMAL(${precision},${scale})`, ["DECIMAL", ...INTEGERS], (value) => {
      const scaled = readDecimal(digitsOf(value), precision, scale);
      return scaled === undefined ? undefined : writeScaled(scaled, scale);
    })(options);
  },

  /** A string such as `2027-01-02`. */
  date: declare("DATE", ["DATE"], temporal(readDate, writeDate)),
  /** A string such as `03:04:05.000006`. */
  time: declare("TIME", ["TIME"], temporal(readTime, writeTime)),
  /**
   * A string such as `2027-01-02T03:04:05.000006Z`, since a `Date` has no microseconds. `eventTime` marks the one field
   * that says when a record happened.
   */
  timestamp: declare<string, FieldOptions & { readonly eventTime?: boolean }>(
    "TIMESTAMP",
    ["TIMESTAMP", "DATE"],
    temporal(readTimestamp, writeTimestamp),
  ),
};
