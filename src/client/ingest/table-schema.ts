import type { Schema } from "apache-arrow";
import type { RecordColumn } from "../../protocol/records/record.js";
import { badArgument } from "../errors.js";
import type { Abortable } from "../query.js";

/** One column of a new source. */
export interface ColumnDefinition {
  readonly name: string;
  /** A SQL type name, such as `"INTEGER"` or `"DECIMAL(10,2)"`. */
  readonly type: string;
  /** True by default. */
  readonly nullable?: boolean | undefined;
}

interface RecordSchema {
  readonly columns: Readonly<Record<string, RecordColumn>>;
  readonly eventTime: string | undefined;
  arrowSchema(): unknown;
}

/** The columns of a new source: a type for each name, a list of columns, an Arrow schema or a declared record. */
export type TableSchema =
  | Readonly<Record<string, string | Omit<ColumnDefinition, "name">>>
  | readonly ColumnDefinition[]
  | Schema
  | RecordSchema;

/** The options of `createTable`. Durations are in seconds. */
export interface CreateTableOptions extends Abortable {
  readonly primaryKey?: string | readonly string[] | undefined;
  /** The column of event time, and how far the watermark stays behind its latest value. Unset: a record's `eventTime`. */
  readonly watermark?: string | Readonly<{ column: string; delay?: number | undefined }> | undefined;
  /** How long rows are kept, counted back from the watermark. Unset: for ever. */
  readonly retention?: number | undefined;
  /** Leave a source of that name as it is. By default that is an error. */
  readonly ifNotExists?: boolean | undefined;
}

const OPTIONS = ["primaryKey", "watermark", "retention", "ifNotExists", "signal"];

/** A mistyped option would otherwise mean its default. */
export function checkOptions(given: object, known: readonly string[]): void {
  if (typeof given !== "object" || given === null) throw badArgument(`the options are { ${known.join(", ")} }`);
  const unknown = Object.keys(given).find((key) => !known.includes(key));
  if (unknown) throw badArgument(`unknown option "${unknown}": use ${known.join(", ")}`);
}

/** The parameters of `create-source`. */
export async function sourceRequest(name: string, schema: TableSchema, options: CreateTableOptions): Promise<object> {
  checkOptions(options, OPTIONS);
  const { columns, eventTime } = await read(name, schema);
  const { primaryKey, watermark = eventTime, retention, ifNotExists } = options;
  return {
    name,
    columns,
    "primary-key": primaryKey === undefined ? undefined : [primaryKey].flat(),
    watermark: typeof watermark === "string" ? { column: watermark } : watermark,
    retention,
    "if-not-exists": ifNotExists,
  };
}

async function read(
  table: string,
  schema: TableSchema,
): Promise<{ columns: readonly object[]; eventTime?: string | undefined }> {
  if (typeof schema !== "object" || schema === null) {
    throw badArgument('a schema is such as { id: "INTEGER" }, a list of columns, an Arrow schema or a record');
  }
  if (Array.isArray(schema)) {
    // The columns of a listing have the wire's type too.
    return { columns: schema.map((column) => ({ ...column, type: column?.sqlType ?? column?.type })) };
  }
  if (isRecord(schema)) {
    const { columns, eventTime } = schema;
    return { columns: Object.values(columns), eventTime: eventTime && columns[eventTime]?.name };
  }
  if (isArrowSchema(schema)) {
    const { columnsOf } = await import("./arrow-input.js");
    return { columns: columnsOf(schema, table), eventTime: schema.metadata.get("event_time") };
  }
  const entries = Object.entries(schema);
  return { columns: entries.map(([name, type]) => (typeof type === "string" ? { name, type } : { ...type, name })) };
}

const isRecord = (schema: object): schema is RecordSchema => typeof Reflect.get(schema, "arrowSchema") === "function";
const isArrowSchema = (schema: object): schema is Schema => Array.isArray(Reflect.get(schema, "fields"));
