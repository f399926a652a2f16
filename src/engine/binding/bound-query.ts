import { randomInt } from "node:crypto";
import type { StatementDescription } from "../../duckdb/database.js";
import { quoteName } from "../../duckdb/quote.js";
import type { SqlType } from "../../protocol/sql-types.js";
import { tokenize } from "../../sql/tokens.js";
import type { FoundTable } from "../catalog/catalog.js";

// Both marks are random, so that no query can spell one by chance or on purpose.
const FIRST_MARK = 10 ** 15 + randomInt(10 ** 9) * 10 ** 6;
const SLOT_PREFIX = `table_${FIRST_MARK}_`;
const PLACEHOLDER = new RegExp(
  String.raw`\(SELECT CAST\("?error"?\(''\) AS (?:(?!\(SELECT ).)*? LIMIT ${FIRST_MARK / 10 ** 6}\d{6}\) AS |${SLOT_PREFIX}\d+ AS `,
  "g",
);

/**
 * A subquery with the table's columns, for DuckDB to bind and plan against. Its LIMIT tells the table in a plan, and
 * holds filters just above it as plain expressions. DuckDB can tell nothing about the values of its columns.
 */
export function placeholder({ table, columnNames }: FoundTable, slot: number): string {
  const columns = table.columns.map(
    ({ type }, at) => `CAST(error('') AS ${type}) AS ${quoteName(columnNames[at] ?? "")}`,
  );
  return `(SELECT ${columns.join(", ")} LIMIT ${FIRST_MARK + slot})`;
}

/** The slot of the placeholder that has this LIMIT, if one has. */
export function slotOfLimit(limit: number): number | undefined {
  return limit >= FIRST_MARK && limit < FIRST_MARK + 10 ** 6 ? limit - FIRST_MARK : undefined;
}

/** DuckDB names an unnamed column after its expression, in which a subquery may show a placeholder or a slot. */
export function withoutPlaceholders(name: string): string {
  return name.replace(PLACEHOLDER, "");
}

export function slotName(slot: number): string {
  return `${SLOT_PREFIX}${slot}`;
}

/** SQL with a slot for each use of a table, and `$1`, `$2`, ... for its parameters. */
export class Template {
  readonly length: number;
  readonly #parts: (string | Readonly<{ kind: "table" | "parameter"; index: number }>)[] = [];

  constructor(text: string) {
    this.length = text.length;
    let copied = 0;
    for (const token of tokenize(text)) {
      const isSlot = token.kind === "word" && token.text.startsWith(SLOT_PREFIX);
      if (!isSlot && !(token.kind === "parameter" && token.text.startsWith("$"))) continue;
      const index = isSlot ? Number(token.text.slice(SLOT_PREFIX.length)) : Number(token.text.slice(1)) - 1;
      this.#parts.push(text.slice(copied, token.start), { kind: isSlot ? "table" : "parameter", index });
      copied = token.end;
    }
    this.#parts.push(text.slice(copied));
  }

  fill(tables: readonly string[], parameters: readonly string[]): string {
    return this.#parts
      .map((part) => (typeof part === "string" ? part : (part.kind === "table" ? tables : parameters)[part.index]))
      .join("");
  }
}

/** A query whose names are resolved and whose types are known. */
export interface BoundQuery {
  readonly template: Template;
  /** One for each slot of the template. */
  readonly tables: readonly FoundTable[];
  readonly columns: StatementDescription["columns"];
  /** Whether the query may compare text by a collation. */
  readonly collated: boolean;
  readonly readsClock: boolean;
  /** Each parameter has a type and is only compared, so that no value of it changes the result's types. */
  readonly onlyCompares: boolean;
  readonly named: boolean;
  readonly parameters: readonly Readonly<{ name: string; type: SqlType | undefined }>[];
  /** Why unchanged data may give another result. Only a query that is bound to be watched has it. */
  readonly warnings?: readonly string[];
}

/** The query with a placeholder for each table, for DuckDB's binder. By default each parameter is a NULL of its type. */
export function withPlaceholders(
  bound: BoundQuery,
  values: readonly string[] = bound.parameters.map(({ type }) => typedNull(type)),
): string {
  return bound.template.fill(bound.tables.map(placeholder), values);
}

export const typedNull = (type: SqlType | undefined) => (type ? `CAST(NULL AS ${type})` : "NULL");

/** The query with a slot for each table, and by default `$1`, `$2`, ... for its parameters. */
export function templateText({ template, tables, parameters }: BoundQuery, parameter = (at: number) => `$${at + 1}`) {
  const slots = tables.map((_, slot) => slotName(slot));
  return template.fill(slots, [...parameters.keys()].map(parameter));
}
