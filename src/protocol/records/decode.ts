import { nearest } from "../../util/nearest.js";
import { showValue } from "./exact.js";
import type { Field } from "./field.js";

/** How columns are matched with the fields of a record. */
export interface DecodeOptions {
  /** `"name"`, the default, ignores case and further columns. `"position"` takes one column for each field, in order. */
  readonly by?: "name" | "position";
}

/** A field in its record. */
export interface Member {
  readonly key: string;
  readonly field: Field;
  readonly column: string;
  readonly nullable: boolean;
  readonly optional: boolean;
}

/** A column of rows that are `Row`s. */
export interface InputColumn<Row> {
  readonly name: string;
  /** A `WireType`, or the name of a type that no field takes. */
  readonly type: string;
  get(row: Row): unknown;
}

function byName<Row>(member: Member, columns: readonly InputColumn<Row>[]): InputColumn<Row> | undefined {
  const exact = columns.filter(({ name }) => name === member.column);
  const found =
    exact.length > 0 ? exact : columns.filter(({ name }) => name.toLowerCase() === member.column.toLowerCase());
  if (found.length > 1)
    throw new TypeError(`${found.length} columns are named "${member.column}": rename one, or decode by position`);
  return found[0];
}

/** The field's value, or null for a NULL that it allows. */
export function readMember({ key, field, nullable, optional }: Member, column: string, value: unknown): unknown {
  if (value === null || value === undefined) {
    if (nullable || optional) return null;
    throw new TypeError(`column "${column}" has a NULL, but the field "${key}" is neither nullable nor optional`);
  }
  const read = field.read(value);
  if (read !== undefined) return read;
  throw new TypeError(`column "${column}": ${showValue(value)} does not fit the ${field.sqlType} field "${key}"`);
}

export function decoderOf<Row>(
  members: readonly Member[],
  columns: readonly InputColumn<Row>[],
  { by = "name" }: DecodeOptions = {},
): (row: Row) => Record<string, unknown> {
  if (by !== "name" && by !== "position") throw new TypeError('"by" must be "name" or "position"');
  const extra = by === "position" ? columns[members.length] : undefined;
  if (extra) throw new TypeError(`column "${extra.name}" has no field: the record has only ${members.length}`);

  const pairs = members.flatMap((member, index) => {
    const { key, field } = member;
    const column = by === "name" ? byName(member, columns) : columns[index];
    if (!column) {
      if (member.optional) return [];
      const names = columns.map(({ name }) => name);
      const meant = by === "name" && nearest(member.column, names);
      const hint = meant ? `did you mean "${meant}"?` : `the columns are ${names.join(", ")}`;
      throw new TypeError(
        `there is no column ${by === "name" ? `"${member.column}"` : index + 1} for the field "${key}" (${hint})`,
      );
    }
    if (field.accepts.some((type) => type === column.type)) return { member, column };
    const type = column.type === "CASESENSITIVE" ? "text" : column.type;
    throw new TypeError(`column "${column.name}" is ${type}, which does not fit the ${field.sqlType} field "${key}"`);
  });

  return (row) => {
    const record: Record<string, unknown> = {};
    for (const { member, column } of pairs) {
      const value = readMember(member, column.name, column.get(row));
      if (value !== null || member.nullable) record[member.key] = value;
    }
    return record;
  };
}
