import { quoteText } from "../../../duckdb/quote.js";
import { isNested, type SqlType } from "../../../protocol/sql-types.js";
import { excerpt, type Format, UnreadableFile } from "../file-table.js";
import { type SparseRow, writeCopy } from "../text/copy.js";
import { bytesAt, textOf, toUtf8 } from "../text/encoding.js";
import { type CellColumn, withoutNulls } from "../typing/cells.js";
import { typeCells } from "../typing/typed-table.js";
import type { TypeFamily } from "../typing/value-formats.js";
import { isObject, type Json, JsonNumber, JsonSplitter, printJson } from "./json-records.js";
import { Shape } from "./json-shape.js";

const MAX_COLUMNS = 2000;
/** The column of records that are not objects. */
const SOLE_COLUMN = "value";
/** The column of a file that has shown no key yet. A query that was registered then gets each later record whole. */
const RECORD_COLUMN = "_record";
const READ_WHOLE = 'set "wholeRecords" to true to get each in one column';
/** No single JSON value starts like this. */
const ARRAY_PER_LINE = /^\s*\[.*\][ \t]*[\r\n]\s*\[/;

/** Reads JSON and JSON Lines. DuckDB's own reader would round long decimals, and knows no line numbers. */
export const readJson: Format = async (input, signal) => {
  const { path } = await toUtf8(input, signal);
  const found = new Map<string, { at: number; shape: Shape }>();
  let ofObjects: boolean | undefined;

  function* rowsOf(records: Iterable<{ line: number; value: Json }>): Generator<SparseRow> {
    for (const { line, value } of records) {
      const hasKeys = isObject(value) && !input.options.wholeRecords;
      ofObjects ??= hasKeys;
      if (ofObjects !== hasKeys)
        throw new UnreadableFile(`some records are objects and some are not; ${READ_WHOLE}`, `line ${line}`);
      const cells: string[] = [];
      for (const [key, member] of hasKeys ? Object.entries(value) : [[SOLE_COLUMN, value] as const]) {
        const column = found.get(key) ?? { at: found.size, shape: new Shape() };
        found.set(key, column);
        column.shape.add(member, line);
        if (member instanceof JsonNumber) cells[column.at] = member.text.replace(/e(?=\d)/i, "e+");
        else if (member !== null) cells[column.at] = printJson(member);
      }
      if (found.size > MAX_COLUMNS)
        throw new UnreadableFile(`the records have more than ${MAX_COLUMNS} keys; ${READ_WHOLE}`, `line ${line}`);
      yield { line, cells };
    }
  }
  async function* batches() {
    const isArrayPerLine = ARRAY_PER_LINE.test((await bytesAt(path, 0, 1 << 18)).toString());
    const splitter = new JsonSplitter(isArrayPerLine, input.options.nulls ?? []);
    for await (const piece of textOf(path, signal)) yield rowsOf(splitter.split(piece));
    yield rowsOf(splitter.end());
  }
  const relation = await writeCopy(batches(), input, signal);

  const members = [...found]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([key, { at }]) => `${quoteText(`${JSON.stringify(key)}:`)} || c${at}`);
  const record = ofObjects ? `'{' || concat_ws(',', ${[...members, "NULL"].join(", ")}) || '}'` : "c0";
  const isBare = found.size === 0;
  if (isBare) {
    const declared = Object.keys(input.options.types ?? {});
    for (const name of declared.length > 0 ? declared : [input.options.wholeRecords ? SOLE_COLUMN : RECORD_COLUMN])
      found.set(name, { at: found.size, shape: new Shape() });
  }
  const structureOf = async (type: SqlType, signal: AbortSignal) =>
    (await input.database.describe(`SELECT CAST(NULL AS ${type})`, signal)).columns[0]?.structure;
  const columns: CellColumn[] = [];
  for (const [name, { at, shape }] of found) {
    // Each cell is JSON, so that "1" and 1 stay apart in a column of type JSON.
    const cell = `c${at}`;
    const unquoted = `CASE WHEN starts_with(${cell}, '"') THEN ${cell} ->> '$' ELSE ${cell} END`;
    columns.push({
      name: name || `column_${at + 1}`,
      text: withoutNulls(shape.kinds.has("string") ? unquoted : cell, input.options),
      families: familiesOf(shape, input.options.nulls !== undefined),
      pointOnly: true,
      type: isBare ? "JSON" : shape.isNested ? (await structureOf(shape.type, signal))?.type : undefined,
      async nested(type, signal) {
        if (type === "JSON") return `CAST(${isBare ? record : cell} AS JSON)`;
        const structure = isNested(type) ? await structureOf(type, signal) : undefined;
        const line = structure && shape.mismatch(structure);
        if (line === undefined) return structure && `from_json(${cell}, ${quoteText(JSON.stringify(type))})`;
        throw new UnreadableFile(
          `the value does not fit the column's type, ${type}`,
          `line ${line}, column ${excerpt(name)}`,
        );
      },
    });
  }
  const absent = (name: string) => (name === RECORD_COLUMN ? record : "NULL");
  const from = relation(found.size);
  return typeCells({ from, columns, unit: "line", defaultMark: "point", preferDouble: true, absent }, input, signal);
};

/** A string of digits is text, since JSON could have said a number. It has no way to say a date. */
function familiesOf({ kinds, isNested }: Shape, hasNullTexts: boolean): TypeFamily[] {
  if (isNested) return [];
  if (kinds.size === 1 && kinds.has("string")) return ["date", "time"];
  return kinds.has("string") && !hasNullTexts ? [] : ["boolean", "number"];
}
