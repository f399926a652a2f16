import { type Data, DataType, type Field, Precision, type RecordBatch, type Schema, type Table } from "apache-arrow";
import { getterOf, wireTypeOf } from "../../protocol/records/from-arrow.js";
import { SchemaException } from "../errors.js";
import { ingestionError } from "./json-text.js";

const INTEGERS: Readonly<Record<number, string>> = { 8: "TINYINT", 16: "SMALLINT", 32: "INTEGER", 64: "BIGINT" };

/** Undefined for a type that no column can hold. */
function sqlTypeOf(type: DataType): string | undefined {
  if (DataType.isInt(type)) return `${type.isSigned ? "" : "U"}${INTEGERS[type.bitWidth]}`;
  if (DataType.isFloat(type)) return type.precision === Precision.DOUBLE ? "DOUBLE" : "REAL";
  if (DataType.isDecimal(type))
    return `DECIMAL(${type.precision - Math.min(type.scale, 0)},${Math.max(type.scale, 0)})`;
  const wireType = wireTypeOf(type);
  if (wireType === "CASESENSITIVE" || DataType.isNull(type)) return "VARCHAR";
  if (wireType) return wireType;
  if (DataType.isDictionary(type)) return sqlTypeOf(type.dictionary);
  if (DataType.isStruct(type)) return type.children.every((child) => sqlTypeOf(child.type)) ? "JSON" : undefined;
  const element = (DataType.isList(type) || DataType.isFixedSizeList(type)) && sqlTypeOf(type.valueType);
  return element ? `${element}[]` : undefined;
}

const unsupported = ({ type }: Field) => `the Arrow type ${type} is not supported`;

export function columnsOf({ fields }: Schema, table: string) {
  return fields.map((field) => {
    const type = sqlTypeOf(field.type);
    if (type) return { name: field.name, type, nullable: field.nullable };
    throw new SchemaException(`${table}: column "${field.name}": ${unsupported(field)}`, { data: { table } });
  });
}

export function* rowsOf(data: Table | RecordBatch, table: string): Iterable<unknown> {
  const names = new Set<string>();
  for (const field of data.schema.fields) {
    if (!sqlTypeOf(field.type)) throw ingestionError(table, undefined, field.name, unsupported(field));
    if (names.size === names.add(field.name).size)
      throw ingestionError(table, undefined, field.name, "it is given twice");
  }
  for (const batch of "batches" in data ? data.batches : [data]) {
    const read = readerOf(batch.data);
    for (let at = 0; at < batch.numRows; at++) yield read(at);
  }
}

type Reader = (index: number) => unknown;

function readerOf(data: Data): Reader {
  if (DataType.isNull(data.type)) return () => null;
  const read = nestedReaderOf(data) ?? getterOf(data);
  return (index) => (data.getValid(index) ? read(index) : null);
}

/** Arrow's own getters would round the times and drop the decimal points inside these. */
function nestedReaderOf({ type, children, values, valueOffsets, dictionary }: Data): Reader | undefined {
  const readers = children.map(readerOf);
  const range = (read: Reader, from: number, length: number) => Array.from({ length }, (_, at) => read(from + at));
  const [element] = readers as [Reader];
  if (DataType.isStruct(type)) {
    return (index) => Object.fromEntries(type.children.map(({ name }, at) => [name, readers[at]?.(index)]));
  }
  if (DataType.isFixedSizeList(type)) return (index) => range(element, index * type.listSize, type.listSize);
  if (DataType.isList(type)) {
    return (index) => range(element, valueOffsets[index], valueOffsets[index + 1] - valueOffsets[index]);
  }
  if (!dictionary) return undefined;
  const entries = dictionary.data.flatMap((chunk) => range(readerOf(chunk), 0, chunk.length));
  return (index) => entries[Number(values[index])];
}
