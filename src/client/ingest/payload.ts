import type { RecordBatch, Table } from "apache-arrow";
import type { SourceListing } from "../../protocol/live.js";
import { showValue } from "../../protocol/records/exact.js";
import type { RecordType } from "../../protocol/records/record.js";
import { badArgument } from "../errors.js";
import { objectMaker } from "../results/rows.js";
import { ingestionError, isTypedArray, rowText } from "./json-text.js";
import { rowParts, textParts } from "./parts.js";

/**
 * Rows in any form: one object; a list of objects, or of arrays by position; an object with a list for each column; an
 * Arrow table or record batch; JSON text (an array, one object or JSON Lines); or CSV text with a header.
 */
export type InsertData = object | string;

const FORMATS = ["rows", "columns", "json", "csv"] as const;

/** How rows are read. */
export interface DataOptions {
  /**
   * By default, text is JSON if it opens with `{` or `[`, and else CSV. An object of lists is columns, unless every
   * column that it names holds lists or JSON.
   */
  readonly format?: (typeof FORMATS)[number] | undefined;
  /** The objects are such records: a field goes to its `column`. */
  readonly record?: Pick<RecordType<unknown>, "fields"> | undefined;
}

/** The JSON text of each row, or else a function that makes the parts of an `insert` call. */
export type Payload = string[] | ((describe: () => Promise<SourceListing>) => Promise<string[]>);

/** Copies `data` at once, so that the caller may reuse it. An Arrow table is immutable, and is read later. */
export function payloadOf(table: string, data: InsertData, { format, record }: DataOptions): Payload {
  if (format !== undefined && !FORMATS.includes(format)) throw badArgument(`format is one of ${FORMATS.join(", ")}`);
  const isText = typeof data === "string";
  if ((!isText && (typeof data !== "object" || data === null)) || (format && isText !== /json|csv/.test(format))) {
    const wanted = format ? `the format "${format}"` : "insert";
    throw ingestionError(table, undefined, undefined, `${wanted} does not take ${showValue(data)}`);
  }
  if (isText) {
    const form = format === "json" || (!format && /^\s*[[{]/.test(data)) ? "json" : "csv";
    return async () => textParts(form, data);
  }
  const texts = (rows: Iterable<unknown>) =>
    Array.from(rows, (row, at) => rowText(record ? byColumn(row, record) : row, table, at + 1));
  if (isArrow(data)) {
    return async () => {
      const rows = (await import("./arrow-input.js")).rowsOf(data, table);
      return rowParts(Array.from(rows, (row, at) => rowText(row, table, at + 1)));
    };
  }
  if (format === "columns") return texts(rowsOfColumns(table, data));
  if (Symbol.iterator in data && !(data instanceof Map) && !isTypedArray(data)) return texts(data as Iterable<unknown>);
  const lists = Object.values(data);
  if (format === "rows" || lists.length === 0 || !lists.every(isList)) return texts([data]);

  const copy = Object.fromEntries(Object.entries(data).map(([name, list]) => [name, copyOf(list)]));
  return async (describe) => {
    const { columns } = await describe();
    const holdsList = ([name, list]: [string, unknown]) => {
      const wanted = (record?.fields[name]?.options.column ?? name).toLowerCase();
      const type = columns.find((column) => column.name.toLowerCase() === wanted)?.type;
      return type === "JSON" || (type === "BLOB" && list instanceof Uint8Array);
    };
    return rowParts(texts(Object.entries(copy).every(holdsList) ? [copy] : rowsOfColumns(table, copy)));
  };
}

const isList = (value: unknown): value is ArrayLike<unknown> => Array.isArray(value) || isTypedArray(value);

/** A Buffer's own `slice` shares its bytes. */
const copyOf = (list: ArrayLike<unknown>) => (Array.isArray(list) ? list.slice() : structuredClone(list));

/** Tests the shape, since the application may have its own copy of Arrow. */
function isArrow(data: object): data is Table | RecordBatch {
  return "schema" in data && "getChildAt" in data && typeof data.getChildAt === "function";
}

function byColumn(row: unknown, { fields }: NonNullable<DataOptions["record"]>): unknown {
  if (Object.prototype.toString.call(row) !== "[object Object]") return row;
  return Object.fromEntries(
    Object.entries(row as object).map(([key, value]) => [fields[key]?.options?.column ?? key, value]),
  );
}

function* rowsOfColumns(table: string, columns: object): Iterable<object> {
  const lists: ArrayLike<unknown>[] = [];
  for (const [name, list] of Object.entries(columns)) {
    if (!isList(list)) throw ingestionError(table, undefined, name, "its values have to be a list");
    const length = lists[0]?.length ?? list.length;
    if (list.length !== length) {
      const problem = `it has ${list.length} values, and the first column has ${length}`;
      throw ingestionError(table, Math.min(length, list.length) + 1, name, problem);
    }
    lists.push(list);
  }
  const toObject = objectMaker(Object.keys(columns));
  for (let at = 0; at < (lists[0]?.length ?? 0); at++) yield toObject(lists.map((list) => list[at]));
}
