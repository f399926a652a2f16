import type { Batch } from "../../connectors/contract.js";
import type { JsonRow } from "../../engine/statement.js";
import { integerRange, isNested, type SqlType, wireTypeOf } from "../../protocol/sql-types.js";
import { reserve } from "../memory.js";
import { type Format, scalarFormat, tryJson } from "./formats.js";
import { detached, ELEMENT_BYTES, elementsOf, writeJson } from "./json-text.js";
import { ConversionError, type Row, type Value } from "./value.js";

/** Reads and writes the values of one type. Nothing is rounded or cut to fit: that throws `ConversionError`. */
export class Codec {
  readonly type: SqlType;
  readonly #format: Format;

  constructor(type: SqlType) {
    this.type = type;
    this.#format = scalarFormat(type) ?? (isList(type) ? listFormat(type.slice(0, -2)) : opaqueFormat(type));
  }

  /** From a value as `parseJson` gives it, or a `Date` or `Uint8Array`. Undefined is NULL. */
  fromJson(value: unknown): Value {
    if (value === null || value === undefined) return null;
    const format = this.#format;
    const held = format.accept ? format.accept(value) : typeof value === "string" ? format.parse(value) : undefined;
    return held ?? this.#refuse(value);
  }

  /** From a field of CSV text. Which fields are NULL is the caller's to say. */
  fromText(text: string): Value {
    return this.#format.parse(text) ?? this.#refuse(text);
  }

  /** From the JSON text that the engine or `toJson` wrote. */
  fromWire(json: string): Value {
    if (json === "null") return null;
    const format = this.#format;
    return (format.wire ? format.wire(json) : format.parse(unquoted(json))) ?? this.#refuse(unquoted(json));
  }

  /** The native protocol's JSON text, byte for byte as the engine writes it. */
  toJson(value: Value): string {
    return value === null ? "null" : this.#format.json(value);
  }

  /** As a connector's `columns` batch has it. */
  toText(value: Value): string | null {
    return value === null ? null : this.#format.text(value);
  }

  #refuse(value: unknown): never {
    const shown = typeof value === "number" ? String(value) : writeJson(value);
    throw new ConversionError(`${shown.length > 80 ? `${shown.slice(0, 77)}...` : shown} does not fit ${this.type}`);
  }
}

/** Whether a client can send values of the type. Others (structs, maps, enums) can only come from the engine. */
function acceptsInput(type: SqlType): boolean {
  return scalarFormat(type) !== undefined || isList(type);
}

/** Whether a query reads back from `toText` the value that was held. An opaque value's text is its JSON on the wire. */
export function roundTrips(type: SqlType): boolean {
  if (acceptsInput(type) || !isNested(type)) return true;
  const hasUnnamedMember = /[( ]"" /.test(type);
  return !hasUnnamedMember && !/\b(BLOB|INTERVAL)\b|\[\d+\]/.test(type.replace(/"[^"]*"|'[^']*'/g, ""));
}

function isList(type: SqlType): boolean {
  return type.endsWith("[]") && acceptsInput(type.slice(0, -2));
}

function unquoted(json: string): string {
  if (!json.startsWith('"')) return json;
  return json.includes("\\") ? JSON.parse(json) : json.slice(1, -1);
}

function listFormat(type: SqlType): Format<string> {
  const element = new Codec(type);
  // Inside a list, a long integer is not quoted.
  const json = (value: Value) => (integerRange(type) ? String(value) : element.toJson(value));
  const text = (value: Value) => {
    const written = element.toText(value);
    return written !== null && wireTypeOf(type) === "JSON" ? written : JSON.stringify(written);
  };
  const listOf = <T>(elements: readonly T[], write: (each: T) => string) => {
    reserve(ELEMENT_BYTES * elements.length);
    return `[${Array.from(elements, write).join(",")}]`;
  };
  const accept = (value: unknown) =>
    Array.isArray(value) ? listOf(value, (each) => json(element.fromJson(each))) : undefined;
  return {
    parse: (written) => accept(tryJson(written)),
    accept,
    wire: detached,
    json: (value) => value,
    text: (value) => listOf(elementsOf(value), (each) => text(element.fromWire(each))),
  };
}

function opaqueFormat(type: SqlType): Format<string> {
  return {
    parse: () => undefined,
    wire: detached,
    json: (value) => value,
    text: (value) => (isNested(type) || type === "VARIANT" ? value : unquoted(value)),
  };
}

/** Reads and writes the rows of one table or result. */
export class RowCodec {
  readonly columns: readonly Codec[];

  constructor(types: readonly SqlType[]) {
    this.columns = types.map((type) => new Codec(type));
  }

  /** From a row of a cursor, of a watch or of `toJson`. */
  fromWire(json: JsonRow): Row {
    const elements = elementsOf(json);
    return this.columns.map((codec, at) => codec.fromWire(elements[at] ?? "null"));
  }

  /** Values beyond the columns are left out. */
  toJson(row: Row): JsonRow {
    return `[${this.columns.map((codec, at) => codec.toJson(row[at] ?? null)).join(",")}]`;
  }

  /** The columns at `positions`, for a scan to yield. */
  toBatch(rows: readonly Row[], positions: readonly number[]): Batch {
    const columns = positions.map((at) => {
      const codec = this.columns[at] as Codec;
      return rows.map((row) => codec.toText(row[at] ?? null));
    });
    return { kind: "columns", columns };
  }
}
