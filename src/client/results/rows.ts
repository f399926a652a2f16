import { messageOf } from "../../protocol/errors.js";
import type { DecodeOptions } from "../../protocol/records/decode.js";
import { type RecordType, rowDecoder } from "../../protocol/records/record.js";
import { objectKeys, type SignatureElement, type WireType } from "../../protocol/types.js";
import { ErrorCode, TriggerwareClientException } from "../errors.js";

/**
 * One value of a row. An integer beyond ±(2^53-1) is a `bigint`. A decimal is a string with every digit, dates and
 * times are ISO 8601 strings, and a BLOB is a base64 string. JSON, lists and structs are the value itself.
 */
export type Value = null | boolean | number | bigint | string | Value[] | { [key: string]: Value };

/** One row: a value for each column of the signature. */
export type Row = Value[];

/** One row by column name. */
export type RowObject = Record<string, Value>;

/** How a reply describes the columns of a result. */
export interface Heading {
  readonly signature: readonly SignatureElement[];
  readonly columns: readonly string[];
  /** The types as SQL names them. Only a reply with rows has them. */
  readonly sqlTypes?: readonly string[] | undefined;
}

/** The types that have values which JSON cannot hold, and so travel as strings. */
const FROM_STRING: Partial<Record<WireType, (text: string) => Value>> = {
  INTEGER: BigInt,
  BIGINT: BigInt,
  ANYINT: BigInt,
  DOUBLE: Number,
};

/** Decodes the wire's values, in place. */
export function decodeRows(rows: Row[], signature: readonly SignatureElement[]): Row[] {
  for (const [index, { type }] of signature.entries()) {
    const convert = FROM_STRING[type];
    if (!convert) continue;
    for (const row of rows) {
      const value = row[index];
      if (typeof value === "string") row[index] = convert(value);
      // A large whole DOUBLE that is written without an exponent parses as a bigint.
      else if (type === "DOUBLE" && typeof value === "bigint") row[index] = Number(value);
    }
  }
  return rows;
}

export function objectMaker(columns: readonly string[]): (row: readonly unknown[]) => Record<string, unknown> {
  const keys = objectKeys(columns);
  // Copying an object that owns every key keeps a column named `__proto__` an ordinary property.
  const blank: Record<string, unknown> = Object.fromEntries(keys.map((key) => [key, null]));
  return (row) => {
    const object = { ...blank };
    let index = 0;
    for (const key of keys) object[key] = row[index++];
    return object;
  };
}

export function withRecordErrors<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    throw new TriggerwareClientException(messageOf(cause), { code: ErrorCode.record, cause });
  }
}

/** Throws at once for a column that is missing or mistyped, and later for a value that does not fit. */
export function recordMaker<R>(
  record: RecordType<R>,
  heading: Heading,
  options: DecodeOptions | undefined,
): (row: readonly unknown[]) => R {
  const decode = withRecordErrors(() => rowDecoder(record, heading, options));
  return (row) => withRecordErrors(() => decode(row));
}
