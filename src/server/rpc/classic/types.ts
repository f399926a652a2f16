import type { Parameter, ResultColumn } from "../../../engine/statement.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import type { WireType } from "../../../protocol/types.js";

const INPUT_TYPES: Readonly<Record<WireType, string>> = {
  BOOLEAN: "boolean",
  INTEGER: "integer",
  BIGINT: "integer",
  ANYINT: "integer",
  DECIMAL: "number",
  DOUBLE: "number",
  CASESENSITIVE: "stringcase",
  DATE: "date",
  TIME: "time",
  TIMESTAMP: "timestamp",
  INTERVAL: "interval",
  JSON: "stringcase",
  BLOB: "stringcase",
};

/** Java reads these as Byte, Short and Float, and gives a bean no rows if its constructor wants another class. */
const NARROW_TYPES: readonly SqlType[] = ["TINYINT", "SMALLINT", "FLOAT"];

/** Java disconnects on a type name that it lacks. */
export function classicType(type: WireType, sqlType?: SqlType): string {
  if (sqlType && NARROW_TYPES.includes(sqlType)) return sqlType;
  return type === "BOOLEAN" ? "INTEGER" : type === "DECIMAL" ? "DOUBLE" : type;
}

export function signatureOf(columns: readonly ResultColumn[]) {
  return columns.map(({ name, type, sqlType }) => ({
    attribute: name.toUpperCase(),
    type: classicType(type, sqlType),
  }));
}

export function inputSignatureOf(parameters: readonly Parameter[], java: boolean) {
  return parameters.map(({ name, type }) =>
    java
      ? { attribute: name.replace(/^:/, "?"), type: type ? classicType(type) : "" }
      : // They have no name for any type. Text is what the engine can fit to the most places.
        { attribute: name, type: type ? INPUT_TYPES[type] : "stringagnostic" },
  );
}
