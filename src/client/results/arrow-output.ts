import type { RecordBatch } from "apache-arrow";
import { stringifyJson } from "../../protocol/json.js";
import type { Member } from "../../protocol/records/decode.js";
import { type Field, field } from "../../protocol/records/field.js";
import { toArrow } from "../../protocol/records/to-arrow.js";
import { decimalShape, type SqlType } from "../../protocol/sql-types.js";
import { objectKeys, type WireType } from "../../protocol/types.js";
import { type Heading, objectMaker, type Row, withRecordErrors } from "./rows.js";

const { decimal, ...plain } = field;
const FIELDS = Object.values<() => Field>(plain).map((declare) => declare());

function fieldOf(type: WireType, sqlType: SqlType): Field {
  if (type === "BLOB") return { ...field.bytes(), read: (value) => Buffer.from(String(value), "base64") };
  if (type === "JSON") return { ...field.text(), read: stringifyJson };
  if (type === "TIMESTAMP") return field.timestamp();
  const shape = decimalShape(sqlType);
  if (shape) return decimal(shape.width, shape.scale);
  return FIELDS.find((each) => each.sqlType === sqlType) ?? (type === "ANYINT" ? decimal(38, 0) : field.text());
}

/** Makes record batches of one schema, which depends on the columns' types and never on their values. */
export function batchMaker({ columns, signature, sqlTypes }: Heading): (rows: readonly Row[]) => RecordBatch {
  const keys = objectKeys(columns);
  const members = signature.map(({ type }, at): Member => {
    const key = keys[at] as string;
    return { key, column: key, field: fieldOf(type, sqlTypes?.[at] ?? type), nullable: true, optional: false };
  });
  const toObject = objectMaker(columns);
  return (rows) => withRecordErrors(() => toArrow(members, rows.map(toObject)));
}
