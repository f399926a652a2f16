import { isSafeNumber } from "lossless-json";
import { quoteName } from "../../../duckdb/quote.js";
import type { Structure } from "../../../duckdb/structure.js";
import { integerRange, type SqlType } from "../../../protocol/sql-types.js";
import { isObject, type Json, JsonNumber } from "./json-records.js";

/** `long` is a BIGINT that a DOUBLE would round, and `precise` a number that neither holds. */
export type Kind = "boolean" | "string" | "integer" | "long" | "fraction" | "precise" | "array" | "object";

/** An object with more keys than this is a look-up table, not a record. */
const MAX_FIELDS = 200;
const [LEAST = 0n, GREATEST = 0n] = integerRange("BIGINT") ?? [];

const HOLDS: Readonly<Record<SqlType, readonly Kind[]>> = {
  VARCHAR: ["string"],
  BOOLEAN: ["boolean"],
  BIGINT: ["integer", "long"],
  DOUBLE: ["integer", "fraction"],
};

/** All that has been seen at one place in the records. */
export class Shape {
  /** The line where each kind first occurs. */
  readonly kinds = new Map<Kind, number>();
  readonly #fields = new Map<string, Shape>();
  #element: Shape | undefined;

  add(value: Json, line: number): void {
    if (value === null) return;
    const kind = kindOf(value);
    if (!this.kinds.has(kind)) this.kinds.set(kind, line);
    if (Array.isArray(value)) {
      this.#element ??= new Shape();
      for (const element of value) this.#element.add(element, line);
    } else if (isObject(value)) {
      for (const [key, member] of Object.entries(value)) {
        if (!this.#fields.has(key) && this.#fields.size <= MAX_FIELDS) this.#fields.set(key, new Shape());
        this.#fields.get(key)?.add(member, line);
      }
    }
  }

  get isNested(): boolean {
    return this.kinds.has("array") || this.kinds.has("object");
  }

  /** A list or struct type if one holds every value exactly, or else JSON. */
  get type(): SqlType {
    return this.#hasUnsafeNumber() ? "JSON" : this.#type();
  }

  /** The first line with a value that `structure` would change or leave out. */
  mismatch(structure: Structure): number | undefined {
    if (structure.type === "JSON") return undefined;
    const allowed =
      structure.kind === "list" ? ["array"] : structure.kind === "struct" ? ["object"] : (HOLDS[structure.type] ?? []);
    const lines = [...this.kinds].map(([kind, line]) => (allowed.includes(kind) ? undefined : line));
    if (structure.kind === "list") lines.push(this.#element?.mismatch(structure.element));
    if (structure.kind === "struct") {
      if (this.#fields.size > MAX_FIELDS) lines.push(this.kinds.get("object"));
      for (const [key, shape] of this.#fields) {
        const field = structure.fields.find(({ name }) => name === key);
        lines.push(field ? shape.mismatch(field.structure) : [...shape.kinds.values()][0]);
      }
    }
    return lines.filter((line) => line !== undefined).sort((a, b) => a - b)[0];
  }

  /** DuckDB passes the numbers inside a value through doubles when it takes the value apart. */
  #hasUnsafeNumber(): boolean {
    const parts = [...this.#fields.values(), ...(this.#element ? [this.#element] : [])];
    return this.kinds.has("precise") || parts.some((part) => part.#hasUnsafeNumber());
  }

  #type(): SqlType {
    const kinds = [...this.kinds.keys()];
    const scalar = Object.keys(HOLDS).find((type) => kinds.every((kind) => HOLDS[type]?.includes(kind)));
    if (scalar) return scalar;
    if (kinds.length === 1 && this.#element) return `${this.#element.#type()}[]`;
    const names = new Set([...this.#fields.keys()].map((key) => key.toLowerCase()));
    const isRecord =
      names.size === this.#fields.size && names.size <= MAX_FIELDS && ![...names].some((name) => /^$|\0/.test(name));
    if (kinds.length > 1 || names.size === 0 || !isRecord) return "JSON";
    return `STRUCT(${[...this.#fields].map(([key, shape]) => `${quoteName(key)} ${shape.#type()}`).join(", ")})`;
  }
}

function kindOf(value: NonNullable<Json>): Kind {
  if (typeof value === "string") return "string";
  if (typeof value === "boolean") return "boolean";
  if (!(value instanceof JsonNumber)) return Array.isArray(value) ? "array" : "object";
  const { text } = value;
  if (!/^-?\d+$/.test(text)) return isSafeNumber(text) ? "fraction" : "precise";
  if (Number.isSafeInteger(Number(text))) return "integer";
  return BigInt(text) >= LEAST && BigInt(text) <= GREATEST ? "long" : "precise";
}
