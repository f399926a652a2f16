import type { RecordBatch, Schema, Table } from "apache-arrow";
import type { SignatureElement } from "../types.js";
import { type DecodeOptions, decoderOf, type Member } from "./decode.js";
import type { Field } from "./field.js";

type Fields = Readonly<Record<string, Field>>;
type ValueOf<F> = F extends Field<infer T, infer O> ? (O extends { nullable: true } ? T | null : T) : never;
type OptionalKeys<F extends Fields> = {
  [K in keyof F]: F[K]["options"] extends { optional: true } ? K : never;
}[keyof F];
type Flat<T> = { [K in keyof T]: T[K] } & {};
type Shape<F extends Fields> = Flat<
  { -readonly [K in Exclude<keyof F, OptionalKeys<F>>]: ValueOf<F[K]> } & {
    -readonly [K in OptionalKeys<F>]?: ValueOf<F[K]>;
  }
>;

/** One column of a record's table. */
export interface RecordColumn<T = unknown> {
  readonly name: string;
  /** A SQL type name. */
  readonly type: string;
  readonly nullable: boolean;
  readonly description: string | undefined;
  /** Never set: it carries the field's type to `defineTable`. */
  readonly value?: T;
}

/** A declared record, whose TypeScript type is `R`. */
export interface RecordType<R> {
  readonly fields: Readonly<Record<string, Field>>;
  /** Its table schema, by field and in order. `defineTable` takes this as its `columns`. */
  readonly columns: { readonly [K in keyof R]-?: RecordColumn<NonNullable<R[K]>> };
  /** The field that says when a record happened, if one does. */
  readonly eventTime: string | undefined;
  arrowSchema(): Promise<Schema>;
  /** Rejects, naming the column, if a value does not fit. */
  toArrow(records: Iterable<R>): Promise<RecordBatch>;
  /** Rejects, naming the column, if one is missing or has a value that does not fit. */
  fromArrow(data: RecordBatch | Table, options?: DecodeOptions): Promise<R[]>;
}

/** The TypeScript type of a declared record: `type Trade = RecordOf<typeof Trade>`. */
export type RecordOf<T> = T extends RecordType<infer R> ? R : never;

function membersOf(fields: Fields): Member[] {
  return Object.entries(fields).map(([key, field]) => {
    if (!field?.options || key === "__proto__") throw new TypeError(`"${key}" must be a field, such as field.text()`);
    const { column = key, nullable = false, optional = false } = field.options;
    return { key, field, column, nullable, optional };
  });
}

function check(members: readonly Member[]): void {
  if (members.length === 0) throw new TypeError("a record needs at least one field");
  const keys = new Map<string, string>();
  for (const { key, column } of members) {
    const duplicate = keys.get(column.toLowerCase());
    if (duplicate !== undefined)
      throw new TypeError(`the fields "${duplicate}" and "${key}" have the same column, "${column}"`);
    keys.set(column.toLowerCase(), key);
  }
  const [first, second] = members.filter(({ field }) => field.options.eventTime);
  if (first && second) throw new TypeError(`only one of "${first.key}" and "${second.key}" can be the event time`);
  if (first && (first.field.sqlType !== "TIMESTAMP" || first.nullable || first.optional)) {
    throw new TypeError(`the event time "${first.key}" must be a timestamp that is neither optional nor nullable`);
  }
}

/** Declares a record. Its TypeScript type, its table schema and its conversions all come from the declaration. */
export function defineRecord<const F extends Fields>(fields: F): RecordType<Shape<F>> {
  const members = membersOf(fields);
  check(members);
  const columns = members.map(({ key, field, column, nullable, optional }) => {
    // To a table, `float` means a DOUBLE.
    const type = field.sqlType === "FLOAT" ? "REAL" : field.sqlType;
    return [key, { name: column, type, nullable: nullable || optional, description: field.options.description }];
  });
  return {
    fields,
    columns: Object.fromEntries(columns),
    eventTime: members.find(({ field }) => field.options.eventTime)?.key,
    arrowSchema: async () => (await import("./to-arrow.js")).schemaOf(members),
    toArrow: async (records) => (await import("./to-arrow.js")).toArrow(members, [...records]),
    fromArrow: async (data, options) =>
      (await import("./from-arrow.js")).fromArrow(members, data, options) as Shape<F>[],
  };
}

/** Decodes the rows of a result or a delta, as the SDK gives them. Throws at once if a column is missing or mistyped. */
export function rowDecoder<R>(
  record: RecordType<R>,
  heading: { readonly columns: readonly string[]; readonly signature: readonly SignatureElement[] },
  options?: DecodeOptions,
): (row: readonly unknown[]) => R {
  if (!record?.fields) throw new TypeError("rows are decoded into the result of defineRecord");
  const columns = heading.signature.map(({ attribute, type }, index) => ({
    name: heading.columns[index] ?? attribute,
    type,
    get(row: readonly unknown[]) {
      const value = row[index];
      return type === "BLOB" && typeof value === "string" ? new Uint8Array(Buffer.from(value, "base64")) : value;
    },
  }));
  return decoderOf(membersOf(record.fields), columns, options) as (row: readonly unknown[]) => R;
}
