import type { DuckDBType } from "@duckdb/node-api";
import type { SqlType } from "../protocol/sql-types.js";
import { duckdb } from "./library.js";
import { quoteName } from "./quote.js";

/** A type with its nested parts. */
export type Structure = Readonly<
  { type: SqlType } & (
    | { kind: "scalar" }
    | { kind: "list"; element: Structure }
    | { kind: "map"; value: Structure }
    | { kind: "struct"; fields: readonly Readonly<{ name: string; structure: Structure }>[] }
  )
>;

export function structureOf(from: DuckDBType): Structure {
  const type = from.alias ?? from.toString();
  switch (from.typeId) {
    case duckdb.DuckDBTypeId.LIST: {
      const element = structureOf(from.valueType);
      return { kind: "list", type: `${element.type}[]`, element };
    }
    case duckdb.DuckDBTypeId.ARRAY:
      return { kind: "list", type, element: structureOf(from.valueType) };
    case duckdb.DuckDBTypeId.MAP:
      return { kind: "map", type, value: structureOf(from.valueType) };
    case duckdb.DuckDBTypeId.STRUCT: {
      const fields = from.entryTypes.map((field, at) => ({
        name: from.entryNames[at] ?? "",
        structure: structureOf(field),
      }));
      // The library's own spelling has VARCHAR for a field of type JSON.
      const members = fields.map(({ name, structure }) => `${quoteName(name)} ${structure.type}`);
      return { kind: "struct", type: from.alias ?? `STRUCT(${members.join(", ")})`, fields };
    }
    default:
      return { kind: "scalar", type };
  }
}
