import { isLosslessNumber, isSafeNumber, LosslessNumber, parse } from "lossless-json";
import { UnreadableFile } from "../../connectors/files/file-table.js";
import { RecordSplitter } from "../../connectors/files/text/records.js";
import { messageOf } from "../../protocol/errors.js";
import { MemoryLimitError, reserve } from "../memory.js";
import type { Row } from "../values/index.js";
import { ELEMENT_BYTES, reserveParse } from "../values/json-text.js";
import type { Convert, RowReader } from "./row-reader.js";

/** The formats in which `insert` accepts rows. Exactly one is given. */
export interface RowInput {
  readonly rows?: unknown;
  readonly columns?: unknown;
  readonly json?: string | undefined;
  readonly csv?: string | undefined;
}

const [LF, CR, QUOTE, COMMA] = [0x0a, 0x0d, 0x22, 0x2c];
const LONG_NUMBER = /[\d.]{17}|\d{16}/;
/** lossless-json joins a string from its characters, each of which stays an object until the string is read. */
const EXACT_CHARACTER_BYTES = 32;
/** Represents `""`, which is empty text where a bare empty field is NULL. No valid text has it. */
const QUOTED_EMPTY = "\ud800";

/** The first row has the number `first`. */
export function readRows({ rows, columns, json, csv }: RowInput, reader: RowReader, first: number): Row[] {
  if (columns !== undefined) return fromColumns(columns, reader, first);
  if (csv !== undefined) return fromCsv(withoutBom(csv), reader, first);
  const given = json === undefined ? rows : parseRows(withoutBom(json), reader, first);
  const convert = json === undefined ? undefined : fromExactJson;
  return (Array.isArray(given) ? given : [given]).map((row, at) => reader.row(row, first + at, convert));
}

const withoutBom = (text: string) => text.replace(/^\uFEFF/, "");

function fromColumns(columns: unknown, reader: RowReader, first: number): Row[] {
  if (typeof columns !== "object" || columns === null || Array.isArray(columns)) {
    throw reader.error(undefined, undefined, '"columns" is an object with a list of values for each column');
  }
  const positions = reader.positions(Object.keys(columns));
  const lists: unknown[][] = [];
  for (const [name, values] of Object.entries(columns)) {
    if (!Array.isArray(values)) throw reader.error(undefined, name, "its values have to be a list");
    const length = lists[0]?.length ?? values.length;
    if (values.length !== length) {
      const problem = `it has ${values.length} values, and the first column has ${length}`;
      throw reader.error(first + Math.min(length, values.length), name, problem);
    }
    lists.push(values);
  }
  const rowAt = (_: unknown, at: number) =>
    reader.list(
      lists.map((values) => values[at]),
      positions,
      first + at,
    );
  return (lists[0] ?? []).map(rowAt);
}

const fromField: Convert = (codec, field) => {
  if (field === "" || (field === QUOTED_EMPTY && codec.type !== "VARCHAR" && codec.type !== "BLOB")) return null;
  return codec.fromText(field === QUOTED_EMPTY ? "" : (field as string));
};

function fromCsv(text: string, reader: RowReader, first: number): Row[] {
  const rows: Row[] = [];
  let positions: number[] | undefined;
  reserve(ELEMENT_BYTES * maxPiecesOfRecord(text));
  try {
    for (const { cells } of new RecordSplitter(",", QUOTED_EMPTY).split(text, true)) {
      if (cells.length === 0) continue;
      if (positions) rows.push(reader.list(cells, positions, first + rows.length, fromField));
      else positions = reader.positions(cells.map((name) => name.trim()));
    }
  } catch (error) {
    if (!(error instanceof UnreadableFile)) throw error;
    throw reader.error(positions && first + rows.length, undefined, `${error.place}: ${error.message}`);
  }
  return rows;
}

/** The most commas, quotes and line ends in one record, each of which costs the splitter a string. */
function maxPiecesOfRecord(csv: string): number {
  let [max, pieces, isQuoted] = [0, 0, false];
  for (let at = 0; at < csv.length; at++) {
    const code = csv.charCodeAt(at);
    if (code > COMMA) continue;
    if (code === QUOTE) isQuoted = !isQuoted;
    const isLineEnd = code === LF || code === CR;
    if (isLineEnd && !isQuoted) pieces = 0;
    else if (isLineEnd || code === QUOTE || (code === COMMA && !isQuoted)) max = Math.max(max, ++pieces);
  }
  return max;
}

/** A number that a double would round keeps its digits. */
function parseExactly(text: string): unknown {
  const isPlain = !LONG_NUMBER.test(text);
  reserveParse(text, isPlain ? undefined : EXACT_CHARACTER_BYTES);
  if (isPlain) return JSON.parse(text);
  const isExact = (digits: string) => isSafeNumber(digits) && Math.abs(Number(digits)) <= Number.MAX_SAFE_INTEGER;
  const parseNumber = (digits: string) => (isExact(digits) ? Number(digits) : new LosslessNumber(digits));
  return parse(text, null, { parseNumber, onDuplicateKey: ({ newValue }) => newValue });
}

const fromExactJson: Convert = (codec, given) => {
  const digits = (value: unknown): unknown =>
    Array.isArray(value) ? value.map(digits) : isLosslessNumber(value) ? value.value : value;
  return codec.fromJson(/^(JSON|VARCHAR)/.test(codec.type) ? given : digits(given));
};

/** One JSON value, or else one on each line. */
function parseRows(text: string, reader: RowReader, first: number): unknown {
  try {
    return parseExactly(text);
  } catch (whole) {
    if (whole instanceof MemoryLimitError) throw whole;
    const lines = text.split("\n").filter((line) => line.trim() !== "");
    return lines.map((line, at) => {
      try {
        return parseExactly(line);
      } catch (error) {
        if (error instanceof MemoryLimitError) throw error;
        const [number, cause] = at === 0 ? [undefined, whole] : [first + at, error];
        throw reader.error(number, undefined, `the text is not JSON: ${messageOf(cause).slice(0, 200)}`);
      }
    });
  }
}
